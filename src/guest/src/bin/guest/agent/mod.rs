//! The agent, which serves the server's requests and `sudo`'s, and reports the node's callbacks.
//!
//! It forks a worker for each connection. So it sleeps when idle, does not grow as it runs, and no
//! request can crash it. It runs either inside [`init`](crate::init) or, as `guest agent`, beside
//! another init. It waits for no child, so it does not depend on receiving `SIGCHLD`.
//!
//! The requests of every boot get no worker, because forking for them would be a fifth of the
//! boot's cost: the first `Wire` and `Configure`, when nothing else runs yet, and `Subscribe`.

mod callbacks;
mod dispatch;
mod processes;

use std::os::unix::net::{UnixListener, UnixStream};
use std::process::ExitCode;
use std::time::Duration;
use std::{fs, io, mem, thread};

use tessera_guest::protocol::{AGENT_SOCKET, Request};

use self::callbacks::CallbackListener;
use self::dispatch::{read_request, refuse_on_error};
pub use self::processes::ProcessScope;
use crate::sys::{self, READABLE, Signals, watch};
use crate::{Context, STATE, socket, sudo};

/// How long the agent pauses when the node is too short of resources to accept a connection.
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// How long the agent waits for a request before it leaves the reading to a worker.
const EARLY_READ_TIMEOUT_MS: i32 = 20;
/// How long the node's processes have to end when the host shuts down.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);

pub struct Agent {
    processes: ProcessScope,
    /// SIGTERM, if the agent is the node's init.
    shutdown: Option<Signals>,
    sudo: UnixListener,
    callbacks: CallbackListener,
}

enum Event {
    Server(UnixStream),
    Sudo(UnixStream),
    Shutdown,
}

/// `guest agent`: runs the agent as an ordinary process. It keeps the state of this boot, so the
/// node's init may restart it without the start-up services running again.
pub fn run() -> io::Result<ExitCode> {
    sys::reap_children_automatically();
    Agent::new(ProcessScope::descendants()?)?.serve(listen_for_server()?)
}

/// Creates [`AGENT_SOCKET`], for a runtime that cannot pass a listening socket into the node.
pub fn listen_for_server() -> io::Result<UnixListener> {
    // The socket gets its name only once it listens, because the multiplexer waits for that name.
    let temporary = format!("{AGENT_SOCKET}.new");
    let listener = socket::listen(&temporary, 0o600)?;
    fs::rename(temporary, AGENT_SOCKET).cannot(format_args!("listen on {AGENT_SOCKET}"))?;
    Ok(listener)
}

impl Agent {
    /// Opens the sockets that the node's programs use. Fails if the node already has an agent.
    ///
    /// The caller must have called [`sys::reap_children_automatically`].
    pub fn new(processes: ProcessScope) -> io::Result<Self> {
        sys::umask(0o022);
        fs::create_dir_all(STATE).cannot(format_args!("make {STATE}"))?;
        let is_init = matches!(processes, ProcessScope::Namespace);
        let shutdown = is_init.then(|| Signals::catch(&[sys::SIGTERM]));
        Ok(Self {
            processes,
            shutdown: shutdown.transpose().cannot("watch for SIGTERM")?,
            sudo: sudo::listen()?,
            callbacks: CallbackListener::open()?,
        })
    }

    /// Serves connections until the host shuts down. It also returns in a worker that has finished.
    pub fn serve(mut self, server: UnixListener) -> io::Result<ExitCode> {
        let (processes, mut is_booting) = (self.processes, true);
        loop {
            let Ok(event) = self.next_event(&server) else {
                thread::sleep(RETRY_DELAY);
                continue;
            };
            let was_booting = mem::take(&mut is_booting);
            let stream = match event {
                // The host has signalled the node's other processes too. A second SIGTERM would
                // make some of them skip their clean-up.
                Event::Shutdown => {
                    processes.await_exit(SHUTDOWN_GRACE);
                    return Ok(ExitCode::SUCCESS);
                }
                Event::Server(stream) => stream,
                Event::Sudo(client) => match fork_worker() {
                    Ok(false) => continue,
                    Ok(true) => {
                        drop((self, server));
                        sudo::serve(&client);
                        return Ok(ExitCode::SUCCESS);
                    }
                    Err(error) => {
                        sudo::refuse(&client, &error);
                        continue;
                    }
                },
            };
            let is_ready = sys::is_readable_within(&stream, EARLY_READ_TIMEOUT_MS);
            let early = match is_ready.then(|| read_request(&stream)) {
                Some(Ok((Request::Subscribe, capabilities))) => {
                    let _ = self.callbacks.subscribe(stream, capabilities);
                    continue;
                }
                Some(Ok(request @ (Request::Wire { .. } | Request::Configure { .. }, _)))
                    if was_booting =>
                {
                    is_booting = matches!(request.0, Request::Wire { .. });
                    refuse_on_error(&stream, || {
                        dispatch::serve(&stream, request, processes, None)
                    });
                    continue;
                }
                // Two workers that froze the node at once would stop each other.
                Some(Ok(request @ (Request::Freeze { .. }, _))) => {
                    refuse_on_error(&stream, || {
                        dispatch::serve(&stream, request, processes, None)
                    });
                    continue;
                }
                early => early,
            };
            let request = || early.unwrap_or_else(|| read_request(&stream));
            match fork_worker() {
                Ok(false) => {}
                Ok(true) => {
                    drop((server, self.sudo, self.shutdown));
                    let callbacks = Some(self.callbacks.into_worker_handle());
                    refuse_on_error(&stream, || {
                        dispatch::serve(&stream, request()?, processes, callbacks)
                    });
                    return Ok(ExitCode::SUCCESS);
                }
                Err(error) => refuse_on_error(&stream, || {
                    stream.set_read_timeout(Some(Duration::from_secs(1)))?;
                    dispatch::serve_without_worker(&stream, request()?, processes, &error)
                }),
            }
        }
    }

    /// Waits for an event, and reports callbacks meanwhile. The server goes before `sudo`.
    fn next_event(&mut self, server: &UnixListener) -> io::Result<Event> {
        loop {
            let [a, b, c, d] = self.callbacks.watches();
            let watches = [
                self.shutdown.as_ref().and_then(|it| watch(it, READABLE)),
                watch(server, READABLE),
                watch(&self.sudo, READABLE),
                a,
                b,
                c,
                d,
            ];
            let [signalled, from_server, from_sudo, events @ ..] = sys::poll(watches)?;
            // Only the host can end the node so, and none of its own processes.
            if let Some(signals) = self.shutdown.as_ref().filter(|_| signalled != 0)
                && signals.take_with_origin()? == (sys::SIGTERM, true)
            {
                return Ok(Event::Shutdown);
            }
            let handled = self.callbacks.handle(events);
            if from_server != 0 {
                return Ok(Event::Server(server.accept()?.0));
            }
            if from_sudo != 0 {
                return Ok(Event::Sudo(self.sudo.accept()?.0));
            }
            handled?;
        }
    }
}

/// Returns true in the worker.
fn fork_worker() -> io::Result<bool> {
    let is_worker = sys::fork()?;
    if is_worker {
        // A worker waits for its own children.
        sys::ignore(sys::SIGCHLD, false);
        let _ = sys::unblock_signals();
        // When memory runs out, the kernel should kill any other process before the agent.
        let _ = fs::write("/proc/self/oom_score_adj", "500");
    }
    Ok(is_worker)
}
