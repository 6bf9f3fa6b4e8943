//! The calls that a node makes to the server: SSH from its neighbours, and programs' questions.
//!
//! The server holds one connection open, the line, and init itself listens for callers, so an idle
//! node needs no second process. Init announces one caller at a time. While there is no line,
//! callers wait in the kernel's queues, and so outlast a restart of the server.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use tessera_guest::protocol::{Answer, Call, Question, Reply};

use crate::channel::{read_some, receive, send};
use crate::sys::{self, READABLE, Watch, watch};
use crate::{Context, forward};

const SOCKET: &str = "/run/tessera/questions";
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Switchboard {
    /// Workers pass a new line to init by writing to the second of these.
    handover: (UnixStream, UnixStream),
    line: Option<UnixStream>,
    /// `None` if something else had the port first.
    ssh: Option<TcpListener>,
    questions: UnixListener,
    announced: Option<OwnedFd>,
}

/// What a worker keeps of the switchboard until it knows its request.
pub struct Extension {
    handover: UnixStream,
    announced: Option<OwnedFd>,
}

/// Asks the server, from any program in the node.
pub fn ask(question: &Question) -> io::Result<String> {
    match tell(question).and_then(receive) {
        Ok(Answer::Text { text }) => Ok(text),
        Ok(Answer::Refused { reason }) => Err(io::Error::other(reason)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(io::Error::other(
            "Tessera's server does not answer: try again when it is running",
        )),
        Err(error) => Err(error).cannot("ask Tessera's server"),
    }
}

/// Sends a question without waiting for its answer.
pub fn tell(question: &Question) -> io::Result<UnixStream> {
    let stream = UnixStream::connect(SOCKET)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    send(&stream, question).map(|()| stream)
}

impl Switchboard {
    pub fn open() -> io::Result<Self> {
        let questions = UnixListener::bind(SOCKET).cannot(format_args!("listen on {SOCKET}"))?;
        fs::set_permissions(SOCKET, Permissions::from_mode(0o666))?;
        let ssh = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 22)).ok();
        ssh.iter().try_for_each(sys::set_nonblocking)?;
        Ok(Self {
            handover: UnixStream::pair()?,
            line: None,
            ssh,
            questions,
            announced: None,
        })
    }

    pub fn watches(&self) -> [Watch<'_>; 4] {
        let is_free = self.line.is_some() && self.announced.is_none();
        let ssh = self.ssh.as_ref().filter(|_| is_free);
        [
            watch(&self.handover.0, READABLE),
            self.line.as_ref().and_then(|line| watch(line, READABLE)),
            watch(&self.questions, READABLE).filter(|_| is_free),
            ssh.and_then(|ssh| watch(ssh, READABLE)),
        ]
    }

    /// Deals with the first of the events that [`Self::watches`] had.
    pub fn handle(&mut self, events: [i16; 4]) -> io::Result<()> {
        match (events.map(|event| event != 0), &self.ssh) {
            ([true, ..], _) => {
                self.connect(sys::receive_fd(&self.handover.0)?.into())?;
            }
            ([_, true, ..], _) => {
                self.line.take_if(|line| read_some(line).is_none());
                self.announced = None;
            }
            ([_, _, true, _], _) => {
                self.announce(self.questions.accept()?.0.into(), &Call::Question)?;
            }
            ([.., true], Some(ssh)) => {
                let (caller, from) = ssh.accept()?;
                caller.set_nodelay(true)?;
                let (address, port) = (from.ip().to_string(), from.port());
                self.announce(caller.into(), &Call::Ssh { address, port })?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Makes this connection the line.
    pub fn connect(&mut self, line: UnixStream) -> io::Result<()> {
        send(&line, &Reply::Done)?;
        self.line = Some(line);
        self.announced = None;
        Ok(())
    }

    pub fn into_extension(self) -> Extension {
        Extension {
            handover: self.handover.1,
            announced: self.announced,
        }
    }

    fn announce(&mut self, caller: OwnedFd, call: &Call) -> io::Result<()> {
        self.announced = Some(caller);
        self.line.iter().try_for_each(|line| send(line, call))
    }
}

impl Extension {
    /// Makes this connection the line. Init sends the reply.
    pub fn attend(self, server: &UnixStream) -> io::Result<()> {
        sys::send_fd(&self.handover, server.as_fd())
    }

    pub fn answer(self, server: &UnixStream) -> io::Result<()> {
        let caller = self.announced.ok_or(ErrorKind::NotConnected)?;
        forward::join(server, caller)
    }
}
