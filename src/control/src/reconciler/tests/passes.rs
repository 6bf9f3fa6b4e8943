//! Ordinary passes, and retries.

use tessera_model::plan::Run;
use tessera_model::slice::Action::*;
use tessera_model::status::Status::*;

use super::fake_driver::End::*;
use super::fake_driver::Op::*;
use super::rig::Rig;
use super::*;

#[tokio::test(start_paused = true)]
async fn a_pass_makes_links_then_nodes_and_then_starts_services() {
    let rig = Rig::running().await;
    let log = rig.driver.log();
    let position = |op| log.iter().position(|it| *it == op).unwrap();
    for node in [A, B, C] {
        assert!(position(ApplyLink(LINK)) < position(ApplyNode(node)));
        for other in [A, B, C] {
            assert!(position(Booted(other)) < position(StartServices(node)));
        }
    }
    assert_eq!(rig.gateway.open_nodes(), [A, B, C]);
}

#[tokio::test(start_paused = true)]
async fn a_pass_calls_the_driver_only_for_what_has_changed() {
    let rig = Rig::running().await;
    let before = rig.driver.log().len();
    rig.edit(|_| {});
    rig.run_for(3600).await;
    assert!(rig.is_settled());
    assert_eq!(rig.driver.log()[before..], []);

    rig.order(Stop, &[C]);
    rig.run_for(1).await;
    assert_eq!(rig.driver.log()[before..], [ApplyNode(C)]);
    assert_eq!(rig.driver.node(C), Some(Run::Stopped));
    assert_eq!(rig.statuses(), [Ready, Ready, NotReady]);
    assert_eq!(rig.gateway.open_nodes(), [A, B]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_call_is_retried_with_a_delay_that_doubles_up_to_a_minute() {
    let rig = Rig::new().await;
    (0..9).for_each(|_| rig.driver.script(ApplyNode(B), 0, Fail));
    rig.order(Start, &[A, B, C]);
    rig.run_for(1).await;
    assert_eq!(rig.statuses(), [Ready, Failed, Ready]);

    rig.run_for(600).await;
    let times = rig.driver.times(ApplyNode(B));
    let delays = Vec::from_iter(times.windows(2).map(|it| (it[1] - it[0]).as_secs_f32()));
    assert_eq!(delays, [0.5, 1., 2., 4., 8., 16., 32., 60., 60.]);
    assert_eq!(rig.statuses(), [Ready; 3]);
    assert_eq!(rig.driver.count(ApplyNode(A)), 1);

    // The success has reset the delay.
    rig.driver.script(ApplyNode(B), 0, Fail);
    rig.order(Restart, &[B]);
    rig.run_for(1).await;
    assert_eq!(rig.statuses(), [Ready; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_stop_in_the_middle_of_a_boot_takes_effect_when_the_call_ends() {
    // The first boot ends within its pass, and the second is late.
    for seconds in [5, 40] {
        let rig = Rig::new().await;
        rig.driver.script(ApplyNode(C), seconds, Succeed);
        rig.order(Start, &[A, B, C]);
        rig.run_for(2).await;
        rig.order(Stop, &[C]);
        rig.run_for(seconds).await;
        assert_eq!(rig.driver.node(C), Some(Run::Stopped));
        assert_eq!(rig.statuses(), [Ready, Ready, NotReady]);
        assert_eq!(rig.gateway.open_nodes(), [A, B]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deleted_slice_is_removed_even_if_the_first_attempt_fails() {
    let rig = Rig::running().await;
    rig.driver.script(RemoveSlice, 0, Fail);
    rig.delete_slice();
    rig.run_for(1).await;
    assert!(rig.is_clean());
}

#[tokio::test(start_paused = true)]
async fn a_new_server_adopts_running_nodes() {
    let rig = Rig::running().await.restart_server().await;
    rig.run_for(1).await;
    assert_eq!(rig.statuses(), [Ready; 3]);
    assert_eq!([A, B, C].map(|it| rig.driver.count(Booted(it))), [1; 3]);
    assert_eq!(rig.gateway.open_nodes(), [A, B, C]);
}
