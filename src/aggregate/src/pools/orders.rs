//! Orders for VMs on demand. Each VM is handed over when it boots, and all are destroyed if the
//! order fails.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::TimeDelta;
use tessera_model::index::{Deadline, Due};
use tessera_model::pool::{
    OnDemandRequest, OpenRequest, Queue, RequestLine, RequestState, Vm, VmState,
};
use tessera_store::{Record, Txn, View};
use uuid::Uuid;

use super::config::resolve_pools;
use super::{PoolInput, Pools, Reader, holder, queue, require_holder};
use crate::access::Principal;
use crate::site::draft::Changes;
use crate::{Conflict, Denied, Effect, Invalid, Missing, Result};

/// How long an order that is no longer open stays readable.
const RECORD_LIFE: TimeDelta = TimeDelta::days(15);
const MAX_OPEN_FOR_A_USER: usize = 1000;

impl Pools {
    /// Orders VMs, under the caller's own id for the order or a new one.
    pub async fn place_order(
        &self,
        caller: &Principal,
        id: Option<String>,
        wanted: BTreeMap<String, u32>,
    ) -> Result<Arc<OnDemandRequest>> {
        let id = id.unwrap_or_else(|| Uuid::new_v4().to_string());
        if !(1..=128).contains(&id.len()) || id.contains(char::is_control) {
            return Err(Invalid::from(PoolInput::OrderId).into());
        }
        let settings = self.site.settings();
        let pools = if wanted.is_empty() {
            Vec::new()
        } else {
            resolve_pools(&settings, wanted.keys())?
        };
        let settings = &settings.vmpooler;
        if wanted.values().any(|count| *count > settings.max_on_demand) {
            return Err(Denied::OrderSize(settings.max_on_demand).into());
        }
        let lines = wanted
            .into_iter()
            .zip(pools)
            .filter_map(|((asked, count), pools)| {
                Some(RequestLine {
                    asked,
                    pool: pools.into_iter().next()?,
                    count,
                    vms: Vec::new(),
                })
            });
        let until = self.site.now() + TimeDelta::seconds(settings.on_demand_seconds.get().into());
        let order = OnDemandRequest {
            id,
            holder: holder(Some(caller)),
            lines: lines.collect(),
            state: RequestState::Open,
            until,
        };

        self.site
            .transact(Effect::Real, |changes| {
                if changes.txn.get::<OnDemandRequest>(&order.id)?.is_some() {
                    return Err(Conflict::OrderExists(order.id).into());
                }
                if open(changes.txn)?
                    .iter()
                    .filter(|other| other.holder.user == order.holder.user)
                    .count()
                    >= MAX_OPEN_FOR_A_USER
                {
                    return Err(Denied::OpenOrders(MAX_OPEN_FOR_A_USER).into());
                }
                // The controller's pass starts with a transaction, so it waits for this one.
                self.site.status_cache.notify();
                self.save_order(changes.txn, order)
            })
            .await
    }

    pub fn order(&self, _: &Reader, id: &str) -> Result<Arc<OnDemandRequest>> {
        self.site.store.read(|view| find(view, id))
    }

    /// Cancels an order and destroys its VMs. Returns whether it was already cancelled.
    pub async fn cancel_order(&self, caller: &Principal, id: &str) -> Result<bool> {
        self.site
            .transact(Effect::Real, |changes| {
                let order = find(changes.txn, id)?;
                require_holder(&order.holder, Some(caller))?;
                let is_repeat = order.state == RequestState::Cancelled;
                if !is_repeat {
                    self.end_order(changes, &order, RequestState::Cancelled)?;
                }
                Ok(is_repeat)
            })
            .await
    }

    /// Gives a VM that has booted to the order that it was made for, if that still wants it.
    pub(super) fn deliver(&self, changes: &mut Changes<'_, '_>, id: &str, vm: &Vm) -> Result<()> {
        let order = changes
            .txn
            .get::<OnDemandRequest>(id)?
            .filter(|order| order.state == RequestState::Open);
        let Some(mut order) = order.map(Arc::unwrap_or_clone) else {
            return self.discard_vm(changes, vm);
        };
        let Some(line) = order
            .lines
            .iter_mut()
            .find(|line| line.pool == vm.pool && line.missing() > 0)
        else {
            return self.discard_vm(changes, vm);
        };
        line.vms.push(vm.name.clone());
        self.hand_over(changes, vm, &order.holder)?;
        self.save_order(changes.txn, order).map(drop)
    }

    /// Fails an order that is still open at its deadline, and forgets any other.
    pub(crate) fn expire_order(&self, changes: &mut Changes<'_, '_>, id: &str) -> Result<()> {
        match changes.txn.get::<OnDemandRequest>(id)? {
            Some(order) if order.state == RequestState::Open => {
                let failure = order
                    .lines
                    .iter()
                    .find_map(|line| self.backoff.reason(&line.pool));
                let reason = failure.unwrap_or_else(|| {
                    "the VMs did not boot in time, or would have put you over your limits"
                        .to_owned()
                });
                self.end_order(changes, &order, RequestState::Failed(reason))
            }
            _ => remove(changes.txn, id),
        }
    }

    fn end_order(
        &self,
        changes: &mut Changes<'_, '_>,
        order: &OnDemandRequest,
        state: RequestState,
    ) -> Result<()> {
        let mut vms = queue(changes.txn, Queue::OnDemand, None)?;
        vms.retain(|vm| vm.is_for(&order.id));
        for name in order.lines.iter().flat_map(|line| &line.vms) {
            vms.extend(
                changes
                    .txn
                    .get::<Vm>(name)?
                    .filter(|vm| matches!(vm.state, VmState::Running(_))),
            );
        }
        vms.iter().try_for_each(|vm| self.discard_vm(changes, vm))?;
        self.save_order(
            changes.txn,
            OnDemandRequest {
                state,
                until: self.site.now() + RECORD_LIFE,
                ..order.clone()
            },
        )
        .map(drop)
    }

    fn save_order(
        &self,
        txn: &mut Txn<'_>,
        mut order: OnDemandRequest,
    ) -> Result<Arc<OnDemandRequest>> {
        remove(txn, &order.id)?;
        if order.state == RequestState::Open {
            if order.lines.iter().all(|line| line.missing() == 0) {
                (order.state, order.until) = (RequestState::Filled, self.site.now() + RECORD_LIFE);
            } else {
                txn.put(open_entry(&order))?;
            }
        }
        txn.put(deadline(&order))?;
        Ok(txn.put(order)?)
    }
}

/// The open orders, oldest first.
pub(super) fn open(view: &View<'_>) -> Result<Vec<Arc<OnDemandRequest>>> {
    view.scan::<OpenRequest>("")?
        .iter()
        .map(|entry| find(view, &entry.id))
        .collect()
}

fn find(view: &View<'_>, id: &str) -> Result<Arc<OnDemandRequest>> {
    view.get(id)?
        .ok_or_else(|| Missing::Order(id.chars().take(128).collect()).into())
}

fn remove(txn: &mut Txn<'_>, id: &str) -> Result<()> {
    if let Some(order) = txn.get::<OnDemandRequest>(id)? {
        txn.delete::<Deadline>(&deadline(&order).key());
        txn.delete::<OpenRequest>(&open_entry(&order).key());
        txn.delete::<OnDemandRequest>(id);
    }
    Ok(())
}

fn deadline(order: &OnDemandRequest) -> Deadline {
    Deadline {
        at: order.until,
        due: Due::OnDemandRequest(order.id.clone()),
    }
}

fn open_entry(order: &OnDemandRequest) -> OpenRequest {
    OpenRequest {
        until: order.until,
        id: order.id.clone(),
    }
}
