//! The emergency stop.

use tessera_model::plan::Run;
use tessera_model::slice::Action::*;
use tessera_model::status::Status::*;

use super::fake_driver::End::*;
use super::fake_driver::Op::*;
use super::rig::Rig;
use super::*;

fn are_all_frozen(rig: &Rig) -> bool {
    let is_frozen = |node| matches!(rig.driver.node(node), Some(Run::Frozen { .. }));
    [A, B, C].into_iter().all(is_frozen) && rig.gateway.open_nodes().is_empty()
}

#[tokio::test(start_paused = true)]
async fn an_idle_slice_is_frozen_and_thawed_without_a_halt_or_a_reboot() {
    let rig = Rig::running().await;
    rig.set_shut_down(true);
    rig.run_for(1).await;
    assert!(are_all_frozen(&rig));
    rig.set_shut_down(false);
    rig.run_for(1).await;
    assert_eq!(rig.statuses(), [Ready; 3]);
    assert_eq!([Halt(A), Booted(A)].map(|it| rig.driver.count(it)), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_in_the_middle_of_a_boot_settles_at_once_and_fails_no_node() {
    // The shutdown comes during the pass, or when the boot is already late.
    for (action, seconds) in [(Start, 2), (Start, 20), (Restart, 2), (Restart, 20)] {
        let rig = match action {
            Start => Rig::new().await,
            _ => Rig::running().await,
        };
        rig.driver.script(ApplyNode(B), 30, Fail);
        rig.order(action, &[A, B, C]);
        rig.run_for(seconds).await;
        let services = rig.driver.count(StartServices(A));

        rig.set_shut_down(true);
        rig.run_for(1).await;
        assert!(rig.is_settled(), "{action:?} after {seconds} s");
        assert!(are_all_frozen(&rig));
        assert!(!rig.statuses().contains(&Failed));
        assert_eq!(rig.driver.count(StartServices(A)), services);

        rig.set_shut_down(false);
        rig.run_for(1).await;
        assert_eq!(rig.statuses(), [Ready; 3]);
        assert_eq!(rig.driver.count(StartServices(A)), services + 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_does_not_wait_for_an_agent_that_is_silent() {
    let rig = Rig::new().await;
    rig.driver.script(StartServices(A), 3600, Succeed);
    rig.order(Start, &[A, B, C]);
    rig.run_for(2).await;
    rig.set_shut_down(true);
    rig.run_for(1).await;
    assert!(rig.is_settled() && are_all_frozen(&rig));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_does_not_wait_for_a_slow_link() {
    let rig = Rig::running().await;
    rig.driver.script(ApplyLink(LINK), 40, Succeed);
    rig.edit(|slice| slice.slivers.retain(|it| it.id != B));
    rig.run_for(2).await;
    rig.set_shut_down(true);
    rig.run_for(2).await;
    assert!(rig.is_settled());
    assert_eq!([A, C].map(|it| rig.driver.count(Halt(it))), [1; 2]);
    assert_eq!(rig.gateway.open_nodes(), []);
    rig.run_for(40).await;
    assert!(matches!(rig.driver.node(A), Some(Run::Frozen { .. })));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_slow_to_freeze_is_halted_once() {
    let rig = Rig::running().await;
    rig.driver.script(ApplyNode(B), 10, Succeed);
    rig.driver.script(ApplyNode(B), 10, Succeed);
    rig.set_shut_down(true);
    rig.run_for(1).await;
    assert_eq!([A, B].map(|it| rig.driver.count(Halt(it))), [0, 1]);
    rig.run_for(60).await;
    assert!(rig.is_settled() && are_all_frozen(&rig));
    assert_eq!(rig.driver.count(Halt(B)), 1);
}
