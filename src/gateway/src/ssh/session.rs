//! A session channel: the client's requests for a terminal and variables, then the program.

use std::future::pending;
use std::io;

use russh::server::{Handle, Msg};
use russh::{Channel, ChannelWriteHalf};
use tessera_model::time::{self, Clock, SystemClock, Timestamp};
use tessera_node::client::{self, Endpoint, Output, Program, Session, SessionOutput, Terminal};
use tokio::sync::OwnedSemaphorePermit;

use super::LoginPolicy;
use super::convert::signal_name;
use super::forward::{self, Destination};
use super::input_queue::InputQueue;
use super::user::User;

const MAX_VARIABLES: usize = 32;
const MAX_VALUE: usize = 256;
const STDERR: u32 = 1;

/// A session channel on which no program has been started.
pub struct PendingSession {
    pub terminal: Option<Terminal>,
    pub agent: bool,
    environment: Vec<(String, String)>,
    policy: LoginPolicy,
    queue: InputQueue,
    to_client: ChannelWriteHalf<Msg>,
    _slot: OwnedSemaphorePermit,
}

impl PendingSession {
    pub fn new(
        user: &User,
        channel: Channel<Msg>,
        slot: (LoginPolicy, OwnedSemaphorePermit),
    ) -> Self {
        let (from_client, to_client) = channel.split();
        let [from, to] = user
            .addresses
            .map(|end| format!("{} {}", end.ip(), end.port()));
        Self {
            terminal: None,
            agent: false,
            environment: vec![
                (
                    "SSH_CLIENT".into(),
                    format!("{from} {}", user.addresses[1].port()),
                ),
                ("SSH_CONNECTION".into(), format!("{from} {to}")),
            ],
            policy: slot.0,
            queue: InputQueue::new(from_client, &user.budget),
            to_client,
            _slot: slot.1,
        }
    }

    /// Accepts only locale variables, as the default configuration of most servers does.
    pub fn set_variable(&mut self, name: &str, value: &str) -> bool {
        let accepted = (name == "LANG" || name.starts_with("LC_"))
            && name.chars().all(|c| c.is_ascii_uppercase() || c == '_')
            && name.len() + value.len() <= MAX_VALUE
            && !value.contains('\0')
            && self.environment.len() < MAX_VARIABLES;
        if accepted {
            self.environment.push((name.into(), value.into()));
        }
        accepted
    }

    /// Runs the program. If the node fails, the client is told why, with `ssh`'s own status 255.
    pub async fn run(self, user: &User, client: &Handle, program: Program) {
        let result = tokio::select! {
            result = self.serve(user, client, program) => result,
            () = self.queue.linger_expired() => return,
        };
        let closing = async {
            if let Err(error) = result {
                let text = format!("tessera: {}: {error}\r\n", self.policy.node);
                self.to_client.extended_data_bytes(STDERR, text).await?;
                self.to_client.exit_status(255).await?;
            }
            self.to_client.eof().await?;
            self.to_client.close().await
        };
        tokio::select! {
            _ = closing => {}
            () = self.queue.closed() => {}
        }
    }

    async fn serve(&self, user: &User, client: &Handle, program: Program) -> io::Result<()> {
        let mut environment = self.environment.clone();
        let mut agent = None;
        if self.agent {
            let listener = user.listen(Endpoint::Agent).await?;
            environment.push(("SSH_AUTH_SOCK".into(), listener.path.clone()));
            agent = Some(listener);
        }
        let interactive = program == Program::Shell && self.terminal.is_some();
        let session = Session {
            login: user.login.to_string(),
            program,
            terminal: self.terminal.clone(),
            environment,
        };
        let (mut input, output) = client::session(user.connect().await?, session).await?;
        let sending_input = async {
            while let Some(next) = self.queue.next().await {
                // A program that has ended takes no more, and its output says how it ended.
                let _ = input.send(&next).await;
            }
        };
        let forwarding_agent = async {
            if let Some(listener) = agent {
                forward::forward_clients(user, client, listener, Destination::Agent).await;
            }
            pending().await
        };
        tokio::select! {
            result = self.send_output(client, output, interactive) => result,
            () = sending_input => Ok(()),
            never = forwarding_agent => never,
        }
    }

    async fn send_output(
        &self,
        client: &Handle,
        mut output: SessionOutput,
        greet: bool,
    ) -> io::Result<()> {
        let to_client = &self.to_client;
        if greet {
            let greeting = greeting(&self.policy, SystemClock.now());
            to_client
                .data_bytes(greeting)
                .await
                .map_err(io::Error::other)?;
        }
        loop {
            let sent = match output.next().await? {
                Output::Stdout { bytes } => to_client.data_bytes(bytes.0).await,
                Output::Stderr { bytes } => to_client.extended_data_bytes(STDERR, bytes.0).await,
                Output::Exited { status } => {
                    return to_client
                        .exit_status(status.into())
                        .await
                        .map_err(io::Error::other);
                }
                Output::Killed {
                    signal,
                    core_dumped,
                } => {
                    let (id, name, blank) = (to_client.id(), signal_name(signal), String::new);
                    let sent = client.exit_signal_request(id, name, core_dumped, blank(), blank());
                    return sent.await.map_err(|()| io::ErrorKind::BrokenPipe.into());
                }
            };
            sent.map_err(io::Error::other)?;
        }
    }
}

fn greeting(policy: &LoginPolicy, now: Timestamp) -> String {
    let mut text = format!("Node {} of slice {}", policy.node, policy.slice);
    text.retain(|c| !c.is_control());
    if let Some(expires) = policy.expires {
        let (left, at) = (time::in_words(expires - now), time::format(expires));
        text += &format!(", which has {left} left (until {at})");
    }
    text + ".\r\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_greeting_gives_the_time_left_and_keeps_names_as_text() {
        let policy = LoginPolicy {
            accounts: vec![],
            slice: "lab".into(),
            node: "a\x1b".into(),
            expires: time::parse("2030-01-03T01:00:00Z").ok(),
        };
        assert_eq!(
            greeting(&policy, time::parse("2030-01-01").unwrap()),
            "Node a of slice lab, which has 2 days 1 hour left (until 2030-01-03T01:00:00Z).\r\n"
        );
    }
}
