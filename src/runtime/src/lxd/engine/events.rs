//! The engine's event stream, and the calls that wait on it for their operations to end.
//!
//! Events are unordered and never resent. An operation's completion may arrive before the reply
//! that names the operation, and an event may be silently lost between cluster members. So recent
//! completions are kept, and a call that has seen no event polls before the engine forgets the
//! operation.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::tungstenite::Message;

use super::{Engine, EngineError, Result, Route, Socket, route};

/// The engine keeps an operation for 5 s after it completes, so polling must start before that.
const FIRST_POLL_DELAY: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_secs(1);
pub(super) const OPERATION_TIMEOUT: Duration = Duration::from_secs(900);
const MAX_UNCLAIMED: usize = 512;
/// The engine pings every 10 s, so a stream that is silent for this long is dead.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const SUCCESS: u16 = 200;

pub struct Events<'a> {
    socket: Socket,
    operations: &'a Operations,
}

/// A lifecycle event of one of the project's resources.
#[derive(Debug, Deserialize)]
pub struct LifecycleEvent {
    /// The kind of event, such as `instance-stopped`.
    pub action: String,
    /// The resource's path in the API.
    source: String,
}

#[derive(Debug, Deserialize)]
pub(super) struct Operation {
    pub id: String,
    /// This is below 200 until the operation completes.
    status_code: u16,
    #[serde(default)]
    err: String,
    #[serde(default)]
    pub metadata: Value,
}

#[derive(Default)]
pub(super) struct Operations(Mutex<Completions>);

#[derive(Default)]
struct Completions {
    waiters: HashMap<String, oneshot::Sender<Operation>>,
    unclaimed: VecDeque<Operation>,
}

#[derive(Deserialize)]
#[serde(tag = "type", content = "metadata", rename_all = "lowercase")]
enum Event {
    Operation(Operation),
    Lifecycle(LifecycleEvent),
}

impl Engine {
    /// Opens the event stream. While it is being read, calls learn from it that their operations
    /// have completed.
    pub async fn listen(&self) -> Result<Events<'_>> {
        let kinds = route(["events"]).query("type", "operation,lifecycle");
        Ok(Events {
            socket: self.websocket(kinds).await?,
            operations: &self.operations,
        })
    }

    /// Waits for an operation to succeed, and returns its metadata.
    pub(super) async fn wait_for_operation(
        &self,
        operation: Operation,
        started_by: &Route,
    ) -> Result<Value> {
        // The stream reports only this project's operations, so any other is polled at once.
        let delay = if started_by.is_global {
            Duration::ZERO
        } else {
            FIRST_POLL_DELAY
        };
        let completed = tokio::select! {
            Ok(completed) = self.operations.subscribe(&operation.id) => completed,
            polled = self.poll_until_complete(&operation.id, delay) => polled?,
            () = sleep(OPERATION_TIMEOUT) => {
                return Err(EngineError::unknown("its operation has not ended"));
            }
        };
        match completed.status_code {
            SUCCESS => Ok(completed.metadata),
            _ => Err(EngineError::failed(completed.err)),
        }
    }

    async fn poll_until_complete(&self, id: &str, delay: Duration) -> Result<Operation> {
        let wait = route(["operations", id, "wait"]);
        sleep(delay).await;
        loop {
            match self.read::<Operation>(&wait, OPERATION_TIMEOUT).await {
                Ok(operation) if operation.status_code >= SUCCESS => return Ok(operation),
                Ok(_) | Err(EngineError::Unknown(_)) => sleep(POLL_INTERVAL).await,
                Err(error) if error.is_member_not_ready() => sleep(POLL_INTERVAL).await,
                Err(error @ EngineError::Unreachable(_)) => Err(EngineError::unknown(error))?,
                Err(error) if error.is_not_found() => Err(EngineError::unknown(error))?,
                Err(error) => return Err(error),
            }
        }
    }
}

impl Events<'_> {
    /// Returns the next lifecycle event. An error ends the stream, and events may have been missed.
    pub async fn next(&mut self) -> Result<LifecycleEvent> {
        loop {
            let received = timeout(IDLE_TIMEOUT, self.socket.next()).await;
            let received =
                received.map_err(|_| EngineError::unknown("its event stream is silent"))?;
            let received =
                received.ok_or_else(|| EngineError::unknown("its event stream ended"))?;
            match received.map_err(EngineError::unknown)? {
                Message::Ping(_) => self.socket.flush().await.map_err(EngineError::unknown)?,
                message => match serde_json::from_slice(&message.into_data()) {
                    Ok(Event::Lifecycle(event)) => return Ok(event),
                    Ok(Event::Operation(operation)) => self.operations.record(operation),
                    Err(_) => {}
                },
            }
        }
    }
}

impl LifecycleEvent {
    /// The name of the instance that the event concerns, if it concerns one.
    pub fn instance(&self) -> Option<&str> {
        let rest = self.source.strip_prefix("/1.0/instances/")?;
        rest.split(['?', '/']).next()
    }
}

impl Operations {
    fn subscribe(&self, id: &str) -> oneshot::Receiver<Operation> {
        let (sender, receiver) = oneshot::channel();
        let completions = &mut *self.0.lock();
        let known = completions.unclaimed.iter().rposition(|it| it.id == id);
        match known.and_then(|index| completions.unclaimed.remove(index)) {
            Some(completed) => drop(sender.send(completed)),
            None => {
                completions.waiters.retain(|_, waiter| !waiter.is_closed());
                completions.waiters.insert(id.to_owned(), sender);
            }
        }
        receiver
    }

    fn record(&self, operation: Operation) {
        if operation.status_code < SUCCESS {
            return;
        }
        let completions = &mut *self.0.lock();
        if let Some(waiter) = completions.waiters.remove(&operation.id) {
            return drop(waiter.send(operation));
        }
        if completions.unclaimed.len() == MAX_UNCLAIMED {
            completions.unclaimed.pop_front();
        }
        completions.unclaimed.push_back(operation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn operation(id: &str, status_code: u16) -> Operation {
        Operation {
            id: id.to_owned(),
            status_code,
            err: String::new(),
            metadata: Value::Null,
        }
    }

    #[test]
    fn a_completion_is_delivered_whether_early_or_late_and_progress_is_ignored() {
        let operations = Operations::default();
        operations.record(operation("early", 200));
        operations.record(operation("early", 103));
        let early = operations.subscribe("early").try_recv().unwrap();
        assert_eq!(early.status_code, 200);

        let mut late = operations.subscribe("late");
        operations.record(operation("late", 103));
        assert!(late.try_recv().is_err());
        operations.record(operation("late", 400));
        assert_eq!(late.try_recv().unwrap().status_code, 400);
    }
}
