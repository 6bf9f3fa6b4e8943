//! Notifies a page when the slices that it shows have changed, so that it never polls for them.

use std::time::Duration;

use axum::extract::Query;
use axum::response::Response;
use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::json;
use tessera_aggregate::{Error, Result};
use tessera_model::ids::SliceId;
use tessera_model::status::Status;
use tessera_trust::Read;
use tokio::time::sleep;

use super::socket::{self, Handshake, Session, Socket};

/// The minimum time between two reads of the slices.
const POLL_INTERVAL: Duration = Duration::from_millis(120);
/// A notification is sent this often even without a change, to detect a page that has gone.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
pub(super) struct Subscription {
    /// The slice to watch. If it is absent, all the slices that the user can see are watched.
    slice: Option<String>,
}

/// The parts of a slice's state that show whether the page needs to redraw it.
#[derive(PartialEq)]
struct SliceDigest {
    slice: SliceId,
    revision: u64,
    slivers: Vec<(Status, [bool; 3])>,
}

pub(super) async fn subscribe(
    Query(subscription): Query<Subscription>,
    handshake: Handshake,
) -> Response {
    let session = handshake.session.clone();
    handshake.accept(
        |session| session.user().map(drop),
        |socket| {
            Box::pin(async move {
                let result = send_changes(socket, &session, &subscription).await;
                result.err().map(|why| why.to_string()).unwrap_or_default()
            })
        },
    )
}

async fn send_changes(
    socket: &mut Socket,
    session: &Session,
    subscription: &Subscription,
) -> Result<()> {
    let mut changes = session.aggregate.slices.changes();
    let mut last_sent = None;
    loop {
        let current = read_digests(session, subscription)?;
        // The reconciler signals only the end of a pass, so nodes that are booting must be polled.
        let mut slivers = current.iter().flat_map(|digest| &digest.slivers);
        let is_changing = slivers.any(|(status, _)| *status == Status::Changing);
        if last_sent.as_ref() != Some(&current) {
            let notification = socket::message(&json!({"changed": true}));
            if socket.send(notification).await.is_err() {
                return Ok(());
            }
            last_sent = Some(current);
        }
        sleep(POLL_INTERVAL).await;
        tokio::select! {
            _ = socket.next() => return Ok(()),
            _ = changes.changed() => {}
            () = sleep(POLL_INTERVAL), if is_changing => {}
            () = sleep(KEEPALIVE_INTERVAL) => last_sent = None,
        }
    }
}

fn read_digests(session: &Session, subscription: &Subscription) -> Result<Vec<SliceDigest>> {
    let (aggregate, user) = (&session.aggregate, session.user()?);
    let one = |name: &str| {
        aggregate
            .slices
            .slice(&aggregate.authority.permit_by_name::<Read>(&user, name)?)
    };
    let slices = match subscription.slice.as_deref().map(one) {
        None => aggregate.slices.slices_of(&user)?,
        Some(Err(Error::Missing(_))) => Vec::new(),
        Some(slice) => vec![slice?],
    };
    let digests = slices.into_iter().map(|slice| {
        let status = aggregate.slices.status_of(slice);
        let slivers = status.slivers().map(|(_, own)| {
            let flags = [own.caught_up, own.services_running, own.error.is_some()];
            (own.status, flags)
        });
        SliceDigest {
            slice: status.slice.id,
            revision: status.slice.revision,
            slivers: slivers.collect(),
        }
    });
    Ok(digests.collect())
}
