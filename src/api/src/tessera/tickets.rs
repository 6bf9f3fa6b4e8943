//! The latest tickets, and how each one ended.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tessera_model::history::TicketEnd;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;

use super::{ApiResult, App, Caller};

const MAX_LISTED: usize = 500;

#[derive(Serialize)]
pub(super) struct Ticket {
    serial: u64,
    slice: Urn,
    holder: Urn,
    issued: Timestamp,
    /// How the ticket ended, or `None` while it is open.
    outcome: Option<&'static str>,
    ended: Option<Timestamp>,
}

/// Lists the tickets, newest first.
pub(super) async fn list(State(aggregate): App, caller: Caller) -> ApiResult<Vec<Ticket>> {
    let records = aggregate
        .site
        .ticket_history(&caller.admin()?.into_clearinghouse_permit())?;
    let tickets = records.iter().rev().take(MAX_LISTED).map(|record| Ticket {
        serial: record.serial,
        slice: record.slice.clone(),
        holder: record.holder.clone(),
        issued: record.issued,
        outcome: record.end.map(|(how, _)| match how {
            TicketEnd::Redeemed => "redeemed",
            TicketEnd::Released => "released",
            TicketEnd::Expired => "expired",
        }),
        ended: record.end.map(|(_, at)| at),
    });
    Ok(Json(tickets.collect()))
}
