//! Keeps the pools full and fills orders, in the background.
//!
//! Like the reconciler, it is level-triggered. Each pass reads the current state, so a restart
//! needs no recovery.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tessera_model::ledger::Scope;
use tessera_model::pool::{OnDemandRequest, Queue, QueueEntry, Vm, VmState};
use tessera_model::slice::{Action, Selection};
use tessera_model::status::Status;
use tessera_model::time::NEVER;
use tessera_model::topology::{NodeSpec, Requirements, Topology};
use tessera_store::{Record, View};
use tokio::time::{sleep, timeout};

use super::config::{Pool, all_pools, edit_record};
use super::{Pools, count, orders, queue, random_name, reports};
use crate::access::Permit;
use crate::site::draft::Changes;
use crate::site::vms::set_state;
use crate::{Effect, Error, Result, Shortage};

/// Limits refilling, so that it does not slow the machine for users who are checking out.
const BOOTS_AT_ONCE: usize = 4;
/// This delay coalesces a burst of changes into one pass.
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(10);
/// Inspecting the ready VMs takes time in proportion to their number, so not every pass does it. A
/// checkout does not rely on it, and checks each VM that it takes.
const PAUSE_BETWEEN_INSPECTIONS: Duration = Duration::from_secs(1);
const NAME_LENGTH: usize = 15;

/// The state that is kept between passes. Losing it only makes a pass slower.
#[derive(Default)]
struct ControllerState {
    /// How long it took to put each pending VM on disk.
    clone_times: HashMap<String, Duration>,
    /// When the ready VMs were last inspected, and the pools' configuration at that time.
    inspected: Option<(Instant, Vec<Pool>)>,
    /// Whether a pass has skipped the inspection since then.
    is_inspection_due: bool,
}

impl Pools {
    /// Runs until the future is dropped.
    pub(crate) async fn run_pool_controller(&self) {
        let mut changes = self.site.status_cache.subscribe();
        let mut state = ControllerState::default();
        loop {
            changes.mark_unchanged();
            // Any error here comes from the store, and has already been logged.
            let failed = self.reconcile_pools(&mut state).await.is_err();
            if self.site.settings().pools.is_empty() && !failed && !self.has_vms_leaving() {
                self.settings_changed.notified().await;
                continue;
            }
            let unfinished =
                (failed || state.is_inspection_due).then_some(PAUSE_BETWEEN_INSPECTIONS);
            let waits = self.backoff.next_retry().into_iter();
            match waits.chain(unfinished).min() {
                Some(wait) => drop(timeout(wait, changes.changed()).await),
                None => drop(changes.changed().await),
            }
            sleep(PAUSE_BETWEEN_PASSES).await;
        }
    }

    async fn reconcile_pools(&self, state: &mut ControllerState) -> Result<()> {
        let (pools, orders) = self.site.apply(Effect::Real, |changes| {
            let pools = all_pools(changes.txn, changes.settings)?;
            self.update_vm_states(changes, &pools, state)?;
            Ok((pools, orders::open(changes.txn)?))
        })?;
        for pool in &pools {
            for order in self
                .site
                .store
                .read(|view| self.vms_to_make(view, pool, &orders))?
            {
                if self.backoff.is_backing_off(&pool.name) {
                    break;
                }
                let started = Instant::now();
                let made = async {
                    self.check_recipe(pool)?;
                    self.site
                        .transact(Effect::Real, |changes| self.make_vm(changes, pool, order))
                        .await
                };
                match made.await {
                    Ok(name) => drop(state.clone_times.insert(name, started.elapsed())),
                    Err(fault @ Error::Internal(_)) => return Err(fault),
                    // One user's limit is not a failure of the pool, so it causes no backoff.
                    Err(Error::Shortage(Shortage::Capacity { scope, .. }))
                        if scope != Scope::Site => {}
                    Err(refusal) => self.backoff.add(&pool.name, refusal.to_string()),
                }
            }
        }
        Ok(())
    }

    /// Promotes the VMs that have booted, and destroys those that have failed or are not wanted.
    fn update_vm_states(
        &self,
        changes: &mut Changes<'_, '_>,
        pools: &[Pool],
        state: &mut ControllerState,
    ) -> Result<()> {
        let mut kept: HashMap<&str, u32> = HashMap::new();
        let stages = if state.should_inspect(pools) {
            &[Queue::Ready, Queue::Pending, Queue::OnDemand][..]
        } else {
            for pool in pools {
                let ready = count(changes.txn, Queue::Ready, Some(&pool.name))?;
                kept.insert(&pool.name, ready as u32);
            }
            &[Queue::Pending, Queue::OnDemand]
        };
        let clone_times = &mut state.clone_times;
        for &stage in stages {
            for vm in queue(changes.txn, stage, None)? {
                let pool = pools
                    .iter()
                    .find(|pool| pool.name == vm.pool && pool.recipe == vm.spec);
                let is_wanted = pool.is_some_and(|pool| {
                    let kept = kept.entry(&pool.name).or_default();
                    *kept += u32::from(stage != Queue::OnDemand);
                    stage == Queue::OnDemand || *kept <= pool.size
                });
                match self.vm_status(changes.txn, &vm)? {
                    (Status::Changing, _) if is_wanted => continue,
                    (Status::Ready, _) if is_wanted && stage == Queue::Ready => {}
                    (Status::Ready, _) if is_wanted => {
                        self.booted(changes, &vm, clone_times.get(&vm.name))?
                    }
                    (Status::Failed, Some(reason)) => {
                        self.backoff.add(&vm.pool, reason);
                        self.discard_vm(changes, &vm)?;
                    }
                    _ => self.discard_vm(changes, &vm)?,
                }
                clone_times.remove(&vm.name);
            }
        }
        for vm in queue(changes.txn, Queue::Completed, None)? {
            clone_times.remove(&vm.name);
            if self.has_left(&vm) {
                changes.txn.delete::<QueueEntry>(&vm.queue_entry().key());
            }
        }
        Ok(())
    }

    /// A VM that an administrator has shut down leaves the pool, and its slice stays for inspection.
    pub(super) fn discard_vm(&self, changes: &mut Changes<'_, '_>, vm: &Vm) -> Result<()> {
        match self.destroy_vm(changes, &vm.name) {
            Err(Error::Denied(_)) => {
                let (at, lease) = (self.site.now(), vm.lease().cloned());
                set_state(changes.txn, vm, VmState::Destroyed { at, lease }).map(drop)
            }
            destroyed => destroyed,
        }
    }

    fn booted(
        &self,
        changes: &mut Changes<'_, '_>,
        vm: &Vm,
        clone_time: Option<&Duration>,
    ) -> Result<()> {
        let now = self.site.clock.now();
        self.backoff.clear(std::slice::from_ref(&vm.pool));
        edit_record(changes.txn, &vm.pool, |record| record.last_boot = Some(now))?;
        // A boot that a restart of the server interrupted says nothing about how long boots take.
        if let Some(clone_time) = clone_time {
            let boot_time = (now - vm.created).to_std().unwrap_or_default();
            reports::count_boot(
                changes.txn,
                &changes.settings.history,
                now,
                &vm.pool,
                *clone_time,
                boot_time,
            )?;
        }
        match &vm.state {
            VmState::Pending {
                request: Some(order),
            } => self.deliver(changes, order, vm),
            _ => set_state(changes.txn, vm, VmState::Ready).map(drop),
        }
    }

    /// Returns an entry for each VM that a pool should start now: its order, or `None` for stock.
    fn vms_to_make<'a>(
        &self,
        view: &View<'_>,
        pool: &Pool,
        orders: &'a [Arc<OnDemandRequest>],
    ) -> Result<Vec<Option<&'a OnDemandRequest>>> {
        let of_pool = |stage| queue(view, stage, Some(&pool.name));
        let (ordered, pending) = (of_pool(Queue::OnDemand)?, of_pool(Queue::Pending)?.len());
        let for_orders = orders.iter().flat_map(|order| {
            let missing: usize = order
                .lines
                .iter()
                .filter(|line| line.pool == pool.name)
                .map(|line| line.missing())
                .sum();
            let booting = ordered.iter().filter(|vm| vm.is_for(&order.id)).count();
            std::iter::repeat_n(
                Some(&**order),
                missing.min(BOOTS_AT_ONCE).saturating_sub(booting),
            )
        });
        let ready = count(view, Queue::Ready, Some(&pool.name))?;
        let missing = (pool.size as usize).saturating_sub(ready);
        Ok(for_orders
            .chain(std::iter::repeat_n(
                None,
                missing.min(BOOTS_AT_ONCE).saturating_sub(pending),
            ))
            .collect())
    }

    fn make_vm(
        &self,
        changes: &mut Changes<'_, '_>,
        pool: &Pool,
        order: Option<&OnDemandRequest>,
    ) -> Result<String> {
        let (name, created) = (random_name(NAME_LENGTH)?, self.site.clock.now());
        let urn = self.site.managed_slice_urn(&name)?;
        // An unclaimed VM is its own owner, so it is charged to no user.
        let owner = order.map_or(Ok(urn.clone()), |order| self.owner_for(&order.holder))?;
        let permit = Permit::managed(urn.clone(), owner.clone(), NEVER);
        let node = NodeSpec {
            name: name.clone(),
            requirements: requirements(pool),
            ..NodeSpec::default()
        };
        let (slice, ()) = changes.edit(&urn, &owner, |draft| {
            let request = Topology {
                nodes: vec![node],
                links: Vec::new(),
            }
            .into();
            self.slices
                .provision_managed(draft, &permit, request, &Selection::All)?;
            draft.slice.apply_action(Action::Start, &Selection::All);
            Ok(())
        })?;
        let vm = Vm {
            name: name.clone(),
            slice: slice.id,
            pool: pool.name.clone(),
            spec: pool.recipe.clone(),
            created,
            state: VmState::Pending {
                request: order.map(|order| order.id.clone()),
            },
            tags: BTreeMap::new(),
            disks: Vec::new(),
        };
        changes.txn.put(vm.queue_entry())?;
        changes.txn.put(vm)?;
        Ok(name)
    }

    fn has_left(&self, vm: &Vm) -> bool {
        self.site.status_cache.watch(vm.slice).is_none()
    }

    fn has_vms_leaving(&self) -> bool {
        let first = self
            .site
            .store
            .read(|view| view.first::<QueueEntry>(&Queue::Completed.prefix(None), 1));
        first.is_ok_and(|entries| !entries.is_empty())
    }
}

impl ControllerState {
    /// Decides whether this pass inspects the ready VMs, and records the decision.
    fn should_inspect(&mut self, pools: &[Pool]) -> bool {
        let is_fresh = |(at, then): &(Instant, Vec<Pool>)| {
            then == pools && at.elapsed() < PAUSE_BETWEEN_INSPECTIONS
        };
        self.is_inspection_due = self.inspected.as_ref().is_some_and(is_fresh);
        if !self.is_inspection_due {
            self.inspected = Some((Instant::now(), pools.to_vec()));
        }
        !self.is_inspection_due
    }
}

fn requirements(pool: &Pool) -> Requirements {
    Requirements {
        image: pool.recipe.image().map(str::to_owned),
        sliver_type: pool.recipe.package.clone(),
        ..Requirements::default()
    }
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;
    use tessera_model::status::Condition;
    use tessera_support::config::{self, Settings};

    use super::*;

    /// Does the reconciler's part: reports every slice's slivers as they were ordered.
    fn boot_all(aggregate: &crate::Privileged) {
        for slice in aggregate.slices.slices_of(&aggregate.operator()).unwrap() {
            let done = Condition::Done {
                as_of: slice.revision,
            };
            aggregate.site.status_cache.publish(slice.id, |report| {
                report.applied_revision = slice.revision;
                report
                    .conditions
                    .extend(slice.slivers.iter().map(|sliver| (sliver.id, done.clone())));
            });
        }
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_vm_ends_with_its_lifetime_and_its_record_a_week_later() {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings::default();
        settings.vmpooler.anonymous_checkout = true;
        settings.pools.insert(
            "p".into(),
            config::Pool {
                size: 1,
                ..config::Pool::default()
            },
        );
        let (aggregate, clock) = crate::tests::open(folder.path(), settings);
        for _ in 0..2 {
            aggregate
                .pools
                .reconcile_pools(&mut ControllerState::default())
                .await
                .unwrap();
            boot_all(&aggregate);
        }
        let taken = aggregate
            .pools
            .check_out(None, [("p".into(), 1)].into())
            .await
            .unwrap();
        let state_after = async |wait| {
            *clock.0.lock() += wait;
            aggregate.expire_due().await.unwrap();
            let found = aggregate
                .pools
                .vm(&aggregate.pools.pool_reader(None).unwrap(), &taken["p"][0]);
            found.ok().map(|info| info.vm.queue_entry().queue)
        };

        let second = TimeDelta::seconds(1);
        assert_eq!(
            state_after(TimeDelta::hours(24) - second).await,
            Some(Queue::Running)
        );
        assert_eq!(state_after(second).await, Some(Queue::Completed));
        assert!(
            aggregate
                .slices
                .slices_of(&aggregate.operator())
                .unwrap()
                .is_empty()
        );
        assert_eq!(state_after(TimeDelta::days(7)).await, None);
    }
}
