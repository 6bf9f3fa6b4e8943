//! The engine's event stream, and the calls that wait on it for their operations to end.
//!
//! Events come in no order and are not sent again: an operation's end may come before the reply
//! that names it, and one may be lost between members with no sign of that. So ends are kept for
//! a while, and a call that has heard nothing asks, before the engine forgets the operation.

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

/// The engine keeps an operation for 5 s after its end.
const ASK_AFTER: Duration = Duration::from_secs(3);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);
pub(super) const LONGEST_OPERATION: Duration = Duration::from_secs(900);
const ENDS_KEPT: usize = 512;
/// The engine pings every 10 s.
const SILENCE: Duration = Duration::from_secs(30);
const SUCCESS: u16 = 200;

pub struct Events<'a> {
    socket: Socket,
    operations: &'a Operations,
}

/// Something that was done to, or happened to, a thing of the project.
#[derive(Debug, Deserialize)]
pub struct Lifecycle {
    /// As in `instance-stopped`.
    pub action: String,
    /// The thing's path.
    source: String,
}

#[derive(Debug, Deserialize)]
pub(super) struct Operation {
    pub id: String,
    /// Below 200 until it ends.
    status_code: u16,
    #[serde(default)]
    err: String,
    #[serde(default)]
    pub metadata: Value,
}

#[derive(Default)]
pub(super) struct Operations(Mutex<Ends>);

#[derive(Default)]
struct Ends {
    awaited: HashMap<String, oneshot::Sender<Operation>>,
    unclaimed: VecDeque<Operation>,
}

#[derive(Deserialize)]
#[serde(tag = "type", content = "metadata", rename_all = "lowercase")]
enum Event {
    Operation(Operation),
    Lifecycle(Lifecycle),
}

impl Engine {
    /// While the result is being read, calls learn from it that their operations have ended.
    pub async fn listen(&self) -> Result<Events<'_>> {
        let kinds = route(["events"]).query("type", "operation,lifecycle");
        Ok(Events {
            socket: self.websocket(kinds).await?,
            operations: &self.operations,
        })
    }

    /// The operation's metadata, once it has succeeded.
    pub(super) async fn finish(&self, operation: Operation, started_by: &Route) -> Result<Value> {
        // The stream tells only of this project's operations.
        let delay = if started_by.is_global {
            Duration::ZERO
        } else {
            ASK_AFTER
        };
        let ended = tokio::select! {
            Ok(ended) = self.operations.end_of(&operation.id) => ended,
            asked = self.ask_for_end(&operation.id, delay) => asked?,
            () = sleep(LONGEST_OPERATION) => {
                return Err(EngineError::unknown("its operation has not ended"));
            }
        };
        match ended.status_code {
            SUCCESS => Ok(ended.metadata),
            _ => Err(EngineError::failed(ended.err)),
        }
    }

    async fn ask_for_end(&self, id: &str, delay: Duration) -> Result<Operation> {
        let wait = route(["operations", id, "wait"]);
        sleep(delay).await;
        loop {
            match self.read::<Operation>(&wait, LONGEST_OPERATION).await {
                Ok(operation) if operation.status_code >= SUCCESS => return Ok(operation),
                Ok(_) | Err(EngineError::Unknown(_)) => sleep(ASK_AGAIN_AFTER).await,
                Err(error) if error.is_too_early() => sleep(ASK_AGAIN_AFTER).await,
                Err(error @ EngineError::Unreachable(_)) => Err(EngineError::unknown(error))?,
                Err(error) if error.is_not_found() => Err(EngineError::unknown(error))?,
                Err(error) => return Err(error),
            }
        }
    }
}

impl Events<'_> {
    /// An error ends the stream, and events may have been missed since.
    pub async fn next(&mut self) -> Result<Lifecycle> {
        loop {
            let heard = timeout(SILENCE, self.socket.next()).await;
            let heard = heard.map_err(|_| EngineError::unknown("its event stream is silent"))?;
            let heard = heard.ok_or_else(|| EngineError::unknown("its event stream ended"))?;
            match heard.map_err(EngineError::unknown)? {
                Message::Ping(_) => self.socket.flush().await.map_err(EngineError::unknown)?,
                message => match serde_json::from_slice(&message.into_data()) {
                    Ok(Event::Lifecycle(event)) => return Ok(event),
                    Ok(Event::Operation(operation)) => self.operations.note(operation),
                    Err(_) => {}
                },
            }
        }
    }
}

impl Lifecycle {
    /// The name of the instance that it is about, if it is about one.
    pub fn instance(&self) -> Option<&str> {
        let rest = self.source.strip_prefix("/1.0/instances/")?;
        rest.split(['?', '/']).next()
    }
}

impl Operations {
    fn end_of(&self, id: &str) -> oneshot::Receiver<Operation> {
        let (sender, receiver) = oneshot::channel();
        let ends = &mut *self.0.lock();
        let known = ends.unclaimed.iter().rposition(|it| it.id == id);
        match known.and_then(|index| ends.unclaimed.remove(index)) {
            Some(ended) => drop(sender.send(ended)),
            None => {
                ends.awaited.retain(|_, waiter| !waiter.is_closed());
                ends.awaited.insert(id.to_owned(), sender);
            }
        }
        receiver
    }

    fn note(&self, operation: Operation) {
        if operation.status_code < SUCCESS {
            return;
        }
        let ends = &mut *self.0.lock();
        if let Some(waiter) = ends.awaited.remove(&operation.id) {
            return drop(waiter.send(operation));
        }
        if ends.unclaimed.len() == ENDS_KEPT {
            ends.unclaimed.pop_front();
        }
        ends.unclaimed.push_back(operation);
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
    fn an_end_is_heard_before_or_after_it_is_awaited_and_progress_is_not_one() {
        let operations = Operations::default();
        operations.note(operation("early", 200));
        operations.note(operation("early", 103));
        let early = operations.end_of("early").try_recv().unwrap();
        assert_eq!(early.status_code, 200);

        let mut late = operations.end_of("late");
        operations.note(operation("late", 103));
        assert!(late.try_recv().is_err());
        operations.note(operation("late", 400));
        assert_eq!(late.try_recv().unwrap().status_code, 400);
    }
}
