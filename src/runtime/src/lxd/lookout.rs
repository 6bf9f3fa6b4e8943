//! Keeps in touch with the engine, and publishes what becomes of it and its members.
//!
//! Losing the event stream is no outage, as another address may answer at once. Failing to get it
//! back is. After either, what the missed events could have said is looked up.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::engine::Events;
use super::exits::Exits;
use super::members::{self, Silences};
use super::project::{Project, unreachable};
use crate::DriverError;
use crate::error::Result;

const SURVEY_EVERY: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_secs(1);

pub struct Lookout {
    pub project: Arc<Project>,
    pub exits: Arc<Exits>,
    pub silences: Silences,
}

impl Lookout {
    /// Returns after the first attempt. That fails it only if the settings or the engine are wrong.
    pub async fn start(self) -> Result<AbortOnDropHandle<()>> {
        let (verdict, first) = oneshot::channel();
        let task = AbortOnDropHandle::new(tokio::spawn(self.run(verdict)));
        match first.await {
            Ok(error @ DriverError::Unsupported(_)) => Err(error),
            _ => Ok(task),
        }
    }

    async fn run(self, verdict: oneshot::Sender<DriverError>) {
        let mut verdict = Some(verdict);
        loop {
            let verdict = verdict.take();
            match self.connect().await {
                Ok(events) => {
                    drop(verdict);
                    let cause = self.follow(events).await;
                    debug!(%cause, "lost touch with the engine");
                }
                Err(error) => {
                    let outage = match &error {
                        DriverError::Unreachable(cause) => cause.clone(),
                        other => other.to_string(),
                    };
                    self.project
                        .publish(|cluster| cluster.outage = Some(outage));
                    if let Some(verdict) = verdict {
                        verdict.send(error).ok();
                    }
                }
            }
            sleep(REDIAL_PAUSE).await;
        }
    }

    async fn connect(&self) -> Result<Events<'_>> {
        self.project.set_up().await?;
        let events = self.project.engine.listen().await.map_err(unreachable)?;
        self.survey().await?;
        self.exits.take_stock();
        Ok(events)
    }

    /// Returns why it could not go on.
    async fn follow(&self, mut events: Events<'_>) -> DriverError {
        let membership_changed = Notify::new();
        let listen = async {
            loop {
                match events.next().await {
                    Ok(event) if event.action.starts_with("cluster-member-") => {
                        membership_changed.notify_one();
                    }
                    Ok(event) => {
                        if let Some(instance) = event.instance() {
                            self.exits.hear(instance, &event.action);
                        }
                    }
                    Err(error) => return unreachable(error),
                }
            }
        };
        let poll = async {
            loop {
                timeout(SURVEY_EVERY, membership_changed.notified())
                    .await
                    .ok();
                if let Err(error) = self.survey().await {
                    return error;
                }
            }
        };
        tokio::select! {
            cause = listen => cause,
            cause = poll => cause,
        }
    }

    async fn survey(&self) -> Result<()> {
        let members = members::survey(&self.project, &self.silences).await?;
        self.project
            .publish(|cluster| (cluster.members, cluster.outage) = (members, None));
        Ok(())
    }
}
