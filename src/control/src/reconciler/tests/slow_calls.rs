//! Driver calls that outlast their pass.

use tessera_model::slice::Action::*;
use tessera_model::status::Status::*;

use super::fake_driver::End::*;
use super::fake_driver::Op::*;
use super::rig::Rig;
use super::*;

fn services_started(rig: &Rig) -> [usize; 3] {
    [A, B, C].map(|node| rig.driver.count(StartServices(node)))
}

#[tokio::test(start_paused = true)]
async fn services_wait_for_a_slow_neighbour_but_logins_do_not() {
    let rig = Rig::new().await;
    rig.driver.script(ApplyNode(B), 40, Succeed);
    rig.order(Start, &[A, B, C]);
    rig.run_for(39).await;
    assert_eq!(services_started(&rig), [0; 3]);
    assert_eq!(rig.statuses(), [Ready, Changing, Ready]);
    assert_eq!(rig.gateway.open_nodes(), [A, C]);
    assert_eq!(rig.driver.count(Subscribe(A)), 1);
    assert!(rig.report().startups[&A].running);

    rig.run_for(2).await;
    assert_eq!(services_started(&rig), [1; 3]);
    assert!(!rig.report().startups[&A].running);
}

#[tokio::test(start_paused = true)]
async fn services_wait_for_a_slow_link_and_the_nodes_behind_it() {
    let rig = Rig::new().await;
    rig.driver.script(ApplyLink(LINK), 40, Succeed);
    rig.driver.script(ApplyNode(A), 40, Succeed);
    rig.order(Start, &[A, B, C]);
    rig.run_for(79).await;
    assert_eq!(services_started(&rig), [0; 3]);
    rig.run_for(2).await;
    assert_eq!(services_started(&rig), [1; 3]);
}

#[tokio::test(start_paused = true)]
async fn services_start_once_a_slow_neighbour_has_failed() {
    let rig = Rig::new().await;
    (0..3).for_each(|_| rig.driver.script(ApplyNode(B), 40, Fail));
    rig.order(Start, &[A, B, C]);
    rig.run_for(39).await;
    assert_eq!(services_started(&rig), [0; 3]);
    // They follow the pass that retries the neighbour, which waits 15 s for it.
    rig.run_for(17).await;
    assert_eq!(services_started(&rig), [1, 0, 1]);
}

#[tokio::test(start_paused = true)]
async fn services_wait_again_after_a_restart() {
    let rig = Rig::running().await;
    rig.driver.script(ApplyNode(B), 40, Succeed);
    rig.order(Restart, &[A, B]);
    rig.run_for(39).await;
    assert_eq!(services_started(&rig), [1; 3]);
    rig.run_for(2).await;
    assert_eq!(services_started(&rig), [2, 2, 1]);
}

#[tokio::test(start_paused = true)]
async fn services_do_not_wait_for_a_node_of_another_start() {
    let rig = Rig::running().await;
    rig.driver.script(ApplyNode(B), 600, Succeed);
    rig.order(Restart, &[B]);
    rig.run_for(20).await;
    rig.order(Restart, &[C]);
    rig.run_for(1).await;
    assert_eq!(services_started(&rig), [1, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_slice_deleted_during_a_late_call_is_removed_after_it() {
    let rig = Rig::new().await;
    rig.driver.script(ApplyNode(B), 40, Succeed);
    rig.order(Start, &[A, B, C]);
    rig.run_for(20).await;
    rig.delete_slice();
    rig.run_for(1).await;
    assert_eq!(rig.driver.node(A), None);
    rig.run_for(20).await;
    assert!(rig.is_clean());
}
