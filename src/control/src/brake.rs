//! The emergency stop, beside a slice's worker.
//!
//! A pass can take long: a node can keep its init from answering, and saving an image copies all
//! its files. A shutdown must not wait for that, least of all at the pleasure of the slice's users.

use std::time::Duration;

use futures_util::future::join_all;
use tessera_model::ids::{NodeRef, SliceId};
use tessera_model::status::Report;
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::Shared;

/// How long a pass has to carry out a shutdown by itself, as it nearly always does.
const GRACE: Duration = Duration::from_millis(200);

/// Halts `nodes` if their slice is shut down before `pass_over`. Says whether it did.
pub(super) async fn stand_by(
    shared: &Shared,
    slice: SliceId,
    nodes: &[NodeRef],
    pass_over: &CancellationToken,
) -> bool {
    let Some(changes) = shared.aggregate.status_cache().watch(slice) else {
        return false;
    };
    if pass_over
        .run_until_cancelled(shutdown(shared, slice, changes))
        .await
        != Some(true)
    {
        return false;
    }
    join_all(nodes.iter().map(|node| halt(shared, *node))).await;
    true
}

pub(super) async fn halt(shared: &Shared, node: NodeRef) {
    shared.gateway.close(node).await;
    if let Err(error) = shared.driver.halt(node).await {
        warn!(slice = %node.slice, node = %node.node, %error, "cannot halt a node");
    }
}

/// Waits until the slice has been shut down for [`GRACE`]; false if it is gone instead.
async fn shutdown(shared: &Shared, slice: SliceId, mut changes: watch::Receiver<Report>) -> bool {
    let is_shut_down =
        || matches!(shared.aggregate.current(slice), Ok(Some(now)) if now.shutdown.is_some());
    loop {
        if is_shut_down() {
            sleep(GRACE).await;
            if is_shut_down() {
                return true;
            }
        }
        if changes.changed().await.is_err() {
            return false;
        }
    }
}
