//! Tickets: an aggregate's signed promise of resources.
//!
//! Only the aggregate that signed a ticket reads it, so it is checked against one key and no roots.
//! Only its serial number is read: the store holds the rest, and knows whether it is still valid.

use tessera_model::time::{self, Timestamp};
use uuid::Uuid;

use super::chain::Chain;
use super::dsig::{self, Signature};
use super::markup::Limits;
use super::refusal::{Malformed, excerpt};
use super::sign_error::SignError;
use super::signer::Signer;
use super::xml::Xml;

const LIMITS: Limits = Limits {
    bytes: 32 * 1024 * 1024,
    depth: 136,
    elements: 500_000,
    weight: 2_000_000,
};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TicketError {
    #[error("the ticket is malformed: {0}")]
    Malformed(#[from] Malformed),
    #[error("this is a credential of type {0:?}, not a ticket: send what GetTicket returned")]
    NotATicket(String),
    #[error("the ticket was changed after it was signed: send it exactly as it was issued")]
    Altered,
    #[error("the ticket was not signed by this aggregate: take it to the one that issued it")]
    Foreign,
}

impl Signer {
    /// A ticket for `rspec`, which is one XML element with no declaration before it.
    pub fn ticket(
        &self,
        serial: u64,
        uuid: Uuid,
        owner: &Chain,
        expires: Timestamp,
        rspec: &str,
    ) -> Result<String, SignError> {
        // An RSpec that is well formed by itself cannot close the elements around it.
        Xml::parse(rspec, &LIMITS)?;
        let (owner, target, expires) = (owner.gid(), self.chain.gid(), time::format(expires));
        let fields = format!(
            "<type>ticket</type>\n<serial>{serial}</serial>\n\
             <owner_gid>{owner}</owner_gid>\n<target_gid>{target}</target_gid>\n\
             <uuid>{uuid}</uuid>\n<expires>{expires}</expires>\n\
             <ticket>\n<can_delegate>1</can_delegate>\n<redeem_before>{expires}</redeem_before>\n\
             {rspec}\n</ticket>\n"
        );
        dsig::sign(&fields, &self.chain, &self.key, &LIMITS)
    }

    /// The serial of a ticket that this signer signed, expired or not.
    pub fn read_ticket(&self, text: &str) -> Result<u64, TicketError> {
        let xml = Xml::parse(text, &LIMITS)?;
        let (ticket, signatures) = dsig::envelope(&xml)?;
        let kind = ticket.one("type")?.text()?;
        if kind != "ticket" {
            return Err(TicketError::NotATicket(excerpt(&kind)));
        }
        let signature = match signatures.as_slice() {
            [only] => Signature::read(*only, |_| None)?,
            [] => return Err(Malformed::Missing("Signature").into()),
            _ => return Err(Malformed::Repeated("Signature").into()),
        };
        let own = self.chain.leaf();
        let is_ours = signature.is_signed_by(own);
        if !is_ours && !signature.certificates.iter().any(|named| named == own) {
            return Err(TicketError::Foreign);
        }
        if !is_ours || !signature.covers(ticket)? {
            return Err(TicketError::Altered);
        }
        Ok(ticket.value("serial", |serial| serial.parse().ok())?)
    }
}
