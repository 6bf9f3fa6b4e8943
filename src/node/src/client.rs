//! The client for a node's agent. Each request takes a new connection to the agent.
//!
//! A node's root can replace its agent, so nothing from it is trusted. Every frame has a maximum
//! length, every reply has a deadline, and text is sanitized before it reaches a log or a status.

use std::fmt::Write;
use std::io;
use std::time::Duration;

use tessera_guest::capabilities::{Capabilities, Handshake};
pub use tessera_guest::protocol::{
    Blob, Callback, Endpoint, Input, MAX_CHUNK, Outcome, Output, Program, Query, Session, Terminal,
    WindowSize,
};
use tessera_guest::protocol::{
    MAX_OUTCOMES, MAX_REQUEST, MAX_TAIL, Network, QueryReply, Reply, Request, Step, VERSION,
};
use tessera_guest::wire::{Tagged, Wire, decode, frame};
use tessera_model::account::Login;
use tessera_model::egress::RESOLVERS;
use tessera_model::plan::NodePlan;
use tessera_model::topology::StartupService;
use tessera_model::volume::Mount;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::timeout;

use crate::{Duplex, NodeStream};

const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_QUERY: usize = 64 << 10;
const UNKNOWN_QUERY: &str = "the server does not know this request, which is too long or comes from another version of Tessera: restart the node";
const MAX_REPLY: usize = MAX_OUTCOMES * (2 * MAX_TAIL + 16) + 16;

#[derive(Debug, thiserror::Error)]
pub enum GuestError {
    #[error("lost the connection to the node's init: {0}")]
    Io(#[from] io::Error),
    #[error("the node's init did not answer within {} s", .0.as_secs())]
    Timeout(Duration),
    #[error("the node's init broke the protocol: restart the node")]
    Protocol,
    #[error("{0} bytes are too many to send to a node, which takes {MAX_REQUEST}")]
    TooLarge(usize),
    /// The agent lacks the request, and has done nothing. The caller may fall back on an older one.
    #[error("the node was booted by a version of Tessera that cannot do this: restart the node")]
    Unsupported,
    #[error("{0}")]
    Refused(String),
}

impl From<GuestError> for io::Error {
    fn from(error: GuestError) -> Self {
        Self::other(error)
    }
}

/// A node's accounts, host name and hosts entries. Making one takes time in proportion to the slice.
pub struct Configuration(Request);

impl Configuration {
    pub fn of(plan: &NodePlan) -> Self {
        let mut hosts = String::new();
        for entry in &plan.hosts {
            let _ = write!(hosts, "{}", entry.address);
            for (index, name) in entry.names.iter().enumerate() {
                hosts.push(if index == 0 { '\t' } else { ' ' });
                hosts.push_str(name);
            }
            hosts.push('\n');
        }
        let resolvers = RESOLVERS.iter().filter(|_| plan.egress);
        Self(Request::Configure {
            hostname: plan.hostname.clone(),
            hosts,
            resolvers: resolvers.map(|it| format!("nameserver {it}\n")).collect(),
            logins: plan.logins.iter().map(Login::to_string).collect(),
            environment: plan.environment.clone().into_iter().collect(),
        })
    }
}

/// Makes the accounts, host name and hosts entries. Success means that logins work.
///
/// Call it after each boot and whenever those change.
pub async fn configure(
    stream: impl Duplex,
    configuration: Configuration,
) -> Result<(), GuestError> {
    perform(stream, configuration.0).await.map(drop)
}

/// Raises and addresses a container's interfaces, and sets its routes.
pub async fn wire(stream: impl Duplex, network: Network) -> Result<(), GuestError> {
    perform(stream, Request::Wire { network }).await.map(drop)
}

/// Lets every account write to a container's new volumes.
pub async fn open_folders(stream: impl Duplex, mounts: &[Mount]) -> Result<(), GuestError> {
    let paths = mounts.iter().map(|mount| mount.path.clone()).collect();
    perform(stream, Request::OpenFolders { paths })
        .await
        .map(drop)
}

/// Sends SIGTERM to the node's processes, and waits up to `grace` for them to end.
pub async fn terminate(stream: impl Duplex, grace: Duration) -> Result<(), GuestError> {
    let seconds = grace.as_secs_f32().ceil() as u32;
    let mut stream = perform(stream, Request::Terminate { seconds }).await?;
    let hung_up = timeout(grace, stream.read(&mut [0])).await;
    Ok(hung_up.map_err(|_| GuestError::Timeout(grace))?.map(drop)?)
}

/// Stops or continues the node's processes.
pub async fn freeze(stream: impl Duplex, frozen: bool) -> Result<(), GuestError> {
    perform(stream, Request::Freeze { frozen }).await.map(drop)
}

/// Subscribes to the node's callbacks, in place of any earlier subscriber.
pub async fn subscribe<S: Duplex>(stream: S) -> Result<Subscription<S>, GuestError> {
    perform(stream, Request::Subscribe).await.map(Subscription)
}

/// Reads the query of a [`Callback::Query`], and replies with the result of `answer`.
pub async fn answer<A: Future<Output = Result<String, String>>>(
    mut client: impl Duplex,
    answer: impl FnOnce(Query) -> A,
) -> Result<(), GuestError> {
    let exchange = async {
        let result = match receive(&mut client, MAX_QUERY).await {
            Ok(query) => answer(query).await,
            Err(GuestError::Protocol) => Err(UNKNOWN_QUERY.to_owned()),
            Err(error) => return Err(error),
        };
        let answer = match result {
            Ok(text) => QueryReply::Text { text },
            Err(reason) => QueryReply::Refused { reason },
        };
        Ok(write(&mut client, &frame(&answer)).await?)
    };
    let exchanged = timeout(REPLY_TIMEOUT, exchange).await;
    exchanged.unwrap_or(Err(GuestError::Timeout(REPLY_TIMEOUT)))
}

/// Starts the plan's services, unless this boot already has, and returns without waiting for them.
pub async fn start_services(
    mut stream: impl Duplex,
    plan: &NodePlan,
) -> Result<Services, GuestError> {
    let step = |service| match service {
        StartupService::Install { url, path } => Step::Install { url, path },
        StartupService::Execute { shell, command } => Step::Execute { shell, command },
    };
    let login = plan.logins.first().cloned().unwrap_or_else(Login::root);
    let request = Request::StartServices {
        login: login.to_string(),
        steps: plan.services.iter().cloned().map(step).collect(),
    };
    Services::from_reply(call(&mut stream, request).await?)
}

/// The progress of this boot's start-up services.
pub async fn services(mut stream: impl Duplex) -> Result<Services, GuestError> {
    Services::from_reply(call(&mut stream, Request::Services).await?)
}

/// Starts a program. The connection closes when both halves have been dropped.
pub async fn session<S: Duplex>(
    stream: S,
    session: Session,
) -> Result<(SessionInput<S>, SessionOutput<S>), GuestError> {
    let stream = perform(stream, Request::Session { session }).await?;
    let (output, input) = tokio::io::split(stream);
    Ok((SessionInput(input), SessionOutput(output)))
}

/// Connects to a TCP port from inside the node. The stream then carries that connection.
pub async fn dial<S: Duplex>(stream: S, host: &str, port: u16) -> Result<S, GuestError> {
    let host = host.to_owned();
    perform(stream, Request::Dial { host, port }).await
}

/// Listens inside the node, with the login's rights, until the result is dropped.
pub async fn listen<S: Duplex>(
    mut stream: S,
    login: &Login,
    endpoint: Endpoint,
) -> Result<Listener<S>, GuestError> {
    let login = login.to_string();
    match call(&mut stream, Request::Listen { login, endpoint }).await? {
        Reply::Listening {
            listener,
            port,
            path,
        } => Ok(Listener {
            port,
            path: sanitize(&path),
            id: listener,
            stream,
        }),
        _ => Err(GuestError::Protocol),
    }
}

pub struct Services {
    pub running: bool,
    pub outcomes: Vec<Outcome>,
}

impl Services {
    /// The command that prints the same report inside a node, with longer logs.
    pub const COMMAND: &str = "/.tessera/bin/guest service-logs";

    /// Reads what [`Self::COMMAND`] prints.
    pub async fn read(mut printed: impl AsyncRead + Unpin) -> Result<Self, GuestError> {
        Self::from_reply(receive(&mut printed, 2 * MAX_REQUEST).await?)
    }

    fn from_reply(reply: Reply) -> Result<Self, GuestError> {
        let Reply::Services { running, outcomes } = reply else {
            return Err(GuestError::Protocol);
        };
        let sanitized = outcomes.iter().take(MAX_OUTCOMES).map(|outcome| Outcome {
            service: sanitize(&outcome.service),
            status: outcome.status,
            log_tail: Vec::from_iter(outcome.log_tail.lines().map(sanitize)).join("\n"),
        });
        let outcomes = sanitized.collect();
        Ok(Self { running, outcomes })
    }
}

/// The connection on which a node's agent reports callbacks.
pub struct Subscription<S = NodeStream>(S);

impl<S: Duplex> Subscription<S> {
    /// Waits for a callback. [`Self::accept`] must follow.
    pub async fn next(&mut self) -> Result<Callback, GuestError> {
        receive(&mut self.0, MAX_TAIL).await
    }

    /// Joins a new connection to the agent with the callback that was last reported.
    pub async fn accept(&mut self, stream: S) -> Result<S, GuestError> {
        let client = perform(stream, Request::AcceptCallback).await?;
        write(&mut self.0, &[0]).await?;
        Ok(client)
    }
}

pub struct SessionInput<S = NodeStream>(WriteHalf<S>);

impl<S: Duplex> SessionInput<S> {
    /// Waits while the program is not reading. Data is [`MAX_CHUNK`] bytes at most.
    pub async fn send(&mut self, input: &Input) -> Result<(), GuestError> {
        Ok(write(&mut self.0, &frame(input)).await?)
    }
}

pub struct SessionOutput<S = NodeStream>(ReadHalf<S>);

impl<S: Duplex> SessionOutput<S> {
    /// This method is not cancel safe.
    pub async fn next(&mut self) -> Result<Output, GuestError> {
        receive(&mut self.0, MAX_CHUNK + 16).await
    }
}

pub struct Listener<S = NodeStream> {
    /// Set for [`Endpoint::Tcp`].
    pub port: u16,
    /// Set for [`Endpoint::Agent`].
    pub path: String,
    id: u32,
    stream: S,
}

impl<S: Duplex> Listener<S> {
    /// Waits for a client and returns its address and port. [`Self::accept`] must follow.
    pub async fn next(&mut self) -> Result<(String, u16), GuestError> {
        match receive(&mut self.stream, MAX_TAIL).await? {
            Reply::Incoming { address, port } => Ok((sanitize(&address), port)),
            _ => Err(GuestError::Protocol),
        }
    }

    /// Joins a new connection to the agent with the client that was last reported.
    pub async fn accept(&self, stream: S) -> Result<S, GuestError> {
        perform(stream, Request::AcceptForwarded { listener: self.id }).await
    }
}

async fn perform<S: Duplex>(mut stream: S, request: Request) -> Result<S, GuestError> {
    match call(&mut stream, request).await? {
        Reply::Done => Ok(stream),
        _ => Err(GuestError::Protocol),
    }
}

/// Sends a request and reads its reply. Each carries its sender's capabilities.
async fn call(stream: &mut impl Duplex, request: Request) -> Result<Reply, GuestError> {
    let tag = request.tag();
    let request = Handshake {
        message: request,
        capabilities: Some(Capabilities::all::<Callback>()),
    };
    let bytes = frame(&(VERSION, request));
    if bytes.len() > MAX_REQUEST {
        return Err(GuestError::TooLarge(bytes.len()));
    }
    let exchange = async {
        write(stream, &bytes).await?;
        receive::<Handshake<Reply>>(stream, MAX_REPLY).await
    };
    let reply = timeout(REPLY_TIMEOUT, exchange).await;
    let reply = reply.map_err(|_| GuestError::Timeout(REPLY_TIMEOUT))??;
    let capabilities = reply.capabilities.unwrap_or(Capabilities::BASE_AGENT);
    match reply.message {
        _ if !capabilities.contains(tag) => Err(GuestError::Unsupported),
        Reply::Refused { reason } => Err(GuestError::Refused(sanitize(&reason))),
        reply => Ok(reply),
    }
}

/// Flushes too, because a stream other than a socket may buffer what is written.
async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

pub(super) async fn receive<T: Wire>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Result<T, GuestError> {
    let length = stream.read_u32().await? as usize;
    if length > limit {
        return Err(GuestError::Protocol);
    }
    let mut body = vec![0; length];
    stream.read_exact(&mut body).await?;
    decode(&body).ok_or(GuestError::Protocol)
}

/// Makes text one line of bounded length, without control characters.
fn sanitize(text: &str) -> String {
    let visible = |c: char| if c.is_control() { ' ' } else { c };
    text.chars().take(MAX_TAIL).map(visible).collect()
}

#[cfg(test)]
mod tests {
    use tokio::io::{BufStream, DuplexStream, duplex};

    use super::*;

    /// An in-memory connection whose agent has already accepted the request. The server's end
    /// buffers its writes.
    async fn accepted() -> (NodeStream, DuplexStream) {
        let (server, mut agent) = duplex(MAX_CHUNK);
        agent.write_all(&frame(&Reply::Done)).await.unwrap();
        (Box::new(BufStream::new(server)), agent)
    }

    async fn request(agent: &mut DuplexStream) -> Request {
        let (_version, request): (u8, Handshake<_>) = receive(agent, MAX_REQUEST).await.unwrap();
        request.message
    }

    #[tokio::test]
    async fn a_session_runs_over_any_stream_and_hangs_up_when_dropped() {
        let (server, mut agent) = accepted().await;
        let shell = Session {
            login: "alice".into(),
            program: Program::Shell,
            terminal: None,
            environment: vec![],
        };
        let (mut input, mut output) = session(server, shell.clone()).await.unwrap();
        assert_eq!(
            request(&mut agent).await,
            Request::Session { session: shell }
        );

        input.send(&Input::Eof).await.unwrap();
        assert_eq!(receive::<Input>(&mut agent, 16).await.unwrap(), Input::Eof);
        let exited = Output::Exited { status: 3 };
        agent.write_all(&frame(&exited)).await.unwrap();
        assert_eq!(output.next().await.unwrap(), exited);

        drop((input, output));
        assert_eq!(agent.read(&mut [0]).await.unwrap(), 0);
        assert!(agent.write_all(b"late").await.is_err());
    }

    #[tokio::test]
    async fn a_forwarded_connection_still_reads_after_a_half_close() {
        let (server, mut agent) = accepted().await;
        let mut connection = dial(server, "localhost", 80).await.unwrap();
        assert!(matches!(
            request(&mut agent).await,
            Request::Dial { port: 80, .. }
        ));

        connection.shutdown().await.unwrap();
        assert_eq!(agent.read(&mut [0]).await.unwrap(), 0);
        agent.write_all(b"!").await.unwrap();
        assert_eq!(connection.read_u8().await.unwrap(), b'!');
    }

    async fn answered_with(bytes: &[u8]) -> GuestError {
        let (ours, mut theirs) = duplex(MAX_CHUNK);
        theirs.write_all(bytes).await.unwrap();
        freeze(ours, true).await.unwrap_err()
    }

    #[tokio::test]
    async fn a_reply_that_is_too_long_unknown_or_out_of_place_is_a_protocol_error() {
        let misplaced = frame(&Reply::Services {
            running: false,
            outcomes: vec![],
        });
        for bytes in [&[0xff; 4][..], &[0, 0, 0, 1, 99], &misplaced] {
            assert!(matches!(answered_with(bytes).await, GuestError::Protocol));
        }
    }

    #[tokio::test]
    async fn an_agent_of_the_first_release_can_read_a_request_and_has_the_base_set() {
        let (server, mut agent) = accepted().await;
        freeze(server, true).await.unwrap();
        let mut sent = Vec::new();
        agent.read_to_end(&mut sent).await.unwrap();
        assert_eq!(sent[4..7], *b"\x01\x01\x01");
        assert_eq!(sent[7..], Capabilities::all::<Callback>().0.to_be_bytes());
    }

    #[tokio::test]
    async fn a_request_that_the_agent_lacks_is_unsupported_whatever_it_replies() {
        let lacking_freeze = Capabilities(Capabilities::BASE_AGENT.0 & !0b10);
        for message in [Reply::Done, Reply::Refused { reason: "?".into() }] {
            let capabilities = Some(lacking_freeze);
            let error = answered_with(&frame(&Handshake {
                message,
                capabilities,
            }))
            .await;
            assert!(matches!(error, GuestError::Unsupported), "{error}");
            assert!(error.to_string().ends_with("restart the node"));
        }
    }

    #[tokio::test]
    async fn a_query_of_another_version_is_refused_with_the_fix() {
        // The first has an unknown tag, and the second is `ServicesChanged` with a new field.
        for query in [(99u8, 0u8), (1, 7)] {
            let (server, mut program) = duplex(MAX_CHUNK);
            program.write_all(&frame(&query)).await.unwrap();
            answer(server, async |_| Ok("done".into())).await.unwrap();
            let reply: QueryReply = receive(&mut program, MAX_TAIL).await.unwrap();
            assert_eq!(
                reply,
                QueryReply::Refused {
                    reason: UNKNOWN_QUERY.into()
                }
            );
        }
    }

    #[tokio::test]
    async fn a_refusal_cannot_forge_a_log_line() {
        let reason = "no\n\x1b[2Jyes".to_owned();
        let error = answered_with(&frame(&Reply::Refused { reason })).await;
        assert_eq!(error.to_string(), "no  [2Jyes");
    }
}
