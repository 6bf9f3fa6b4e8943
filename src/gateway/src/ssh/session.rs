//! A session channel: what the client asks for first, then the program that runs.

use std::future::pending;
use std::io;

use russh::server::{Handle, Msg};
use russh::{Channel, ChannelWriteHalf, Sig};
use tessera_model::time::{self, Clock, SystemClock, Timestamp};
use tessera_node::client::{
    self, Endpoint, Output, Program, Session, SessionOutput, Terminal, WindowSize,
};
use tokio::sync::OwnedSemaphorePermit;

use super::LoginPolicy;
use super::forward::{self, Destination};
use super::inbox::Inbox;
use super::user::User;

const MAX_VARIABLES: usize = 32;
const MAX_VALUE: usize = 256;
const STDERR: u32 = 1;

/// Linux's signals, from number 1.
const SIGNALS: [&str; 31] = [
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2",
    "PIPE", "ALRM", "TERM", "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG",
    "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO", "PWR", "SYS",
];

/// A session channel on which no program has been started.
pub struct Setup {
    pub terminal: Option<Terminal>,
    pub agent: bool,
    environment: Vec<(String, String)>,
    door: LoginPolicy,
    inbox: Inbox,
    to_client: ChannelWriteHalf<Msg>,
    _place: OwnedSemaphorePermit,
}

impl Setup {
    pub fn new(
        user: &User,
        channel: Channel<Msg>,
        place: (LoginPolicy, OwnedSemaphorePermit),
    ) -> Self {
        let (from_client, to_client) = channel.split();
        let [from, to] = user.ends.map(|end| format!("{} {}", end.ip(), end.port()));
        Self {
            terminal: None,
            agent: false,
            environment: vec![
                (
                    "SSH_CLIENT".into(),
                    format!("{from} {}", user.ends[1].port()),
                ),
                ("SSH_CONNECTION".into(), format!("{from} {to}")),
            ],
            door: place.0,
            inbox: Inbox::new(from_client, &user.backlog),
            to_client,
            _place: place.1,
        }
    }

    /// Takes a variable if it is about language, as stock servers do.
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
            () = self.inbox.abandoned() => return,
        };
        let farewell = async {
            if let Err(error) = result {
                let text = format!("tessera: {}: {error}\r\n", self.door.node);
                self.to_client.extended_data_bytes(STDERR, text).await?;
                self.to_client.exit_status(255).await?;
            }
            self.to_client.eof().await?;
            self.to_client.close().await
        };
        tokio::select! {
            _ = farewell => {}
            () = self.inbox.closed() => {}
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
        let (mut input, output) = client::session(user.init().await?, session).await?;
        let feeding = async {
            while let Some(next) = self.inbox.next().await {
                // A program that has ended takes no more, and its output says how it ended.
                let _ = input.send(&next).await;
            }
        };
        let lending_agent = async {
            if let Some(listener) = agent {
                forward::pass_callers(user, client, listener, Destination::Agent).await;
            }
            pending().await
        };
        tokio::select! {
            result = self.show(client, output, interactive) => result,
            () = feeding => Ok(()),
            never = lending_agent => never,
        }
    }

    async fn show(
        &self,
        client: &Handle,
        mut output: SessionOutput,
        greet: bool,
    ) -> io::Result<()> {
        let to_client = &self.to_client;
        if greet {
            let greeting = greeting(&self.door, SystemClock.now());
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

pub fn window_size(columns: u32, rows: u32) -> WindowSize {
    let [columns, rows] = [columns, rows].map(|count| count.try_into().unwrap_or(u16::MAX));
    WindowSize { columns, rows }
}

pub fn signal_number(signal: &Sig) -> Option<u8> {
    let name = match signal {
        Sig::Custom(name) => name.clone(),
        // russh keeps its names private, and its variants are spelt the same.
        named => format!("{named:?}"),
    };
    let mut numbered = (1..).zip(SIGNALS);
    numbered
        .find(|(_, known)| *known == name)
        .map(|(number, _)| number)
}

fn signal_name(number: u8) -> Sig {
    let name = SIGNALS.get(usize::from(number).wrapping_sub(1));
    Sig::Custom(name.map_or_else(|| format!("{number}@tessera"), |name| name.to_string()))
}

fn greeting(door: &LoginPolicy, now: Timestamp) -> String {
    let mut text = format!("Node {} of slice {}", door.node, door.slice);
    text.retain(|c| !c.is_control());
    if let Some(expires) = door.expires {
        let (left, at) = (time::in_words(expires - now), time::format(expires));
        text += &format!(", which has {left} left (until {at})");
    }
    text + ".\r\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_have_the_numbers_of_linux() {
        assert_eq!(signal_number(&Sig::TERM), Some(libc::SIGTERM as u8));
        assert_eq!(signal_number(&signal_name(12)), Some(libc::SIGUSR2 as u8));
        assert_eq!(signal_number(&signal_name(0)), None);
    }

    #[test]
    fn the_greeting_gives_the_time_left_and_keeps_names_as_text() {
        let door = LoginPolicy {
            accounts: vec![],
            slice: "lab".into(),
            node: "a\x1b".into(),
            expires: time::parse("2030-01-03T01:00:00Z").ok(),
        };
        assert_eq!(
            greeting(&door, time::parse("2030-01-01").unwrap()),
            "Node a of slice lab, which has 2 days 1 hour left (until 2030-01-03T01:00:00Z).\r\n"
        );
    }
}
