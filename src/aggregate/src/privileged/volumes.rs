//! The operations by which the reconciler finds work on volumes and reports the results.
//!
//! A record is on disk before its storage is made, and is deleted only after its storage is. So a
//! crash leaves work that can be repeated, and never storage without a record.

use std::collections::BTreeSet;
use std::sync::Arc;

use tessera_model::user::User;
use tessera_model::volume::{PendingVolume, State, Volume, VolumeName};
use tessera_store::{Record, Txn};
use tessera_support::blocking;
use uuid::Uuid;

use super::Privileged;
use crate::Result;
use crate::site::capacity;
use crate::site::volumes::{amend, unindex};
use crate::volumes::named;

/// What a driver did about one volume.
pub enum VolumeOutcome {
    Made,
    NotMade(String),
    Removed,
}

impl Privileged {
    /// Waits until a volume may need making or removing. Safe to cancel.
    pub async fn volumes_changed(&self) {
        self.volumes.changed.notified().await;
    }

    /// Up to `count` volumes that are being created or deleted, as they are on disk.
    pub async fn pending_volumes(&self, count: usize) -> Result<Vec<Arc<Volume>>> {
        // This is a transaction and not a read, so that it waits for the transaction that sent the
        // notification.
        self.site
            .commit(|txn| {
                let entries = txn.first::<PendingVolume>("", count)?.into_iter();
                let volumes = entries.filter_map(|entry| txn.get(&entry.key()).transpose());
                Ok(volumes.collect::<Result<_, _>>()?)
            })
            .await
    }

    pub async fn record_volume_outcomes(&self, outcomes: Vec<(Uuid, VolumeOutcome)>) -> Result<()> {
        self.site
            .commit(|txn| {
                let mut outcomes = outcomes.into_iter();
                outcomes.try_for_each(|(uuid, outcome)| record_outcome(txn, uuid, outcome))
            })
            .await
    }

    /// Marks as lost the ready volumes that are not among `present`, and as ready the lost ones
    /// that are back.
    pub async fn sync_volume_states(&self, present: &BTreeSet<Uuid>) -> Result<()> {
        self.site.commit(|txn| {
            for volume in txn.scan::<Volume>("")? {
                let state = match (&volume.state, present.contains(&volume.uuid)) {
                    (State::Ready, false) => State::Lost,
                    (State::Lost, true) if named(txn, volume.owner, &volume.name)?.is_none() => {
                        State::Ready
                    }
                    _ => continue,
                };
                tracing::warn!(volume = %volume.uuid, ?state, "a volume's storage went or came back");
                amend(txn, &volume, |volume| volume.state = state)?;
            }
            Ok(())
        })
        .await
    }

    pub fn has_volumes(&self) -> Result<bool> {
        let first = blocking(|| self.site.store.read(|view| view.first::<VolumeName>("", 1)))?;
        Ok(!first.is_empty())
    }

    /// A volume that NFS may serve now. A revoked owner's volumes are not served, as the owner may
    /// still know the key.
    pub fn exported_volume(&self, uuid: Uuid) -> Result<Option<Arc<Volume>>> {
        self.site.store.read(|view| {
            let volume = view.get::<Volume>(&uuid.to_string())?;
            let user = volume.as_ref().and_then(|volume| volume.user.as_ref());
            let user = user.map(|urn| view.get::<User>(&urn.key())).transpose()?;
            let is_revoked = user.flatten().is_some_and(|user| user.revoked.is_some());
            Ok(volume.filter(|volume| volume.state == State::Ready && !is_revoked))
        })
    }
}

fn record_outcome(txn: &mut Txn<'_>, uuid: Uuid, outcome: VolumeOutcome) -> Result<()> {
    let Some(volume) = txn.get::<Volume>(&uuid.to_string())? else {
        return Ok(());
    };
    let state = match (&volume.state, outcome) {
        (State::Creating, VolumeOutcome::Made) => State::Ready,
        (State::Creating, VolumeOutcome::NotMade(reason)) => State::Failed(reason),
        (State::Deleting, VolumeOutcome::Removed) => {
            unindex(txn, &volume);
            txn.delete::<Volume>(&volume.key());
            return capacity::release(txn, volume.scopes(), volume.usage());
        }
        // It was deleted while it was being made.
        _ => return Ok(()),
    };
    amend(txn, &volume, |volume| volume.state = state)
}
