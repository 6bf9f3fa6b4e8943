//! Panics in a worker, a driver call or a node's task.

use tessera_model::plan::Run;
use tessera_model::slice::Action::*;
use tessera_model::status::Status::*;

use super::fake_driver::End::*;
use super::fake_driver::Op::*;
use super::rig::Rig;
use super::*;

#[tokio::test(start_paused = true)]
async fn a_lost_worker_is_replaced_and_reboots_nothing() {
    let rig = Rig::running().await;
    rig.records.panic_in_passes(1);
    rig.edit(|_| {});
    rig.run_for(2).await;
    assert!(rig.is_settled());
    assert_eq!(rig.statuses(), [Ready; 3]);
    assert_eq!([A, B, C].map(|it| rig.driver.count(Booted(it))), [1; 3]);
    assert_eq!(rig.driver.count(Subscribe(A)), 2);
}

#[tokio::test(start_paused = true)]
async fn a_successor_removes_and_stops_what_the_lost_worker_had_started() {
    let rig = Rig::running().await;
    rig.records.panic_in_passes(1);
    rig.driver.script(Inventory, 0, Fail);
    rig.driver.script(Inventory, 0, Panic);
    rig.edit(|slice| slice.slivers.retain(|it| it.id != C));
    rig.order(Stop, &[A]);
    rig.run_for(10).await;
    assert_eq!(rig.driver.node(C), None);
    assert_eq!(rig.driver.node(A), Some(Run::Stopped));
    assert_eq!(rig.gateway.open_nodes(), [B]);
}

#[tokio::test(start_paused = true)]
async fn a_successor_waits_for_the_calls_that_the_lost_worker_had_made() {
    let rig = Rig::new().await;
    rig.driver.script(ApplyNode(B), 40, Succeed);
    rig.order(Start, &[A, B, C]);
    rig.run_for(20).await;
    rig.records.panic_in_passes(1);
    rig.delete_slice();
    rig.run_for(30).await;
    assert_eq!(rig.driver.count(Booted(B)), 1);
    assert!(rig.is_clean());
}

#[tokio::test(start_paused = true)]
async fn a_worker_that_keeps_panicking_is_replaced_ever_more_slowly() {
    let rig = Rig::running().await;
    let before = rig.records.passes();
    rig.records.panic_in_passes(u32::MAX);
    rig.edit(|_| {});
    rig.run_for(60).await;
    // At once, and then after 0.5, 1, 2, 4, 8 and 16 s.
    assert_eq!(rig.records.passes() - before, 7);

    // A shutdown still stops the nodes, though no pass can finish.
    rig.set_shut_down(true);
    rig.run_for(60).await;
    assert_eq!([A, B, C].map(|it| rig.driver.count(Halt(it))), [1; 3]);

    rig.records.panic_in_passes(0);
    rig.set_shut_down(false);
    rig.run_for(61).await;
    assert_eq!(rig.statuses(), [Ready; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_driver_call_that_panics_fails_only_its_sliver_and_is_retried() {
    // The first call panics within its pass, and the second when it is late.
    for seconds in [1, 40] {
        let rig = Rig::new().await;
        rig.driver.script(ApplyNode(B), seconds, Panic);
        rig.driver.script(ApplyNode(B), 5, Succeed);
        rig.order(Start, &[A, B, C]);
        rig.run_for(seconds + 2).await;
        assert_eq!(rig.statuses(), [Ready, Failed, Ready], "after {seconds} s");
        rig.run_for(5).await;
        assert_eq!(rig.statuses(), [Ready; 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_panics_is_retried() {
    let rig = Rig::running().await;
    rig.driver.script(RemoveNode(C), 40, Panic);
    rig.edit(|slice| slice.slivers.retain(|it| it.id != C));
    rig.run_for(41).await;
    assert_eq!(rig.driver.node(C), None);

    rig.driver.script(RemoveSlice, 0, Panic);
    rig.delete_slice();
    rig.run_for(2).await;
    assert!(rig.is_clean());
}

#[tokio::test(start_paused = true)]
async fn a_nodes_task_that_panics_is_replaced() {
    let rig = Rig::new().await;
    rig.driver.script(Subscribe(A), 5, Fail);
    rig.order(Start, &[A, B, C]);
    rig.run_for(1).await;
    rig.driver.script(Connect(A), 0, Panic);
    rig.run_for(10).await;
    assert_eq!(rig.driver.count(Subscribe(A)), 2);
    assert_eq!(rig.driver.count(StartServices(A)), 1);
}
