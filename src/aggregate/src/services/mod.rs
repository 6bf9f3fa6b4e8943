//! Services: slices that do not expire, run by the aggregate itself.
//!
//! Every change to a service is one [`ServiceStep`] of its state machine, in the same transaction as the
//! change to its slice. So a VM has a record exactly when its node does, even after a crash.

pub(crate) mod documents;
mod fleet;
mod templates;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tessera_model::ids::SliverId;
use tessera_model::metrics::NodeMetrics;
use tessera_model::ownership::{HeaderChange, Right};
use tessera_model::service::{
    EvaluationStreaks, NodeTemplate, RoleSpec, Service, ServiceCommand, ServiceSpec, ServiceStep,
    ServiceTemplate, State,
};
use tessera_model::time::Timestamp;
use tessera_store::{Txn, View, number_key};

use self::documents::permitted;
use self::fleet::SliceFleet;
use crate::access::Principal;
use crate::catalog::Catalog;
use crate::site::Site;
use crate::site::draft::{Changes, Effect, require_not_shut_down};
use crate::site::slices::slice_named;
use crate::slices::Slices;
use crate::work_queue::WorkQueue;
use crate::{Error, Invalid, Result};

/// The facts about a service's nodes that only the controller can observe.
#[derive(Default)]
pub struct Observations {
    /// The nodes' metrics, if they have just been measured.
    pub figures: Option<HashMap<SliverId, NodeMetrics>>,
    /// The nodes whose processes have ended, each with the end of its grace period.
    pub drained: HashSet<(SliverId, Timestamp)>,
}

pub struct Services {
    site: Arc<Site>,
    catalog: Arc<Catalog>,
    slices: Arc<Slices>,
    /// The ids of services that the controller must look at. One may be enqueued within a
    /// transaction, as the controller's own transaction will come after it.
    pub(crate) queue: WorkQueue<u64>,
    tallies: Mutex<HashMap<u64, EvaluationStreaks>>,
}

impl Services {
    pub(crate) fn new(slices: Arc<Slices>) -> Self {
        Self {
            site: Arc::clone(&slices.site),
            catalog: Arc::clone(&slices.catalog),
            slices,
            queue: WorkQueue::default(),
            tallies: Mutex::default(),
        }
    }

    /// Records a service, which the controller then deploys. `spec` is the template's, amended.
    pub async fn instantiate(
        &self,
        caller: &Principal,
        template: u64,
        spec: ServiceSpec,
    ) -> Result<Arc<Service>> {
        self.site
            .commit(|txn| {
                let template =
                    permitted::<ServiceTemplate>(&self.site, txn, caller, template, Right::Use)?;
                let mut roles = spec.roles.iter();
                roles.try_for_each(|role| self.check_node_template(txn, caller, role))?;
                let header = self.new_header::<Service>(txn, caller, &spec.settings.name)?;
                let service =
                    Service::new(header, spec, template.registered, self.site.clock.now());
                let service = txn.put(service.map_err(Invalid::from)?)?;
                self.queue.enqueue(service.header.id);
                Ok(service)
            })
            .await
    }

    /// Calls `order` on the service within a transaction, and carries out the order that it
    /// returns.
    pub async fn order_service(
        &self,
        caller: &Principal,
        id: u64,
        order: impl FnOnce(&Service) -> Result<ServiceCommand>,
    ) -> Result<()> {
        self.site
            .transact(Effect::Real, |changes| {
                let service =
                    permitted::<Service>(&self.site, changes.txn, caller, id, Right::Manage)?;
                let order = order(&service)?;
                if let ServiceCommand::AddRole(role) = &order {
                    self.check_node_template(changes.txn, caller, role)?;
                }
                self.handle_order(changes, Arc::unwrap_or_clone(service), order)
            })
            .await
    }

    /// Changes a service's name, owner or mode. A new owner gets the logins on its nodes, and is
    /// charged for them.
    pub async fn relabel_service(
        &self,
        caller: &Principal,
        id: u64,
        change: HeaderChange,
    ) -> Result<()> {
        self.site
            .transact(Effect::Real, |changes| {
                let service: Service = self.relabelled(changes.txn, caller, id, change)?;
                self.queue.enqueue(id);
                self.step(changes, service, |_| Ok(())).map(drop)
            })
            .await
    }

    /// Removes the caller's finished services now, without waiting for the controller to do so.
    pub async fn purge_services(&self, caller: &Principal) -> Result<()> {
        for service in self.documents::<Service>(caller)? {
            if service.ending {
                self.advance_service(service.header.id, &Observations::default())
                    .await?;
            }
        }
        Ok(())
    }

    /// Advances a service's state machine. Returns the updated service, or `None` if it is gone.
    pub(crate) async fn advance_service(
        &self,
        id: u64,
        observations: &Observations,
    ) -> Result<Option<Arc<Service>>> {
        self.site
            .transact(Effect::Real, |changes| {
                let Some(service) = changes.txn.get::<Service>(&number_key(id))? else {
                    return Ok(None);
                };
                if self.is_shut_down(changes.txn, &service)? {
                    return Ok(Some(service));
                }
                self.step(changes, Arc::unwrap_or_clone(service), |turn| {
                    turn.finish_shutdowns(&observations.drained);
                    let mut tallies = self.tallies.lock();
                    turn.apply_policies(
                        tallies.entry(id).or_default(),
                        observations.figures.as_ref(),
                    );
                    Ok(())
                })
            })
            .await
    }

    pub fn tallies(&self, service: &Service) -> EvaluationStreaks {
        let tallies = self.tallies.lock();
        tallies.get(&service.header.id).cloned().unwrap_or_default()
    }

    pub(crate) fn handle_order(
        &self,
        changes: &mut Changes<'_, '_>,
        service: Service,
        order: ServiceCommand,
    ) -> Result<()> {
        let id = service.header.id;
        let is_revision = matches!(order, ServiceCommand::Revise(_));
        self.step(changes, service, |turn| {
            Ok(turn.handle(order).map_err(Invalid::from)?)
        })?;
        if is_revision {
            self.tallies.lock().remove(&id);
        }
        self.queue.enqueue(id);
        Ok(())
    }

    /// Runs one step of the state machine. It writes only what changed, so an idle step wakes no
    /// one.
    fn step(
        &self,
        changes: &mut Changes<'_, '_>,
        mut service: Service,
        act: impl FnOnce(&mut ServiceStep<'_>) -> Result<()>,
    ) -> Result<Option<Arc<Service>>> {
        let id = service.header.id;
        let urn = self.site.service_slice_urn(id)?;
        let owner = service.header.owner.urn.clone();
        let slice = changes.amend(&urn, &owner, |draft| {
            require_not_shut_down(&draft.slice)?;
            let (now, grace) = (self.site.clock.now(), draft.settings.services.grace_seconds);
            let mut fleet = SliceFleet::open(self, draft, &service)?;

            act(&mut ServiceStep::begin(
                &mut service,
                &mut fleet,
                now,
                grace,
            ))?;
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

    pub(crate) fn forget_service(&self, txn: &mut Txn<'_>, id: u64) {
        txn.delete::<Service>(&number_key(id));
        self.tallies.lock().remove(&id);
    }

    pub(crate) fn is_shut_down(&self, view: &View<'_>, service: &Service) -> Result<bool> {
        let urn = self.site.service_slice_urn(service.header.id)?;
        Ok(slice_named(view, &urn)?.is_some_and(|slice| slice.shutdown.is_some()))
    }

    /// Checks that the caller may use a role's node template. A missing template is allowed here:
    /// it fails the deployment, which can be recovered once the template exists.
    fn check_node_template(
        &self,
        view: &View<'_>,
        caller: &Principal,
        role: &RoleSpec,
    ) -> Result<()> {
        match permitted::<NodeTemplate>(&self.site, view, caller, role.template, Right::Use) {
            Ok(_) | Err(Error::Missing(_)) => Ok(()),
            Err(refusal) => Err(refusal),
        }
    }
}
