//! Runs random sequences of calls from several slices, and compares the results with a simple
//! model.
//!
//! After every call the ledger must equal what the model says is held, and a refused call or a
//! dry run must have changed nothing.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::TimeDelta;
use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tessera_image::Library;
use tessera_model::cluster::{Cluster, Health, Member};
use tessera_model::index::{Deadline, PortHolder, SliverHolder};
use tessera_model::ledger::{Balance, Scope};
use tessera_model::slice::{Action, Selection, Slice};
use tessera_model::sliver::Stage;
use tessera_model::time::{Clock, SystemClock, Timestamp};
use tessera_model::topology::{NodeSpec, Topology};
use tessera_store::Store;
use tessera_support::config::Settings;
use tessera_trust::{Control, Site, TrustFolder};
use tokio::sync::watch;

use crate::access::Permit;
use crate::site::capacity;
use crate::{Address, Denied, Effect, Error, Parts, Privileged, Request, Result};

const SLICES: usize = 3;
const CAPACITY: usize = 7;
const TICKET_MINUTES: i64 = 10;
const LEASE_MINUTES: i64 = 60;

/// Nodes, by number.
type Names = BTreeSet<u8>;

#[derive(Clone, Debug)]
enum Call {
    Create(Names),
    GetTicket(Names),
    UpdateTicket(Names),
    UpdateSliver(Names),
    Redeem,
    Release,
    DeleteSliver,
    DeleteSlice,
    Act(Action),
    Wait { minutes: i64 },
}

/// One slice: its nodes and what its ticket wants them to be, each with the minute that it ends.
#[derive(Clone, Debug, Default)]
struct Model {
    held: Option<(Names, i64)>,
    ticket: Option<(Names, i64)>,
    /// When the sliver ended that the ticket was given for, which redeeming it does not extend.
    deleted_end: Option<i64>,
}

impl Model {
    /// The slice after a call, or `None` if its state forbids the call.
    fn after(&self, call: &Call, now: i64) -> Option<Self> {
        let promise = |names: &Names| Some((names.clone(), now + TICKET_MINUTES));
        let (held, ticket) = match (call, self.held.clone(), self.ticket.clone()) {
            (Call::Create(names), None, None) => (Some((names.clone(), now + LEASE_MINUTES)), None),
            (Call::GetTicket(names), None, None) | (Call::UpdateTicket(names), None, Some(_)) => {
                (None, promise(names))
            }
            (Call::UpdateSliver(names), held @ Some(_), None) => (held, promise(names)),
            (Call::Redeem, held, Some((names, _))) => (
                Some((
                    names,
                    held.map(|(_, end)| end)
                        .or(self.deleted_end.filter(|end| *end > now))
                        .unwrap_or(now + LEASE_MINUTES),
                )),
                None,
            ),
            (Call::Release, held, Some(_)) => (held, None),
            (Call::DeleteSliver, Some((names, _)), _) => (None, promise(&names)),
            (Call::DeleteSlice, ..) => (None, None),
            (Call::Act(_), held @ Some(_), ticket) => (held, ticket),
            _ => return None,
        };
        let deleted_end = self
            .held
            .as_ref()
            .map(|(_, end)| *end)
            .filter(|_| matches!(call, Call::DeleteSliver));
        Some(Self {
            held,
            ticket,
            deleted_end,
        })
    }

    fn charged(&self) -> usize {
        self.held
            .iter()
            .chain(&self.ticket)
            .flat_map(|(names, _)| names)
            .collect::<BTreeSet<_>>()
            .len()
    }
}

struct Harness {
    aggregate: Privileged,
    clock: Arc<ManualClock>,
    models: [Model; SLICES],
    /// The last ticket that each slice was given, dead or alive.
    tickets: [String; SLICES],
    minute: i64,
}

pub(crate) struct ManualClock(pub Mutex<Timestamp>);

impl Clock for ManualClock {
    fn now(&self) -> Timestamp {
        *self.0.lock()
    }
}

/// An aggregate with no reconciler, whose clock stands still unless it is moved.
pub(crate) fn open(folder: &std::path::Path, settings: Settings) -> (Privileged, Arc<ManualClock>) {
    let clock = Arc::new(ManualClock(Mutex::new(SystemClock.now())));
    let parts = Parts {
        library: Library::new(folder.join("images")),
        store: Store::open(&folder.join("store")).unwrap(),
        keys: Site::create(
            &folder.join("keys"),
            "lab.example",
            "localhost",
            clock.now(),
        )
        .unwrap(),
        address: Address {
            hostname: "localhost".into(),
            listen: settings.server.listen,
            host_keys: Vec::new(),
        },
        settings,
        trust_folder: TrustFolder::new(folder.join("trusted")),
        clock: clock.clone(),
        port_is_free: Box::new(|_| true),
    };
    let aggregate = Privileged::open(parts).unwrap();
    let cluster = Cluster::of_one(Member {
        health: Health::Online,
        memory_mib: 16 << 10,
        cores: 1,
        architecture: "x86_64".into(),
    });
    aggregate.follow_cluster(watch::channel(Arc::new(cluster)).1);
    (aggregate, clock)
}

impl Harness {
    fn new(folder: &std::path::Path) -> Self {
        let mut settings = Settings::default();
        settings.capacity.nodes = CAPACITY as u64;
        settings.gateway.ports = (1, CAPACITY as u16);
        let (aggregate, clock) = open(folder, settings);
        Self {
            aggregate,
            clock,
            models: Default::default(),
            tickets: Default::default(),
            minute: 0,
        }
    }

    fn permit(&self, slice: usize) -> Permit<Control> {
        let urn = self.aggregate.site.urn();
        let expires = self.aggregate.site.now() + TimeDelta::minutes(LEASE_MINUTES);
        Permit::managed(
            urn.sibling("slice", slice),
            urn.sibling("user", slice % 2),
            expires,
        )
    }

    fn record(&self, slice: usize) -> Option<Arc<Slice>> {
        self.aggregate.slices.slice(&self.permit(slice)).ok()
    }

    async fn step(&mut self, slice: usize, call: Call, effect: Effect) {
        if let Call::Wait { minutes } = call {
            return self.wait(minutes).await;
        }
        let others: usize =
            self.models.iter().map(Model::charged).sum::<usize>() - self.models[slice].charged();
        let allowed = self.models[slice].after(&call, self.minute);
        let fits = allowed
            .as_ref()
            .is_some_and(|next| others + next.charged() <= CAPACITY);

        let before = self.record(slice);
        let outcome = self.call(slice, &call, effect).await;
        // With nothing to do, these succeed or fail by whether the slice's record remains, which
        // the model does not track.
        let is_idle = match call {
            Call::Release => self.models[slice].ticket.is_none(),
            Call::DeleteSlice => self.models[slice].charged() == 0,
            _ => false,
        };
        assert!(
            is_idle || outcome.is_ok() == fits,
            "{call:?} on {:?} gave {outcome:?}",
            self.models[slice]
        );
        assert_eq!(
            matches!(outcome, Err(Error::Shortage(_))),
            allowed.is_some() && !fits,
            "{outcome:?}"
        );

        match (outcome, effect) {
            (Ok(ticket), Effect::Real) => {
                self.models[slice] = allowed.unwrap_or_else(|| self.models[slice].clone());
                self.tickets[slice] = ticket.unwrap_or_else(|| self.tickets[slice].clone());
            }
            _ => assert_eq!(
                self.record(slice),
                before,
                "{call:?} was not to change anything"
            ),
        }
        self.check();
    }

    /// Makes a call, and returns the ticket that it gave, if any.
    async fn call(&self, slice: usize, call: &Call, effect: Effect) -> Result<Option<String>> {
        let (am, permit, ticket) = (&self.aggregate, &self.permit(slice), &self.tickets[slice]);
        let promised = match call {
            Call::GetTicket(names) => {
                am.slices
                    .get_ticket(permit, request(names), effect)
                    .await?
                    .slice
            }
            Call::UpdateTicket(names) => {
                am.slices
                    .update_ticket(permit, ticket, request(names), effect)
                    .await?
                    .slice
            }
            Call::UpdateSliver(names) => {
                am.slices
                    .update_sliver(permit, request(names), effect)
                    .await?
                    .slice
            }
            Call::DeleteSliver => am.slices.return_to_ticket(permit, effect).await?,
            Call::Create(names) => {
                return am
                    .slices
                    .create_sliver(permit, request(names), Vec::new(), effect)
                    .await
                    .map(|_| None);
            }
            Call::Redeem => {
                return am
                    .slices
                    .redeem_ticket(permit, ticket, Vec::new(), effect)
                    .await
                    .map(|_| None);
            }
            Call::Release => {
                return am
                    .slices
                    .release_ticket(permit, ticket, effect)
                    .await
                    .map(|()| None);
            }
            Call::DeleteSlice => return am.slices.delete_slice(permit, effect).await.map(|_| None),
            Call::Act(action) => {
                return am
                    .slices
                    .act(permit, *action, &Selection::All, effect)
                    .await
                    .map(|_| None);
            }
            Call::Wait { .. } => return Ok(None),
        };
        am.slices.ticket_document(permit, &promised).map(Some)
    }

    async fn wait(&mut self, minutes: i64) {
        self.minute += minutes;
        *self.clock.0.lock() += TimeDelta::minutes(minutes);
        self.aggregate.expire_due().await.unwrap();
        for model in &mut self.models {
            // A ticket to change a sliver ends with that sliver.
            if model.held.take_if(|(_, end)| *end <= self.minute).is_some() {
                model.ticket = None;
            }
            model.ticket.take_if(|(_, end)| *end <= self.minute);
        }
        self.check();
    }

    fn check(&self) {
        let charged: usize = self.models.iter().map(Model::charged).sum();
        assert!(charged <= CAPACITY);
        self.aggregate.site.store.read(|view| {
            assert_eq!(
                capacity::held_by(view, &Scope::Site).unwrap().nodes,
                charged as u64,
                "{:?}",
                self.models
            );
            assert_eq!(view.scan::<PortHolder>("").unwrap().len(), charged);
        });
        for (number, model) in self.models.iter().enumerate() {
            let record = self.record(number);
            let names = |stage| -> Names {
                record
                    .iter()
                    .flat_map(|slice| slice.nodes(stage))
                    .map(|(sliver, _)| sliver.name()[1..].parse().unwrap())
                    .collect()
            };
            let modelled = |part: Option<&(Names, i64)>| {
                part.map(|(names, _)| names.clone()).unwrap_or_default()
            };
            assert_eq!(names(Stage::Held), modelled(model.held.as_ref()));
            assert_eq!(
                names(Stage::Wanted),
                modelled(model.ticket.as_ref().or(model.held.as_ref()))
            );
            // This stands in for the reconciler, which is not under test.
            if let Some(slice) = record {
                self.aggregate
                    .site
                    .status_cache
                    .publish(slice.id, |report| report.applied_revision = slice.revision);
            }
        }
    }

    /// Lets everything run out, after which no trace of any slice may be left.
    async fn drain(&mut self) {
        self.wait(LEASE_MINUTES + TICKET_MINUTES).await;
        self.wait(24 * 60).await;
        self.aggregate.site.store.read(|view| {
            assert_eq!(view.scan::<Slice>("").unwrap().len(), 0);
            assert_eq!(view.scan::<Balance>("").unwrap().len(), 0);
            assert_eq!(view.scan::<SliverHolder>("").unwrap().len(), 0);
            assert_eq!(view.scan::<Deadline>("").unwrap().len(), 0);
        });
    }
}

fn request(names: &Names) -> Request {
    let nodes = names.iter().map(|number| NodeSpec {
        name: format!("n{number}"),
        ..NodeSpec::default()
    });
    Topology {
        nodes: nodes.collect(),
        links: Vec::new(),
    }
    .into()
}

fn calls() -> impl Strategy<Value = Vec<(usize, Call, Effect)>> {
    let names = || prop::collection::btree_set(0..6_u8, 1..5);
    let call = prop_oneof![
        3 => names().prop_map(Call::Create),
        3 => names().prop_map(Call::GetTicket),
        2 => names().prop_map(Call::UpdateTicket),
        4 => names().prop_map(Call::UpdateSliver),
        4 => Just(Call::Redeem),
        2 => Just(Call::Release),
        1 => Just(Call::DeleteSliver),
        1 => Just(Call::DeleteSlice),
        1 => prop::sample::select(&[Action::Start, Action::Stop, Action::Restart][..]).prop_map(Call::Act),
        2 => (1..15_i64).prop_map(|minutes| Call::Wait { minutes }),
    ];
    let effect = prop_oneof![6 => Just(Effect::Real), 1 => Just(Effect::DryRun)];
    prop::collection::vec((0..SLICES, call, effect), 100)
}

#[test]
fn capacity_is_never_oversold_or_leaked() {
    let folder = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    // One site serves all the cases, as making its keys is slow; so a failure is not shrunk.
    let harness = Mutex::new(Harness::new(folder.path()));
    let config = Config {
        cases: 12,
        max_shrink_iters: 0,
        failure_persistence: None,
        rng_seed: RngSeed::Fixed(12369),
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&calls(), |calls| {
        let harness = &mut *harness.lock();
        runtime.block_on(async {
            for (slice, call, effect) in calls {
                harness.step(slice, call, effect).await;
            }
            harness.drain().await;
        });
        Ok(())
    });
    outcome.unwrap();
}

#[tokio::test]
async fn a_permit_gets_no_signature_for_another_slice() {
    let folder = tempfile::tempdir().unwrap();
    let harness = Harness::new(folder.path());
    let (slices, own, other) = (
        &harness.aggregate.slices,
        harness.permit(0),
        harness.permit(1),
    );
    let reserved = slices.get_ticket(&own, request(&[1].into()), Effect::Real);
    let slice = reserved.await.unwrap().slice;

    assert!(slices.ticket_document(&own, &slice).is_ok());
    for signed in [
        slices.ticket_document(&other, &slice),
        slices.sliver_credential(&other, &slice),
    ] {
        assert!(matches!(signed, Err(Error::Denied(Denied::NotMember(_)))));
    }
}
