//! Stays connected to the engine, and publishes its state and that of its members.
//!
//! Losing the event stream is not an outage, as another address may answer at once. Failing to
//! reconnect is one. After either, the driver checks for the changes that it may have missed.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};
use tokio_util::sync::DropGuard;
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::engine::Events;
use super::exits::ExitWatcher;
use super::members::{self, MissedHeartbeats};
use super::project::{Project, unreachable};
use crate::DriverError;
use crate::error::Result;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
const RECONNECT_DELAY: Duration = Duration::from_secs(1);

pub struct ClusterMonitor {
    pub project: Arc<Project>,
    pub exits: Arc<ExitWatcher>,
    pub missed_heartbeats: MissedHeartbeats,
    /// Signals the end of the task, however that comes.
    pub _running: DropGuard,
}

impl ClusterMonitor {
    /// Returns after the first attempt to connect. It fails only if the settings are wrong or the
    /// engine is unsuitable.
    pub async fn start(self) -> Result<AbortOnDropHandle<()>> {
        let (first_error, first) = oneshot::channel();
        let task = AbortOnDropHandle::new(tokio::spawn(self.run(first_error)));
        match first.await {
            Ok(error @ DriverError::Unsupported(_)) => Err(error),
            _ => Ok(task),
        }
    }

    async fn run(self, first_error: oneshot::Sender<DriverError>) {
        let mut first_error = Some(first_error);
        loop {
            let first_error = first_error.take();
            match self.connect().await {
                Ok(events) => {
                    drop(first_error);
                    let cause = self.follow(events).await;
                    debug!(%cause, "lost the connection to the engine");
                }
                Err(error) => {
                    let outage = match &error {
                        DriverError::Unreachable(cause) => cause.clone(),
                        other => other.to_string(),
                    };
                    self.project
                        .publish(|cluster| cluster.outage = Some(outage));
                    if let Some(first_error) = first_error {
                        first_error.send(error).ok();
                    }
                }
            }
            sleep(RECONNECT_DELAY).await;
        }
    }

    async fn connect(&self) -> Result<Events<'_>> {
        self.project.set_up().await?;
        let events = self.project.engine.listen().await.map_err(unreachable)?;
        self.poll_members().await?;
        self.exits.recheck_all();
        Ok(events)
    }

    /// Handles events and polls the members until either fails, and returns that error.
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
                            self.exits.on_event(instance, &event.action);
                        }
                    }
                    Err(error) => return unreachable(error),
                }
            }
        };
        let poll = async {
            loop {
                timeout(POLL_INTERVAL, membership_changed.notified())
                    .await
                    .ok();
                if let Err(error) = self.poll_members().await {
                    return error;
                }
            }
        };
        tokio::select! {
            cause = listen => cause,
            cause = poll => cause,
        }
    }

    async fn poll_members(&self) -> Result<()> {
        let members = members::poll_members(&self.project, &self.missed_heartbeats).await?;
        self.project
            .publish(|cluster| (cluster.members, cluster.outage) = (members, None));
        Ok(())
    }
}
