//! PID 1: it accepts connections and forks a worker for each, and announces the node's callers.
//!
//! So it sleeps when idle, does not grow as it runs, and no request can crash it. Ignoring
//! `SIGCHLD` has the kernel reap workers and orphans alike.
//!
//! The two requests of every boot get no worker, as those would be a fifth of its cost: the first
//! configuration, when nothing else runs yet, and the server's line.

use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{self, ExitCode};
use std::time::Duration;
use std::{fs, thread};

use tessera_guest::protocol::{MAX_REQUEST, Reply, Request, VERSION};
use tessera_guest::wire::Wire;

use crate::channel::{read_frame, send};
use crate::switchboard::{Extension, Switchboard};
use crate::sys::{self, READABLE, watch};
use crate::{
    Context, STATE, accounts, configure, container, forward, network, onegate, services, session,
    sudo,
};

/// How long init pauses when the node is too short of resources to accept a connection.
const PAUSE: Duration = Duration::from_millis(50);
/// How long init waits for a request, in milliseconds, before it leaves that to a worker.
const PROMPTLY: i32 = 20;

pub fn run() -> io::Result<ExitCode> {
    run_on(|| sys::inherited_listener().cannot("take the listening socket"))
}

/// `listen` gives the socket on which the server calls.
pub fn run_on(listen: fn() -> io::Result<UnixListener>) -> io::Result<ExitCode> {
    if process::id() != 1 {
        return Err(io::Error::other("only a node's first process can be init"));
    }
    let server = listen()?;
    sys::ignore(sys::SIGCHLD, true);
    sys::umask(0o022);
    // An image may hold the state of the node that it was saved from.
    let _ = fs::remove_dir_all(STATE);
    fs::create_dir_all(STATE).cannot(format_args!("make {STATE}"))?;
    let sudoers = sudo::listen()?;
    let mut switchboard = Switchboard::open()?;
    let mut is_new = true;
    loop {
        let Ok((stream, from_server)) = accept(&server, &sudoers, &mut switchboard) else {
            thread::sleep(PAUSE);
            continue;
        };
        let is_prompt = from_server && sys::is_readable_within(&stream, PROMPTLY);
        let early = is_prompt.then(|| read_request(&stream));
        let early = match (early, std::mem::take(&mut is_new)) {
            (Some(Ok(Request::Attend)), _) => {
                let _ = switchboard.connect(stream);
                continue;
            }
            (Some(Ok(request @ Request::Configure { .. })), true) => {
                answer(&stream, |stream| serve(stream, request, None));
                continue;
            }
            (early, _) => early,
        };
        let request = |stream: &UnixStream| early.unwrap_or_else(|| read_request(stream));
        match sys::fork() {
            Ok(false) => {}
            Ok(true) => {
                drop((server, sudoers));
                let extension = switchboard.into_extension();
                become_worker();
                if from_server {
                    answer(&stream, |s| serve(s, request(s)?, Some(extension)));
                } else {
                    drop(extension);
                    sudo::serve(&stream, Ok(()));
                }
                return Ok(ExitCode::SUCCESS);
            }
            Err(error) if from_server => answer(&stream, |stream| {
                stream.set_read_timeout(Some(Duration::from_secs(1)))?;
                serve_without_worker(stream, &request(stream)?, &error)
            }),
            Err(error) => sudo::serve(&stream, Err(error)),
        }
    }
}

/// Waits for a connection, and says whether it is the server's, which goes first.
fn accept(
    server: &UnixListener,
    sudoers: &UnixListener,
    switchboard: &mut Switchboard,
) -> io::Result<(UnixStream, bool)> {
    loop {
        let [a, b, c, d] = switchboard.watches();
        let [called, sudo, events @ ..] = sys::poll([
            watch(server, READABLE),
            watch(sudoers, READABLE),
            a,
            b,
            c,
            d,
        ])?;
        let handled = switchboard.handle(events);
        if called != 0 || sudo != 0 {
            let listener = if called != 0 { server } else { sudoers };
            return Ok((listener.accept()?.0, called != 0));
        }
        handled?;
    }
}

fn become_worker() {
    sys::ignore(sys::SIGCHLD, false);
    // When memory runs out, the kernel is to pick anything before init.
    let _ = fs::write("/proc/self/oom_score_adj", "500");
}

/// A handler returns an error only before it has replied.
fn answer(stream: &UnixStream, handler: impl FnOnce(&UnixStream) -> io::Result<()>) {
    if let Err(error) = handler(stream) {
        let reason = error.to_string();
        let _ = send(stream, &Reply::Refused { reason });
    }
}

fn serve(stream: &UnixStream, request: Request, extension: Option<Extension>) -> io::Result<()> {
    let done = |()| send(stream, &Reply::Done);
    // Any other worker lets go of it here, or it would hold a stranger's connection open.
    let extension = extension.filter(|_| matches!(request, Request::Attend | Request::Answer));
    let extension = extension.ok_or(io::ErrorKind::InvalidInput);
    match request {
        Request::Attend => extension?.attend(stream),
        Request::Answer => extension?.answer(stream),
        Request::Configure {
            hostname,
            hosts,
            resolvers,
            logins,
            environment,
        } => {
            accounts::set_environment(&environment)?;
            configure::apply(&hostname, &hosts, &resolvers, &logins).and_then(done)
        }
        Request::Terminate { seconds } => {
            done(()).map(|()| onegate::terminate(Duration::from_secs(seconds.into())))
        }
        Request::Freeze { frozen } => freeze(stream, frozen),
        Request::OpenFolders { paths } => container::open_folders(&paths).and_then(done),
        Request::Wire { network } => network::apply(&network).and_then(done),
        Request::StartServices { login, steps } => services::start(stream, &login, steps),
        Request::Services => services::report(stream),
        Request::Session { session } => session::serve(stream, &session),
        Request::Dial { host, port } => forward::dial(stream, &host, port),
        Request::Listen { login, endpoint } => forward::listen(stream, &login, &endpoint),
        Request::Claim { listener } => forward::claim(stream, listener),
    }
}

/// A node that has used up its processes is the one that most needs freezing.
fn serve_without_worker(
    stream: &UnixStream,
    request: &Request,
    cause: &io::Error,
) -> io::Result<()> {
    match *request {
        Request::Freeze { frozen } => freeze(stream, frozen),
        _ => Err(io::Error::other(format!(
            "the node has run out of processes or memory ({cause}): restart it"
        ))),
    }
}

fn read_request(stream: &UnixStream) -> io::Result<Request> {
    let body = read_frame(stream, MAX_REQUEST)?;
    let request = body.strip_prefix(&[VERSION]);
    request
        .and_then(|mut request| Request::take(&mut request))
        .ok_or_else(|| {
            io::Error::other("another version of Tessera booted this node: restart the node")
        })
}

fn freeze(stream: &UnixStream, frozen: bool) -> io::Result<()> {
    // This fails only when there is no other process.
    let _ = sys::kill(-1, if frozen { sys::SIGSTOP } else { sys::SIGCONT });
    send(stream, &Reply::Done)
}
