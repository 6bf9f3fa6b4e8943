//! Tells a page when the slices that it shows have changed, so that it never polls for them.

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

use super::socket::{self, Offer, Session, Socket};

/// The least time between two looks.
const PACE: Duration = Duration::from_millis(120);
/// With no news for this long a page is told anyway, which finds out whether it is still there.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
pub(super) struct Subject {
    /// Without it, all that the user can see.
    slice: Option<String>,
}

/// Enough of a slice to tell whether it would be shown differently.
#[derive(PartialEq)]
struct Glimpse {
    slice: SliceId,
    revision: u64,
    slivers: Vec<(Status, [bool; 3])>,
}

pub(super) async fn follow(Query(subject): Query<Subject>, offer: Offer) -> Response {
    let session = offer.session.clone();
    offer.accept(
        |session| session.user().map(drop),
        |socket| {
            Box::pin(async move {
                let told = tell(socket, &session, &subject).await;
                told.err().map(|why| why.to_string()).unwrap_or_default()
            })
        },
    )
}

async fn tell(socket: &mut Socket, session: &Session, subject: &Subject) -> Result<()> {
    let mut stirs = session.aggregate.slices.changes();
    let mut told = None;
    loop {
        let seen = look(session, subject)?;
        // Nodes come up one by one without a notify, which only marks the end of a pass.
        let mut slivers = seen.iter().flat_map(|glimpse| &glimpse.slivers);
        let is_changing = slivers.any(|(status, _)| *status == Status::Changing);
        if told.as_ref() != Some(&seen) {
            let news = socket::message(&json!({"changed": true}));
            if socket.send(news).await.is_err() {
                return Ok(());
            }
            told = Some(seen);
        }
        sleep(PACE).await;
        tokio::select! {
            _ = socket.next() => return Ok(()),
            _ = stirs.changed() => {}
            () = sleep(PACE), if is_changing => {}
            () = sleep(LONGEST_SILENCE) => told = None,
        }
    }
}

fn look(session: &Session, subject: &Subject) -> Result<Vec<Glimpse>> {
    let (aggregate, user) = (&session.aggregate, session.user()?);
    let one = |name: &str| {
        aggregate
            .slices
            .slice(&aggregate.authority.permit_called::<Read>(&user, name)?)
    };
    let slices = match subject.slice.as_deref().map(one) {
        None => aggregate.slices.slices_of(&user)?,
        Some(Err(Error::Missing(_))) => Vec::new(),
        Some(slice) => vec![slice?],
    };
    let glimpses = slices.into_iter().map(|slice| {
        let status = aggregate.slices.status_of(slice);
        let slivers = status.slivers().map(|(_, own)| {
            let flags = [own.caught_up, own.services_running, own.error.is_some()];
            (own.status, flags)
        });
        Glimpse {
            slice: status.slice.id,
            revision: status.slice.revision,
            slivers: slivers.collect(),
        }
    });
    Ok(glimpses.collect())
}
