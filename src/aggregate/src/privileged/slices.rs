//! The operations on slices for the reconciler and the SSH gateway.

use std::sync::Arc;

use tessera_image::Library;
use tessera_model::account::Account;
use tessera_model::disk::{FailedRevert, Snapshot};
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::image::Image;
use tessera_model::index::SliceName;
use tessera_model::slice::Slice;
use tessera_model::sliver::{Node, Sliver, Stage};
use uuid::Uuid;

use super::Privileged;
use crate::Result;
use crate::access::Admin;
use crate::catalog::images::named;
use crate::pools::checked_out;
use crate::site::draft::{Draft, Effect};
use crate::site::slices::slice_numbered;
use crate::slices::snapshots::lineage_mut;

impl Privileged {
    /// A slice without the slivers that have expired.
    pub fn current(&self, id: SliceId) -> Result<Option<Arc<Slice>>> {
        self.site.current(id)
    }

    /// The accounts of a slice that may log in now.
    pub fn admitted_accounts(&self, slice: &Slice) -> Vec<Account> {
        self.authority.admitted_accounts(slice)
    }

    /// The node that [`crate::Slices::node_hostname`] gave a name to, or the VM of that name.
    pub fn node_named(&self, hostname: &str) -> Option<NodeRef> {
        if let Some(node) = self.vm_node(hostname) {
            return Some(node);
        }
        let id: SliceId = hostname
            .split('.')
            .nth(1)?
            .rsplit('-')
            .next()?
            .parse()
            .ok()?;
        let slice = self.site.current(id).ok()??;
        let is_selected = |(_, node): &(&Sliver, &Node)| {
            self.slices
                .node_hostname(&slice, node)
                .eq_ignore_ascii_case(hostname)
        };
        slice
            .nodes(Stage::Held)
            .find(is_selected)
            .map(|(sliver, _)| NodeRef {
                slice: id,
                node: sliver.id,
            })
    }

    pub fn library(&self) -> &Library {
        &self.catalog.library
    }

    /// Adds the image `name`, which the reconciler has staged from a node that runs on `base`, and
    /// deletes the snapshot that it was made from.
    pub async fn finish_saving(
        &self,
        slice: &Slice,
        (node, base): (&str, &str),
        (snapshot, name): (&Snapshot, &str),
        staged: Uuid,
    ) -> Result<()> {
        let finish = |draft: &mut Draft<'_, '_>| {
            let snapshots = &mut lineage_mut(&mut draft.slice, node)?.snapshots;
            let Some(index) = snapshots.iter().position(|it| it.id == snapshot.id) else {
                return Ok(());
            };
            snapshots.remove(index);
            let image = Image {
                name: name.to_owned(),
                system: named(draft.txn, base)?.system.clone(),
                source: format!("node {node} of {}", slice.urn.name()),
                base: Some(base.to_owned()),
                created: draft.now,
            };
            self.catalog.admit_image(draft.txn, image, staged).map(drop)
        };
        let saved = self
            .site
            .edit(&slice.urn, &slice.owner, Effect::Real, finish);
        saved.await.map(drop)
    }

    /// Withdraws a node's revert to generation `failed`, which has left it with the files of
    /// generation `kept`. It does nothing if the node is gone, or another revert has been ordered.
    pub async fn abandon_revert(
        &self,
        slice: &Slice,
        node: SliverId,
        (failed, kept): (u64, u64),
        reason: String,
    ) -> Result<()> {
        let abandon = |draft: &mut Draft<'_, '_>| {
            let sliver = draft.slice.slivers.iter_mut().find(|it| it.id == node);
            if let Some(held) = sliver.and_then(Sliver::held_mut)
                && let Some(disk) = held.lineage.as_mut().filter(|it| it.generation == failed)
            {
                disk.abandon_revert(kept);
                disk.failed_revert = Some(Box::new(FailedRevert {
                    reason,
                    power_revision: held.power_revision,
                }));
            }
            Ok(())
        };
        let amended = self.site.transact(Effect::Real, |changes| {
            changes.amend(&slice.urn, &slice.owner, abandon)
        });
        amended.await.map(drop)
    }

    /// The node of a VM that is checked out, by its short or its full name.
    fn vm_node(&self, hostname: &str) -> Option<NodeRef> {
        let (vm, _) = self
            .site
            .store
            .read(|view| checked_out(view, hostname))
            .ok()?;
        let slice = self.site.current(vm.slice).ok()??;
        Some(NodeRef {
            slice: slice.id,
            node: slice.slivers.first()?.id,
        })
    }

    /// Deletes every slice, whatever state it is in.
    pub async fn delete_everything(&self, admin: &Admin) -> Result<()> {
        self.forget_services().await?;
        for name in self.site.store.read(|view| view.scan::<SliceName>(""))? {
            let erase = |draft: &mut Draft<'_, '_>| {
                draft.erase();
                Ok(())
            };
            self.site
                .edit(&name.urn, admin.urn(), Effect::Real, erase)
                .await?;
        }
        Ok(())
    }

    /// Returns a slice once its record is on disk, so that the reconciler destroys nothing for a
    /// change that a power cut could still undo.
    pub async fn durable_slice(&self, id: SliceId) -> Result<Option<Arc<Slice>>> {
        let slice = self.site.store.read(|view| slice_numbered(view, id))?;
        self.site.store.durable().await?;
        Ok(slice)
    }
}
