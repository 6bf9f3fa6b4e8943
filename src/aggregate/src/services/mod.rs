//! Services: slices that do not expire, run by the aggregate itself.
//!
//! Every change to a service is one [`Turn`] of its state machine, in one transaction with the
//! change to its slice. So a VM is on record exactly when its node is, whenever the server dies.

mod documents;
mod fleet;
mod templates;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tessera_model::ids::{NodeRef, SliverId};
use tessera_model::metrics::Figures;
use tessera_model::ownership::{Relabel, Right};
use tessera_model::service::{
    Attributes, NodeTemplate, Order, RoleSpec, Service, ServiceSpec, ServiceTemplate, State,
    Tallies, Turn,
};
use tessera_model::time::Timestamp;
use tessera_store::{Txn, View, number_key};
use tokio::sync::Notify;

use self::documents::{find, permitted};
use self::fleet::SliceFleet;
use super::access::{Principal, slice_named, slice_numbered};
use super::draft::{Changes, Effect, require_open};
use super::{Aggregate, Invalid, Missing, Result};

/// A service's slice is named this, then the service's id.
const SLICE_PREFIX: &str = "service-";

/// Where operations and the services' controller meet.
#[derive(Default)]
pub(super) struct Desk {
    touched: Mutex<BTreeSet<u64>>,
    wake: Notify,
    tallies: Mutex<HashMap<u64, Tallies>>,
}

/// What only the controller can find out.
#[derive(Default)]
pub struct Findings {
    /// Present if they have just been measured.
    pub figures: Option<HashMap<SliverId, Figures>>,
    /// The nodes whose processes have ended, each with the end of the grace that it was given.
    pub drained: HashSet<(SliverId, Timestamp)>,
}

impl Aggregate {
    /// Records a service, which the controller then deploys. `spec` is the template's, amended.
    pub async fn instantiate(
        &self,
        caller: &Principal,
        template: u64,
        spec: ServiceSpec,
    ) -> Result<Arc<Service>> {
        self.commit(|txn| {
            let template = permitted::<ServiceTemplate>(self, txn, caller, template, Right::Use)?;
            let mut roles = spec.roles.iter();
            roles.try_for_each(|role| self.check_node_template(txn, caller, role))?;
            let header = self.new_header::<Service>(txn, caller, &spec.outline.name)?;
            let service = Service::new(header, spec, template.registered, self.clock.now());
            let service = txn.put(service.map_err(Invalid::from)?)?;
            self.services.enqueue(service.header.id);
            Ok(service)
        })
        .await
    }

    /// Gives a service the order that `order` makes of it, as it is within the transaction.
    pub async fn order_service(
        &self,
        caller: &Principal,
        id: u64,
        order: impl FnOnce(&Service) -> Result<Order>,
    ) -> Result<()> {
        self.transact(Effect::Real, |changes| {
            let service = permitted::<Service>(self, changes.txn, caller, id, Right::Manage)?;
            let order = order(&service)?;
            if let Order::AddRole(role) = &order {
                self.check_node_template(changes.txn, caller, role)?;
            }
            self.obey(changes, Arc::unwrap_or_clone(service), order)
        })
        .await
    }

    /// The service that a node is a VM of, and the VM's id.
    pub fn service_of(&self, node: NodeRef) -> Result<(Arc<Service>, u64)> {
        self.store.read(|view| self.find_service_of(view, node))
    }

    /// Gives an order to the service that `node` is a VM of. A node can reach no other.
    pub async fn order_own_service(&self, node: NodeRef, order: Order) -> Result<()> {
        self.transact(Effect::Real, |changes| {
            let (service, _) = self.find_service_of(changes.txn, node)?;
            self.obey(changes, Arc::unwrap_or_clone(service), order)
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
        // A death that is noticed only afterwards would take the new boot's readiness for the old.
        self.advance_service(id, &Findings::default()).await?;
        let record = |txn: &mut Txn<'_>| {
            let stored = find::<Service>(self, txn, id)?;
            let mut service = Service::clone(&stored);
            service.report(vm, set, erase).map_err(Invalid::from)?;
            if service != *stored {
                txn.put(service)?;
                self.services.enqueue(id);
            }
            Ok::<_, super::Error>(())
        };
        super::blocking(|| self.store.write(record))?;
        Ok(self.store.durable().await?)
    }

    /// A new owner gets the service's nodes too: their logins, and their weight in the ledger.
    pub async fn relabel_service(
        &self,
        caller: &Principal,
        id: u64,
        change: Relabel,
    ) -> Result<()> {
        self.transact(Effect::Real, |changes| {
            let service: Service = self.relabelled(changes.txn, caller, id, change)?;
            self.services.enqueue(id);
            self.take_turn(changes, service, |_| Ok(())).map(drop)
        })
        .await
    }

    /// Forgets the caller's services that are done, which the controller is also about to do.
    pub async fn purge_services(&self, caller: &Principal) -> Result<()> {
        for service in self.documents::<Service>(caller)? {
            if service.ending {
                self.advance_service(service.header.id, &Findings::default())
                    .await?;
            }
        }
        Ok(())
    }

    /// Moves a service on, and gives it as it then is: `None` if it is gone.
    pub async fn advance_service(
        &self,
        id: u64,
        findings: &Findings,
    ) -> Result<Option<Arc<Service>>> {
        self.transact(Effect::Real, |changes| {
            let Some(service) = changes.txn.get::<Service>(&number_key(id))? else {
                return Ok(None);
            };
            if self.is_shut_down(changes.txn, &service)? {
                return Ok(Some(service));
            }
            self.take_turn(changes, Arc::unwrap_or_clone(service), |turn| {
                turn.drained(&findings.drained);
                let mut tallies = self.services.tallies.lock();
                turn.apply_policies(tallies.entry(id).or_default(), findings.figures.as_ref());
                Ok(())
            })
        })
        .await
    }

    /// Whether the service's slice is shut down, which also stops the service's clock.
    pub fn is_suspended(&self, service: &Service) -> bool {
        self.store
            .read(|view| self.is_shut_down(view, service))
            .unwrap_or(false)
    }

    pub fn tallies(&self, service: &Service) -> Tallies {
        let tallies = self.services.tallies.lock();
        tallies.get(&service.header.id).cloned().unwrap_or_default()
    }

    /// The time by which services go. Unlike [`Aggregate::now`], it has fractions of a second.
    pub fn exact_now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Waits for services to be made or given orders. Safe to cancel.
    pub async fn next_touched_services(&self) -> BTreeSet<u64> {
        self.services.wake.notified().await;
        std::mem::take(&mut self.services.touched.lock())
    }

    pub(super) fn resume_services(&self) -> Result<()> {
        for service in self.store.read(|view| view.scan::<Service>(""))? {
            self.services.enqueue(service.header.id);
        }
        Ok(())
    }

    /// Forgets every service, for a caller that is about to delete every slice.
    pub(super) async fn forget_services(&self) -> Result<()> {
        self.commit(|txn| {
            for service in txn.scan::<Service>("")? {
                self.forget_service(txn, service.header.id);
            }
            Ok(())
        })
        .await
    }

    fn obey(&self, changes: &mut Changes<'_, '_>, service: Service, order: Order) -> Result<()> {
        let id = service.header.id;
        let is_revision = matches!(order, Order::Revise(_));
        self.take_turn(changes, service, |turn| {
            Ok(turn.obey(order).map_err(Invalid::from)?)
        })?;
        if is_revision {
            self.services.tallies.lock().remove(&id);
        }
        self.services.enqueue(id);
        Ok(())
    }

    /// Writes only what changed, so that a turn in which nothing happens wakes nobody.
    fn take_turn(
        &self,
        changes: &mut Changes<'_, '_>,
        mut service: Service,
        act: impl FnOnce(&mut Turn<'_>) -> Result<()>,
    ) -> Result<Option<Arc<Service>>> {
        let id = service.header.id;
        let urn = self.managed_slice_urn(&format!("{SLICE_PREFIX}{id}"))?;
        let owner = service.header.owner.urn.clone();
        let slice = changes.amend(&urn, &owner, |draft| {
            require_open(&draft.slice)?;
            let mut fleet = SliceFleet::open(self, draft, &service)?;
            let (now, grace) = (self.clock.now(), self.settings.services.grace_seconds);
            act(&mut Turn::begin(&mut service, &mut fleet, now, grace))?;
            fleet.close()?;
            if service.state == State::Done && draft.is_known() {
                draft.erase();
            }
            Ok(())
        })?;
        if service.state == State::Done {
            self.forget_service(changes.txn, id);
            return Ok(None);
        }
        service.slice = slice.or(service.slice);
        match changes.txn.get::<Service>(&number_key(id))? {
            Some(stored) if *stored == service => Ok(Some(stored)),
            _ => Ok(Some(changes.txn.put(service)?)),
        }
    }

    fn forget_service(&self, txn: &mut Txn<'_>, id: u64) {
        txn.delete::<Service>(&number_key(id));
        self.services.tallies.lock().remove(&id);
    }

    fn is_shut_down(&self, view: &View<'_>, service: &Service) -> Result<bool> {
        let urn = self.managed_slice_urn(&format!("{SLICE_PREFIX}{}", service.header.id))?;
        Ok(slice_named(view, &urn)?.is_some_and(|slice| slice.shutdown.is_some()))
    }

    fn find_service_of(&self, view: &View<'_>, node: NodeRef) -> Result<(Arc<Service>, u64)> {
        let slice = slice_numbered(view, node.slice)?;
        let id = slice.and_then(|it| {
            it.urn
                .name()
                .strip_prefix(SLICE_PREFIX)?
                .parse::<u64>()
                .ok()
        });
        let service = id
            .map(|id| view.get::<Service>(&number_key(id)))
            .transpose()?;
        // Anyone can give a slice such a name, but nobody can give a node another's number.
        let found = service.flatten().and_then(|service| {
            let vm = service.vms().find(|(_, vm)| vm.node == node.node)?.1.id;
            Some((service, vm))
        });
        Ok(found.ok_or(Missing::ServiceOfNode)?)
    }

    /// One that does not exist yet fails the deployment, which can be recovered once it does.
    fn check_node_template(
        &self,
        view: &View<'_>,
        caller: &Principal,
        role: &RoleSpec,
    ) -> Result<()> {
        match permitted::<NodeTemplate>(self, view, caller, role.template, Right::Use) {
            Ok(_) | Err(super::Error::Missing(_)) => Ok(()),
            Err(refusal) => Err(refusal),
        }
    }
}

impl Desk {
    /// May be called within a transaction: the controller's own will come after it.
    fn enqueue(&self, service: u64) {
        self.touched.lock().insert(service);
        self.wake.notify_one();
    }
}

/// Whether some service, now or later, has a slice of this name.
pub(super) fn is_slice_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let id = name.strip_prefix(SLICE_PREFIX);
    id.is_some_and(|id| id.parse::<u64>().is_ok())
}
