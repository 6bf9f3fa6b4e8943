//! Every change to a slice goes through this module.
//!
//! An operation edits a [`Draft`]. Saving the draft derives the ledger's entries, the indexes and
//! the slice's deadline from the difference, in the same transaction. So no operation can forget
//! them, and they always match the slice.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::history::TicketEnd;
use tessera_model::ids::{SliceId, SliverId};
use tessera_model::ledger::Usage;
use tessera_model::slice::{Selection, Slice};
use tessera_model::sliver::Sliver;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use tessera_store::{Txn, number_key};
use tessera_support::blocking;
use tessera_support::config::Settings;
use tessera_trust::Control;

use super::slices::slice_named;
use super::{Site, capacity, history, indexes, vms, volumes};
use crate::access::Permit;
use crate::{Denied, Error, Missing, Result};

/// How long the record of an empty slice is kept, so that a late call can be told what happened.
const RETENTION: TimeDelta = TimeDelta::hours(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Real,
    /// Every check is made and the reply is what it would have been, but nothing changes.
    DryRun,
}

/// A transaction, and the slices to enqueue for the reconciler once it has been applied.
pub(crate) struct Changes<'t, 's> {
    pub(crate) txn: &'t mut Txn<'s>,
    /// Read once, so that a reload cannot change the rules partway through the transaction.
    pub(crate) settings: &'t Settings,
    site: &'t Site,
    changed: Vec<SliceId>,
}

/// A slice being changed within a transaction.
pub(crate) struct Draft<'t, 's> {
    pub(crate) slice: Slice,
    pub(crate) txn: &'t mut Txn<'s>,
    pub(crate) settings: &'t Settings,
    pub(crate) now: Timestamp,
    before: Option<Arc<Slice>>,
}

impl Site {
    /// Changes the permit's slice, which must be known here and not shut down.
    pub(crate) async fn change<T>(
        &self,
        permit: &Permit<Control>,
        effect: Effect,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<T>,
    ) -> Result<(Arc<Slice>, T)> {
        self.change_or_create(permit, effect, |draft| {
            draft.require_known()?;
            edit(draft)
        })
        .await
    }

    /// Like [`Site::change`], but creates the slice's record if there is none.
    pub(crate) async fn change_or_create<T>(
        &self,
        permit: &Permit<Control>,
        effect: Effect,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<T>,
    ) -> Result<(Arc<Slice>, T)> {
        self.transact(effect, |changes| changes.edit_or_create(permit, edit))
            .await
    }

    /// Runs one [`Changes::edit`] in a transaction of its own.
    pub(crate) async fn edit<T>(
        &self,
        slice: &Urn,
        by: &Urn,
        effect: Effect,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<T>,
    ) -> Result<(Arc<Slice>, T)> {
        self.transact(effect, |changes| changes.edit(slice, by, edit))
            .await
    }

    /// Runs one transaction over any number of slices and other records, and waits until it is on
    /// disk.
    pub(crate) async fn transact<T>(
        &self,
        effect: Effect,
        change: impl FnOnce(&mut Changes<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let value = self.apply(effect, change)?;
        self.store.durable().await?;
        Ok(value)
    }

    /// Like [`Site::transact`], but does not wait for the disk. It is synchronous, so a caller who
    /// disconnects cannot cancel it.
    pub(crate) fn apply<T>(
        &self,
        effect: Effect,
        change: impl FnOnce(&mut Changes<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let (value, changed) = blocking(|| {
            self.write(|txn| {
                let settings = self.settings();
                let mut changes = Changes {
                    site: self,
                    settings: &settings,
                    txn,
                    changed: Vec::new(),
                };
                let value = change(&mut changes)?;
                if effect == Effect::DryRun {
                    changes.txn.discard();
                    changes.changed.clear();
                }
                Ok::<_, Error>((value, changes.changed))
            })
        })?;
        changed
            .into_iter()
            .for_each(|slice| self.status_cache.enqueue(slice));
        self.deadlines_changed.notify_one();
        Ok(value)
    }

    fn save(&self, mut draft: Draft<'_, '_>) -> Result<Arc<Slice>> {
        draft.tidy(TicketEnd::Released)?;
        let Draft {
            mut slice,
            txn,
            settings,
            now,
            before,
        } = draft;
        slice.revision += 1;
        let is_empty = slice.slivers.is_empty() && !slice.has_imposed_shutdown();
        slice.forget_at = is_empty.then(|| slice.forget_at.unwrap_or(now + RETENTION));

        let is_kept = slice.forget_at.is_none_or(|at| at > now);
        let (before, after) = (before.as_deref(), is_kept.then_some(&slice));
        capacity::charge(txn, self, settings, before, after)?;
        volumes::track_mounts(txn, before, after)?;
        vms::track_slice(txn, before, after, now)?;
        indexes::update(txn, &slice, before, after)?;

        if is_kept {
            return Ok(txn.put(slice)?);
        }
        txn.delete::<Slice>(&number_key(slice.id.0));
        Ok(Arc::new(slice))
    }

    /// Refuses a selection that names anything but the slice's present nodes and links.
    pub(crate) fn check_selection(&self, slice: &Slice, selection: &Selection) -> Result<()> {
        let Selection::Only(ids) = selection else {
            return Ok(());
        };
        let present: BTreeSet<SliverId> = slice.slivers.iter().map(|sliver| sliver.id).collect();
        match ids.difference(&present).next() {
            Some(id) => Err(Missing::Sliver(self.sliver_urn(*id).into()).into()),
            None => Ok(()),
        }
    }
}

impl Changes<'_, '_> {
    /// Edits the permit's slice, which may be new here but must not be shut down.
    pub(crate) fn edit_or_create<T>(
        &mut self,
        permit: &Permit<Control>,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<T>,
    ) -> Result<(Arc<Slice>, T)> {
        self.edit(&permit.slice, &permit.user, |draft| {
            draft.claim(permit)?;
            require_not_shut_down(&draft.slice)?;
            edit(draft)
        })
    }

    /// Edits a slice with no permission check. A new slice starts empty, and is owned by `by`.
    pub(crate) fn edit<T>(
        &mut self,
        slice: &Urn,
        by: &Urn,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<T>,
    ) -> Result<(Arc<Slice>, T)> {
        let now = self.site.now();
        let mut draft = match slice_named(self.txn, slice)? {
            Some(known) => Draft::of(self.txn, self.settings, known, now)?,
            None => Draft::new(self.txn, self.settings, slice, by, now)?,
        };
        let value = edit(&mut draft)?;
        let slice = self.site.save(draft)?;
        self.changed.push(slice.id);
        Ok((slice, value))
    }

    /// Like [`Changes::edit`], but neither saves nor enqueues a slice that is unchanged. Returns
    /// the slice's id if it has a record.
    pub(crate) fn amend(
        &mut self,
        slice: &Urn,
        by: &Urn,
        edit: impl FnOnce(&mut Draft<'_, '_>) -> Result<()>,
    ) -> Result<Option<SliceId>> {
        let now = self.site.now();
        let mut draft = match slice_named(self.txn, slice)? {
            Some(known) => Draft::of(self.txn, self.settings, known, now)?,
            None => Draft {
                slice: Slice::new(SliceId(0), slice.clone(), by.clone(), now),
                txn: self.txn,
                settings: self.settings,
                now,
                before: None,
            },
        };
        edit(&mut draft)?;
        match &draft.before {
            Some(before) if **before == draft.slice => return Ok(Some(before.id)),
            Some(_) => {}
            None if draft.slice.slivers.is_empty() => return Ok(None),
            None => draft.slice.id = SliceId(draft.txn.next("slice")?),
        }
        let id = self.site.save(draft)?.id;
        self.changed.push(id);
        Ok(Some(id))
    }
}

impl<'t, 's> Draft<'t, 's> {
    /// Opens a stored slice and drops what has expired, so that no rule depends on the expiry loop
    /// having run.
    fn of(
        txn: &'t mut Txn<'s>,
        settings: &'t Settings,
        known: Arc<Slice>,
        now: Timestamp,
    ) -> Result<Self> {
        let mut draft = Self {
            slice: Slice::clone(&known),
            txn,
            settings,
            now,
            before: Some(known),
        };
        draft.slice.expire(now);
        draft.tidy(TicketEnd::Expired)?;
        Ok(draft)
    }

    fn new(
        txn: &'t mut Txn<'s>,
        settings: &'t Settings,
        urn: &Urn,
        owner: &Urn,
        now: Timestamp,
    ) -> Result<Self> {
        let slice = Slice::new(SliceId(txn.next("slice")?), urn.clone(), owner.clone(), now);
        Ok(Self {
            slice,
            txn,
            settings,
            now,
            before: None,
        })
    }

    /// Assigns an empty record to the permit's slice, and refuses one in which an earlier slice of
    /// the same name still has slivers. Only a forced shutdown, which bans the name, carries over
    /// to the later slice.
    pub(crate) fn claim(&mut self, permit: &Permit<Control>) -> Result<()> {
        permit.covers(&self.slice)?;
        let slice = &mut self.slice;
        if !slice.slivers.is_empty() {
            return Ok(());
        }
        if slice.uuid != permit.uuid {
            slice.shutdown.take_if(|shutdown| !shutdown.imposed);
            slice.created = self.now;
        }
        slice.uuid = permit.uuid;
        slice.certificate.clone_from(&permit.certificate);
        slice.owner.clone_from(&permit.user);
        Ok(())
    }

    pub(crate) fn new_sliver_id(&mut self) -> Result<SliverId> {
        Ok(SliverId(self.txn.next("sliver")?))
    }

    /// Drops what no sliver needs any more. If that includes the ticket, `how` is recorded as its
    /// end.
    pub(crate) fn tidy(&mut self, how: TicketEnd) -> Result<()> {
        if self.slice.ticket_expires().is_none() {
            self.end_ticket(how)?;
        }
        self.slice.prune();
        Ok(())
    }

    pub(crate) fn end_ticket(&mut self, how: TicketEnd) -> Result<()> {
        match self.slice.ticket.take() {
            Some(ticket) => history::close(self.txn, ticket.serial, how, self.now),
            None => Ok(()),
        }
    }

    /// Removes everything, the record included.
    pub(crate) fn erase(&mut self) {
        self.slice.slivers.clear();
        self.slice.shutdown = None;
        self.slice.forget_at = Some(self.now);
    }

    /// The stored slice, for which the ledger is currently charged.
    pub(crate) fn before(&self) -> Option<&Slice> {
        self.before.as_deref()
    }

    /// The usage for which the ledger is currently charged.
    pub(crate) fn usage_before(&self) -> Usage {
        self.before.as_deref().map(Slice::usage).unwrap_or_default()
    }

    pub(crate) fn is_known(&self) -> bool {
        self.before.is_some()
    }

    pub(crate) fn require_known(&self) -> Result<()> {
        if self.is_known() {
            Ok(())
        } else {
            Err(Missing::Slice(self.slice.urn.clone().into()).into())
        }
    }

    pub(crate) fn require_sliver(&self) -> Result<()> {
        require_sliver(&self.slice).map(drop)
    }

    pub(crate) fn require_no_forced_shutdown(&self) -> Result<()> {
        match &self.slice.shutdown {
            Some(shutdown) if shutdown.imposed => {
                Err(Denied::ForcedShutdown(shutdown.by.clone().into()).into())
            }
            _ => Ok(()),
        }
    }
}

/// Refuses a slice that is shut down.
pub(crate) fn require_not_shut_down(slice: &Slice) -> Result<()> {
    match &slice.shutdown {
        Some(shutdown) if shutdown.imposed => {
            Err(Denied::ForcedShutdown(shutdown.by.clone().into()).into())
        }
        Some(shutdown) => Err(Denied::ShutDown(shutdown.at).into()),
        None => Ok(()),
    }
}

/// Returns a slice's top-level sliver, or refuses if it has none.
pub(crate) fn require_sliver(slice: &Slice) -> Result<SliverId> {
    slice
        .top
        .ok_or_else(|| Missing::Slivers(slice.urn.clone().into()).into())
}

pub(crate) fn require_node<'s>(slice: &'s Slice, name: &str) -> Result<&'s Sliver, Missing> {
    let found = slice.node_called(name);
    found.ok_or_else(|| Missing::Node(name.chars().take(64).collect()))
}
