//! Reads a request from the server, and passes it to its handler.

use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use tessera_guest::capabilities::{Capabilities, Handshake};
use tessera_guest::protocol::{Reply, Request, VERSION};

use super::callbacks::WorkerHandle;
use super::processes::ProcessScope;
use crate::channel::{receive, reply, version_mismatch};
use crate::{accounts, configure, container, forward, network, services, session};

/// Returns the request, and the capabilities of the server.
pub fn read_request(server: &UnixStream) -> io::Result<(Request, Capabilities)> {
    let (
        VERSION,
        Handshake {
            message,
            capabilities,
        },
    ) = receive(server)?
    else {
        return Err(version_mismatch());
    };
    Ok((message, capabilities.unwrap_or(Capabilities::BASE_SERVER)))
}

/// Sends the handler's error as a refusal. A handler may fail only before it has replied.
pub fn refuse_on_error(server: &UnixStream, handler: impl FnOnce() -> io::Result<()>) {
    if let Err(error) = handler() {
        let reason = error.to_string();
        let _ = reply(server, Reply::Refused { reason });
    }
}

/// `callbacks` is `None` when the agent serves the request itself.
pub fn serve(
    server: &UnixStream,
    (request, capabilities): (Request, Capabilities),
    processes: ProcessScope,
    callbacks: Option<WorkerHandle>,
) -> io::Result<()> {
    let done = |()| reply(server, Reply::Done);
    // Other workers drop the handle here, or they would hold a pending callback's connection open.
    let is_for_callbacks = matches!(request, Request::Subscribe | Request::AcceptCallback);
    let callbacks = callbacks.filter(|_| is_for_callbacks);
    let callbacks = callbacks.ok_or(io::ErrorKind::InvalidInput);
    match request {
        Request::Subscribe => callbacks?.subscribe(server, capabilities),
        Request::AcceptCallback => callbacks?.accept(server),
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
            done(()).map(|()| processes.terminate(Duration::from_secs(seconds.into())))
        }
        Request::Freeze { frozen } => processes.freeze(frozen).and_then(done),
        Request::OpenFolders { paths } => container::open_folders(&paths).and_then(done),
        Request::Wire { network } => network::apply(&network).and_then(done),
        Request::StartServices { login, steps } => services::start(server, &login, steps),
        Request::Services => services::report(server),
        Request::Session { session } => session::serve(server, &session),
        Request::Dial { host, port } => forward::dial(server, &host, port),
        Request::Listen { login, endpoint } => forward::listen(server, &login, &endpoint),
        Request::AcceptForwarded { listener } => forward::accept(server, listener),
    }
}

/// Serves a request after `fork` has failed with `cause`. Only `Freeze` works then, because a node
/// that has used up its processes is the one that most needs freezing.
pub fn serve_without_worker(
    server: &UnixStream,
    request: (Request, Capabilities),
    processes: ProcessScope,
    cause: &io::Error,
) -> io::Result<()> {
    match request.0 {
        Request::Freeze { .. } => serve(server, request, processes, None),
        _ => Err(io::Error::other(format!(
            "the node has run out of processes or memory ({cause}): restart it"
        ))),
    }
}
