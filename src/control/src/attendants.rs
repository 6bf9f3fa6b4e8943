//! Looks after a slice's running nodes, in the same way whatever drives them: starts their
//! services, follows how those end, and takes the nodes' calls.
//!
//! A node itself knows whether this boot's services have run, and how they did. So adopting it
//! repeats nothing, and loses no failure.

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{NodePlan, Run};
use tessera_model::status::Startup;
use tessera_model::topology::StartupService;
use tessera_node::NodeStream;
use tessera_node::client::{self, Call, GuestError, Outcome, Question, Services};
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::facts::Facts;
use super::planner::PlannedNode;
use super::{Shared, calls};

/// How many questions of one slice's nodes are answered at once. The others wait in their nodes.
const QUESTIONS_AT_ONCE: usize = 16;
const REDIAL_PAUSE: Duration = Duration::from_secs(1);
/// The most characters of a command, and of its last words, in a status.
const EXCERPT: usize = 160;

pub(super) struct Attendants {
    desk: Arc<Desk>,
    attended: HashMap<SliverId, Attended>,
}

struct Attended {
    run: Run,
    services: Vec<StartupService>,
    _task: AbortOnDropHandle<()>,
}

/// What the attendants of one slice share.
struct Desk {
    shared: Arc<Shared>,
    slice: SliceId,
    facts: Facts,
    questions: Arc<Semaphore>,
}

impl Attendants {
    pub(super) fn new(shared: Arc<Shared>, slice: SliceId) -> Self {
        let desk = Desk {
            facts: Facts::new(Arc::clone(&shared.aggregate)),
            questions: Arc::new(Semaphore::new(QUESTIONS_AT_ONCE)),
            shared,
            slice,
        };
        Self {
            desk: Arc::new(desk),
            attended: HashMap::new(),
        }
    }

    /// Lets go of the nodes that are about to stop, boot again or get other services.
    pub(super) fn keep_to(&mut self, planned: &BTreeMap<SliverId, PlannedNode>) {
        self.attended.retain(|id, attended| {
            planned.get(id).is_some_and(|PlannedNode { plan, .. }| {
                plan.run == attended.run && plan.services == attended.services
            })
        });
        self.desk
            .shared
            .aggregate
            .status_cache()
            .post(self.desk.slice, |report| {
                report
                    .startups
                    .retain(|id, _| self.attended.contains_key(id));
            });
    }

    pub(super) fn release(&mut self, node: SliverId) {
        self.attended.remove(&node);
    }

    /// Takes on those of the nodes that run, which must all be wired. False asks for another try.
    pub(super) async fn attend(&mut self, nodes: Vec<&NodePlan>) -> bool {
        let mut starts = Vec::new();
        for plan in nodes {
            if matches!(plan.run, Run::Running { .. }) && !self.attended.contains_key(&plan.at.node)
            {
                starts.push(self.desk.take_on(plan));
            }
        }
        let wanted = self.attended.len() + starts.len();
        let mut starts = stream::iter(starts).buffer_unordered(calls::AT_ONCE_IN_A_SLICE);
        while let Some(attended) = starts.next().await {
            self.attended.extend(attended);
        }
        self.attended.len() == wanted
    }
}

impl Desk {
    async fn take_on(self: &Arc<Self>, plan: &NodePlan) -> Option<(SliverId, Attended)> {
        if !plan.services.is_empty() {
            let started = async { client::start_services(self.door(plan.at).await?, plan).await };
            match started.await {
                Ok(services) => self.post(plan.at, startup(&services)),
                Err(error) => {
                    let failure = Some(format!("cannot start the services: {error}"));
                    self.post(
                        plan.at,
                        Startup {
                            running: false,
                            failure,
                        },
                    );
                    return None;
                }
            }
        }
        let attended = Attended {
            run: plan.run,
            services: plan.services.clone(),
            _task: AbortOnDropHandle::new(tokio::spawn(Arc::clone(self).attend(plan.at))),
        };
        Some((plan.at.node, attended))
    }

    async fn attend(self: Arc<Self>, node: NodeRef) {
        let services_changed = Arc::new(Notify::new());
        let calls = async {
            loop {
                if let Err(error) = self.take_calls(node, &services_changed).await {
                    debug!(slice = %node.slice, node = %node.node, %error, "lost a node's line");
                }
                sleep(REDIAL_PAUSE).await;
                // Word of that may have been lost with the line.
                services_changed.notify_one();
            }
        };
        let services = async {
            loop {
                services_changed.notified().await;
                match async { client::services(self.door(node).await?).await }.await {
                    Ok(services) => self.post(node, startup(&services)),
                    Err(_) => {
                        sleep(REDIAL_PAUSE).await;
                        services_changed.notify_one();
                    }
                }
            }
        };
        tokio::join!(calls, services);
    }

    async fn take_calls(
        self: &Arc<Self>,
        node: NodeRef,
        services_changed: &Arc<Notify>,
    ) -> Result<(), GuestError> {
        let mut line = client::attend(self.door(node).await?).await?;
        loop {
            let call = line.next().await?;
            let caller = line.take(self.door(node).await?).await?;
            if let Call::Ssh { address, port } = call {
                let address = address.parse().unwrap_or(Ipv4Addr::UNSPECIFIED.into());
                let from = SocketAddr::new(address, port);
                self.shared.gateway.admit_inside(node, caller, from);
                continue;
            }
            let turn = Arc::clone(&self.questions).acquire_owned().await;
            let (desk, services_changed) = (Arc::clone(self), Arc::clone(services_changed));
            tokio::spawn(async move {
                let _turn = turn;
                let answer = |question| desk.answer(node, question, &services_changed);
                client::answer(caller, answer).await
            });
        }
    }

    async fn answer(
        &self,
        node: NodeRef,
        question: Question,
        services_changed: &Notify,
    ) -> Result<String, String> {
        match question {
            Question::Fact { key } => self.facts.get(node, &key).await,
            Question::Gate { words } => {
                super::onegate::answer(&self.shared.aggregate, node, words).await
            }
            Question::ServicesChanged => {
                services_changed.notify_one();
                Ok(String::new())
            }
        }
    }

    async fn door(&self, node: NodeRef) -> std::io::Result<NodeStream> {
        self.shared.connector.connect(node).await
    }

    fn post(&self, node: NodeRef, startup: Startup) {
        self.shared
            .aggregate
            .status_cache()
            .post(self.slice, |report| {
                report.startups.insert(node.node, startup);
            });
    }
}

fn startup(services: &Services) -> Startup {
    let mut failures = services.outcomes.iter().filter_map(failure);
    let failure = failures.next().map(|first| match failures.count() {
        0 => first,
        more => format!("{first} (and {more} more failed)"),
    });
    Startup {
        running: services.running,
        failure,
    }
}

fn failure(outcome: &Outcome) -> Option<String> {
    let status = outcome.status.filter(|status| *status != 0)?;
    let service = &outcome.service;
    let text = format!("the service `{service:.EXCERPT$}` ended with status {status}");
    let last_words = outcome
        .log_tail
        .lines()
        .rfind(|line| !line.trim().is_empty());
    Some(match last_words {
        Some(words) => format!("{text}: {words:.EXCERPT$}"),
        None => text,
    })
}
