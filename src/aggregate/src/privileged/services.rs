//! The operations on services for their controller, and for `onegate` in a node.

use std::collections::BTreeSet;
use std::sync::Arc;

use tessera_model::ids::NodeRef;
use tessera_model::service::{Attributes, Service, ServiceCommand};
use tessera_store::{Txn, View, number_key};
use tessera_support::blocking;

use super::Privileged;
use crate::services::Observations;
use crate::services::documents::find;
use crate::site::draft::Effect;
use crate::site::names::service_id;
use crate::site::slices::slice_numbered;
use crate::{Error, Invalid, Missing, Result};

impl Privileged {
    /// Advances a service's state machine. Returns the updated service, or `None` if it is gone.
    pub async fn advance_service(
        &self,
        id: u64,
        observations: &Observations,
    ) -> Result<Option<Arc<Service>>> {
        self.services.advance_service(id, observations).await
    }

    /// The service that a node is a VM of, and the VM's id.
    pub fn service_of(&self, node: NodeRef) -> Result<(Arc<Service>, u64)> {
        self.site
            .store
            .read(|view| self.find_service_of(view, node))
    }

    /// Gives an order to the service that `node` is a VM of. A node can reach no other.
    pub async fn order_own_service(&self, node: NodeRef, order: ServiceCommand) -> Result<()> {
        self.site
            .transact(Effect::Real, |changes| {
                let (service, _) = self.find_service_of(changes.txn, node)?;
                self.services
                    .handle_order(changes, Arc::unwrap_or_clone(service), order)
            })
            .await
    }

    /// Records attributes of a VM of `node`'s service. A node may report every second, so this is
    /// kept out of the audit trail.
    pub async fn report_attributes(
        &self,
        node: NodeRef,
        vm: u64,
        set: &Attributes,
        erase: &[String],
    ) -> Result<()> {
        let id = self.service_of(node)?.0.header.id;
        // Advance first. If the node's death were noticed only after this report, it would clear
        // the readiness of the new boot.
        self.services
            .advance_service(id, &Observations::default())
            .await?;
        let record = |txn: &mut Txn<'_>| {
            let stored = find::<Service>(&self.site, txn, id)?;
            let mut service = Service::clone(&stored);
            service.report(vm, set, erase).map_err(Invalid::from)?;
            if service != *stored {
                txn.put(service)?;
                self.services.queue.enqueue(id);
            }
            Ok::<_, Error>(())
        };
        blocking(|| self.site.store.write(record))?;
        Ok(self.site.store.durable().await?)
    }

    /// Whether the service's slice is shut down, which also stops the service's clock.
    pub fn is_suspended(&self, service: &Service) -> bool {
        self.site
            .store
            .read(|view| self.services.is_shut_down(view, service))
            .unwrap_or(false)
    }

    /// Waits for services to be made or given orders. Safe to cancel.
    pub async fn next_queued_services(&self) -> BTreeSet<u64> {
        self.services.queue.next().await
    }

    pub(super) fn resume_services(&self) -> Result<()> {
        for service in self.site.store.read(|view| view.scan::<Service>(""))? {
            self.services.queue.enqueue(service.header.id);
        }
        Ok(())
    }

    /// Forgets every service, for a caller that is about to delete every slice.
    pub(super) async fn forget_services(&self) -> Result<()> {
        self.site
            .commit(|txn| {
                for service in txn.scan::<Service>("")? {
                    self.services.forget_service(txn, service.header.id);
                }
                Ok(())
            })
            .await
    }

    fn find_service_of(&self, view: &View<'_>, node: NodeRef) -> Result<(Arc<Service>, u64)> {
        let slice = slice_numbered(view, node.slice)?;
        let id = slice.and_then(|slice| service_id(slice.urn.name()));
        let service = id
            .map(|id| view.get::<Service>(&number_key(id)))
            .transpose()?;
        // Anyone can give a slice such a name, so the node's id, which cannot be forged, must match
        // too.
        let found = service.flatten().and_then(|service| {
            let vm = service.vms().find(|(_, vm)| vm.node == node.node)?.1.id;
            Some((service, vm))
        });
        Ok(found.ok_or(Missing::ServiceOfNode)?)
    }
}
