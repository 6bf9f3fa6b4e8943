//! Keeps one slice's nodes and links as its record wants them: when to look, and what is known.
//!
//! What one look does is in [`pass`], and what it asks of the driver in [`steps`].

mod pass;
mod steps;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tessera_aggregate::StatusCache;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{LinkPlan, Run};
use tessera_model::status::Condition;
use tessera_runtime::Found;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use self::steps::Step;
use super::attendants::Attendants;
use super::calls::Calls;
use super::disks::Disks;
use super::planner::PlannedNode;
use super::{Shared, brake};

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// Nodes that keep ending are brought back no more often than this.
const REVIVAL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) enum Event {
    Touched,
    Exited(SliverId),
    /// The driver has these of the slice, in whatever state.
    Found(Found),
    /// These members were lost or have come back. `None` is the whole cluster.
    Upset(Option<Arc<BTreeSet<String>>>),
}

pub(super) struct Worker {
    shared: Arc<Shared>,
    slice: SliceId,
    nodes: Known<PlannedNode>,
    links: Known<LinkPlan>,
    /// The member of each node that has had a plan and is not yet removed.
    places: HashMap<SliverId, String>,
    conditions: HashMap<SliverId, Condition>,
    calls: Calls<Step>,
    attendants: Attendants,
    disks: Disks,
    /// Whether the driver may have anything of this slice.
    on_machines: bool,
    /// When each node that ended by itself was last brought back.
    revived: HashMap<SliverId, Instant>,
    /// Nodes that were halted during a late call, and must be frozen once that has ended.
    halted: HashSet<SliverId>,
}

/// Whatever may exist on the machines, with the plan that it is known to follow, if any.
type Known<P> = BTreeMap<SliverId, Option<P>>;

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Settled,
    /// Something failed, and is worth another try.
    Unfinished,
    /// The slice is deleted and nothing of it is left.
    Gone,
}

impl Worker {
    pub(super) fn new(shared: Arc<Shared>, slice: SliceId) -> Self {
        Self {
            attendants: Attendants::new(Arc::clone(&shared), slice),
            shared,
            slice,
            nodes: Known::new(),
            links: Known::new(),
            places: HashMap::new(),
            conditions: HashMap::new(),
            calls: Calls::new(),
            disks: Disks::default(),
            on_machines: true,
            revived: HashMap::new(),
            halted: HashSet::new(),
        }
    }

    pub(super) async fn run(mut self, mut events: mpsc::UnboundedReceiver<Event>) {
        let (mut retry, mut pause) = (FIRST_RETRY, Duration::ZERO);
        loop {
            while let Ok(event) = events.try_recv() {
                pause = pause.max(self.hear(event).unwrap_or_default());
            }
            while let Some(Some(ended)) = self.calls.next_late().now_or_never() {
                self.absorb(ended);
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            // Boxed, as most workers are idle and a pass is large.
            let again = match Box::pin(self.braked_pass()).await {
                Outcome::Gone => return self.status_cache().forget(self.slice),
                Outcome::Settled => None,
                Outcome::Unfinished => Some(retry),
            };
            retry = again.map_or(FIRST_RETRY, |last| (last * 2).min(LONGEST_RETRY));
            match self.rest(&mut events, again).await {
                Some(wait) => pause = wait,
                None => return,
            }
        }
    }

    /// Waits for a reason to look again, and says how long to pause first. `None` is the end.
    async fn rest(
        &mut self,
        events: &mut mpsc::UnboundedReceiver<Event>,
        retry: Option<Duration>,
    ) -> Option<Duration> {
        loop {
            tokio::select! {
                event = events.recv() => {
                    let pause = self.hear(event?).or(retry.map(|_| Duration::ZERO));
                    if pause.is_some() {
                        return pause;
                    }
                    continue;
                }
                Some(ended) = self.calls.next_late() => drop(self.absorb(ended)),
                () = sleep(retry.unwrap_or_default()), if retry.is_some() => {}
            }
            return Some(Duration::ZERO);
        }
    }

    /// How long to wait before the pass that an event calls for, if it calls for one.
    fn hear(&mut self, event: Event) -> Option<Duration> {
        match event {
            Event::Touched => {}
            Event::Exited(node) => return Some(self.node_exited(node)),
            Event::Found(Found { nodes, links }) => {
                self.nodes.extend(nodes.into_iter().map(|id| (id, None)));
                self.links.extend(links.into_iter().map(|id| (id, None)));
                self.on_machines = true;
            }
            Event::Upset(members) => {
                let is_hit = |member| members.as_ref().is_none_or(|it| it.contains(member));
                let hit = self.places.iter().filter(|(_, member)| is_hit(*member));
                let hit = Vec::from_iter(hit.map(|(id, _)| *id));
                if hit.is_empty() && members.is_some() {
                    return None;
                }
                self.doubt(hit);
            }
        }
        Some(Duration::ZERO)
    }

    /// Marks a node for booting again, and says how long to wait before that.
    fn node_exited(&mut self, node: SliverId) -> Duration {
        if !self.nodes.contains_key(&node) {
            return Duration::ZERO;
        }
        self.doubt([node]);
        warn!(slice = %self.slice, %node, "a node ended by itself; starting it again");
        self.conditions.insert(node, Condition::Recovering);
        self.status_cache().post(self.slice, |report| {
            report.conditions.insert(node, Condition::Recovering);
            report
                .deaths
                .insert(node, self.shared.aggregate.exact_now());
        });
        let last = self.revived.insert(node, Instant::now());
        last.map_or(Duration::ZERO, |last| {
            REVIVAL_INTERVAL.saturating_sub(last.elapsed())
        })
    }

    /// Forgets what plans these nodes follow. Whatever befell them may have taken links too.
    fn doubt(&mut self, nodes: impl IntoIterator<Item = SliverId>) {
        for node in nodes {
            self.doubt_only(node);
            self.attendants.release(node);
        }
        for (link, applied) in &mut self.links {
            *applied = None;
            self.calls.doubt(*link);
        }
    }

    fn doubt_only(&mut self, node: SliverId) {
        self.nodes.entry(node).and_modify(|applied| *applied = None);
        self.calls.doubt(node);
    }

    async fn braked_pass(&mut self) -> Outcome {
        let may_run = |applied: &Option<PlannedNode>| {
            applied
                .as_ref()
                .is_none_or(|node| matches!(node.plan.run, Run::Running { .. }))
        };
        let nodes = self.nodes.iter().filter(|(_, applied)| may_run(applied));
        let nodes: Vec<NodeRef> = nodes.map(|(id, _)| self.at(*id)).collect();
        let (shared, slice, pass_over) = (
            Arc::clone(&self.shared),
            self.slice,
            CancellationToken::new(),
        );
        let pass = async {
            let _signal = pass_over.drop_guard_ref();
            self.pass().await
        };
        let (outcome, halted) =
            tokio::join!(pass, brake::stand_by(&shared, slice, &nodes, &pass_over));
        if !halted {
            return outcome;
        }
        // From here on the nodes are frozen in the ordinary way, which the next pass keeps or undoes.
        for node in nodes {
            let Some(applied) = self.nodes.get_mut(&node.node).filter(|it| may_run(it)) else {
                continue;
            };
            *applied = None;
            if self.calls.is_busy(node.node) {
                self.calls.doubt(node.node);
                self.halted.insert(node.node);
            } else if let Err(error) = shared.driver.freeze(node).await {
                warn!(%slice, node = %node.node, %error, "cannot freeze a node");
            }
        }
        outcome
    }

    fn status_cache(&self) -> &StatusCache {
        self.shared.aggregate.status_cache()
    }

    fn at(&self, node: SliverId) -> NodeRef {
        NodeRef {
            slice: self.slice,
            node,
        }
    }
}
