//! Chooses the gateway's port for each node.

use std::collections::HashSet;

use tessera_model::ids::SliceId;
use tessera_model::index::PortHolder;
use tessera_model::ledger::Scope;
use tessera_store::{Txn, View, number_key};
use tessera_support::config::Settings;

use super::Slices;
use crate::site::capacity::held_by;
use crate::{Result, Shortage};

/// This prime exceeds the size of any port range, so stepping by it visits each port once.
const PORT_STRIDE: u64 = 2_654_435_761;

impl Slices {
    /// How many more nodes the gateway has ports for, and how many in all.
    pub(super) fn port_slots(&self, view: &View<'_>, settings: &Settings) -> Result<(u64, u64)> {
        let (first, last) = settings.gateway.ports;
        let span = u64::from(last - first) + 1;
        Ok((
            span.saturating_sub(held_by(view, &Scope::Site)?.nodes),
            span,
        ))
    }

    /// Picks a gateway port that no other slice has and that is not among this one's `chosen`.
    ///
    /// Ports are assigned round-robin, so one is not reused soon. After a taken port the search
    /// jumps by a stride, because its neighbours are probably taken too. A port that another
    /// program listens on is a last resort, as the listener may be a deleted node's that is about
    /// to close.
    pub(super) fn choose_port(
        &self,
        txn: &mut Txn<'_>,
        settings: &Settings,
        slice: SliceId,
        chosen: &mut HashSet<u16>,
    ) -> Result<u16> {
        let (first, last) = settings.gateway.ports;
        let span = u64::from(last - first) + 1;
        let mut busy = None;
        let start = (txn.next("port")? - 1) % span;
        for step in 0..span {
            let port = first + ((start + step * PORT_STRIDE) % span) as u16;
            if chosen.contains(&port)
                || txn
                    .get::<PortHolder>(&number_key(port))?
                    .is_some_and(|holder| holder.slice != slice)
            {
                continue;
            }
            if (self.port_is_free)(port) {
                chosen.insert(port);
                return Ok(port);
            }
            busy = busy.or(Some(port));
        }
        let port = busy.ok_or(Shortage::Ports)?;
        chosen.insert(port);
        Ok(port)
    }
}
