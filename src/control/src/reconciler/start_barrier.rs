//! Holds back a node's start-up services until its neighbours exist.
//!
//! The nodes and links that were started together have the same boot number, which is the slice's
//! revision at that start. The start is complete when each of them is up or has failed. That
//! usually happens within one pass, but not if a driver call is late.

use std::collections::{HashMap, HashSet};

use tessera_model::ids::SliverId;
use tessera_model::slice::Slice;
use tessera_model::sliver::Power;

#[derive(Default)]
pub(super) struct StartBarrier {
    /// For each sliver, the latest revision at which it was found to be up or failed.
    arrivals: HashMap<SliverId, u64>,
}

impl StartBarrier {
    /// Records that the sliver is up, or has failed, as of the slice's revision `as_of`.
    pub(super) fn arrive(&mut self, sliver: SliverId, as_of: u64) {
        self.arrivals.insert(sliver, as_of);
    }

    /// The boot numbers of the starts that are not complete. A paused node is not waited for.
    ///
    /// An arrival counts only if it is no older than the sliver's latest order, so a node that was
    /// frozen by a shutdown must arrive again. Arrivals that no longer count are forgotten.
    pub(super) fn incomplete_starts(&mut self, slice: &Slice) -> HashSet<u64> {
        let mut earlier = std::mem::take(&mut self.arrivals);
        let mut incomplete = HashSet::new();
        for sliver in slice.slivers.iter().filter(|it| it.suspension().is_none()) {
            let Some(held) = sliver.held() else { continue };
            let Power::Started { boot } = held.power else {
                continue;
            };
            match earlier.remove(&sliver.id) {
                Some(as_of) if as_of >= held.power_revision => self.arrive(sliver.id, as_of),
                _ => drop(incomplete.insert(boot)),
            }
        }
        incomplete
    }
}
