//! The history of tickets, and how each one ended.

use serde::{Deserialize, Serialize};

use super::time::Timestamp;
use super::urn::Urn;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TicketRecord {
    pub serial: u64,
    pub slice: Urn,
    pub holder: Urn,
    pub issued: Timestamp,
    /// The request, unless it was too large to keep.
    pub rspec: Option<String>,
    pub end: Option<(TicketEnd, Timestamp)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TicketEnd {
    Redeemed,
    /// The holder released the ticket, or another ticket replaced it.
    Released,
    Expired,
}

impl TicketRecord {
    pub fn ended(&self, how: TicketEnd) -> Option<Timestamp> {
        self.end.filter(|(end, _)| *end == how).map(|(_, at)| at)
    }
}
