//! A switch's only process: this same binary, in an unprivileged instance.
//!
//! It keeps a fabric in the instance's network namespace, and runs the relay as a thread. It
//! listens on the same socket as a node's agent, so the server reaches both in the same way.

mod probe;
mod state;
mod tunnel;

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use futures_util::StreamExt;
use parking_lot::Mutex;
use rustix::mount::{MountFlags, mount};
use serde::Serialize;
use tessera_guest::protocol::AGENT_SOCKET;
use tessera_model::ids::SliverId;
use tessera_network::fabric::netlink::Netlink;
use tessera_network::fabric::{
    FILTERING_CHECK_INTERVAL, Fabric, PortDevice, RelayClient, disable_filtering, prepare_namespace,
};
use tessera_network::packet::{AsyncPacketSocket, FRAME_BUFFER, PacketSocket};
use tessera_network::{egress, pcap, relay};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use self::probe::Responder;
use self::state::SwitchState;
use super::frames;
use super::protocol::{ProbeReport, SwitchRequest, own_capabilities};

/// The first argument of a switch.
pub const FLAG: &str = "--lxd-driver-switch";

/// A port whose node has taken its own end down never gets carrier.
const CARRIER_TIMEOUT: Duration = Duration::from_secs(2);

type Client = BufReader<UnixStream>;

struct SwitchServer {
    fabric: Arc<Fabric>,
    state: Mutex<SwitchState>,
}

/// Runs as a switch, if this process was started as one.
pub fn reenter() -> Option<ExitCode> {
    (std::env::args_os().nth(1)? == FLAG).then(|| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let ran = runtime
            .enable_all()
            .build()
            .and_then(|it| it.block_on(run()));
        // The engine keeps this in the instance's console log.
        ran.inspect_err(|error| eprintln!("cannot run the switch: {error}"))
            .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
    })
}

async fn run() -> io::Result<()> {
    let listener = listen()?;
    prepare_namespace()?;
    let fabric = Arc::new(Fabric::new([Netlink::socket()?, Netlink::socket()?])?);
    let relay = RelayClient::adopt(
        Path::new("/run"),
        Arc::clone(&fabric),
        Box::new(start_relay),
    )?;
    let switch = Arc::new(SwitchServer {
        state: Mutex::new(SwitchState::new(Arc::clone(&fabric), relay)?),
        fabric,
    });

    tokio::spawn(async {
        loop {
            tokio::time::sleep(FILTERING_CHECK_INTERVAL).await;
            disable_filtering().ok();
        }
    });
    loop {
        let (client, _) = listener.accept().await?;
        tokio::spawn(Arc::clone(&switch).handle(BufReader::new(client)));
    }
}

/// The socket is renamed into place once it listens, because the multiplexer connects as soon as it
/// exists.
fn listen() -> io::Result<UnixListener> {
    mount("run", "/run", "tmpfs", MountFlags::empty(), c"mode=755")?;
    let draft = format!("{AGENT_SOCKET}.new");
    let listener = UnixListener::bind(&draft)?;
    fs::rename(draft, AGENT_SOCKET).map(|()| listener)
}

fn start_relay(listener: OwnedFd) -> io::Result<()> {
    let thread = std::thread::Builder::new();
    thread.spawn(|| relay::run(listener.into())).map(drop)
}

impl SwitchServer {
    async fn handle(self: Arc<Self>, mut client: Client) -> io::Result<()> {
        let (client, mut line) = (&mut client, String::new());
        client.read_line(&mut line).await?;
        let request = match own_capabilities().decode(&line) {
            Ok(request) => request,
            Err(error) => return reply::<()>(client, Err(error)).await,
        };
        match request {
            SwitchRequest::Capabilities => reply(client, Ok(own_capabilities())).await,
            SwitchRequest::ListPorts(ports) => {
                reply(client, self.work(move |it| it.list_ports(&ports)).await).await
            }
            SwitchRequest::ConfigurePorts(configs) => {
                let enabled = self.work(|it| it.configure(configs)).await;
                self.await_carrier(enabled.as_deref().unwrap_or_default())
                    .await;
                reply(client, enabled.map(drop)).await
            }
            SwitchRequest::EnableUplink(port) => {
                reply(client, self.work(move |it| it.enable_uplink(port)).await).await
            }
            SwitchRequest::DisablePorts(ports) => {
                reply(client, self.work(|it| it.disable(ports)).await).await
            }
            SwitchRequest::RemovePorts(ports) => {
                reply(client, self.work(|it| it.remove(ports)).await).await
            }
            SwitchRequest::ChangeLink(link) => {
                reply(client, self.work(move |it| it.change(&link)).await).await
            }
            SwitchRequest::Capture(link) => self.capture(link, client).await,
            SwitchRequest::Uplinks => forward_uplinks(client).await,
            SwitchRequest::AnswerProbes(name) => self.answer_probes(&name, client).await,
            SwitchRequest::Probe(names) => reply(client, self.probe(&names).await).await,
        }
    }

    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut SwitchState) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let switch = Arc::clone(self);
        spawn_blocking(move || work(&mut switch.state.lock())).await?
    }

    /// The kernel acts on a new carrier up to a second late, and drops frames until it has.
    async fn await_carrier(&self, ports: &[SliverId]) {
        let is_pending =
            |name: &str| matches!(self.fabric.device(name), Ok(Some(it)) if !it.operational);
        let names = Vec::from_iter(
            ports
                .iter()
                .flat_map(|&id| PortDevice::ALL.map(|part| part.of(id))),
        );
        let operational = async {
            for name in &names {
                while is_pending(name) {
                    sleep(Duration::from_millis(5)).await;
                }
            }
        };
        timeout(CARRIER_TIMEOUT, operational).await.ok();
    }

    async fn probe(self: &Arc<Self>, names: &BTreeSet<String>) -> io::Result<ProbeReport> {
        probe::send(self.work(|it| it.underlay()).await?, names).await
    }

    /// Answers probes until the server closes the connection.
    async fn answer_probes(self: &Arc<Self>, name: &str, client: &mut Client) -> io::Result<()> {
        let underlay = self.work(|it| it.underlay()).await;
        let responder = match underlay.and_then(Responder::bind) {
            Ok(responder) => responder,
            Err(error) => return reply::<()>(client, Err(error)).await,
        };
        reply(client, Ok(())).await?;
        tokio::select! {
            ended = responder.run(name) => ended,
            _ = client.read_u8() => Ok(()),
        }
    }

    /// Streams a link's frames until the server closes the connection.
    async fn capture(self: &Arc<Self>, link: SliverId, client: &mut Client) -> io::Result<()> {
        let socket = Arc::new(PacketSocket::on_chosen_devices(PacketSocket::open()?)?);
        let mut parts = pcap::stream(socket.try_clone()?)?;
        let filtered = Arc::clone(&socket);
        reply(
            client,
            self.work(move |it| it.capture(link, &filtered)).await,
        )
        .await?;
        loop {
            tokio::select! {
                Some(part) = parts.next() => client.write_all(&part).await?,
                _ = client.read_u8() => return Ok(()),
            }
        }
    }
}

async fn forward_uplinks(client: &mut Client) -> io::Result<()> {
    let uplinks = PacketSocket::for_ipv4_to(PacketSocket::open()?, egress::MAC)?.listen()?;
    reply(client, Ok(())).await?;
    let (mut from_server, mut to_server) = tokio::io::split(client);
    let outward = async {
        let mut buffer = Box::new([0; FRAME_BUFFER]);
        loop {
            if let Ok(frame) = next_frame(&uplinks, &mut buffer).await {
                to_server.write_all(&frame).await?;
            }
        }
    };
    let inward = async {
        let mut buffer = Box::new([0; FRAME_BUFFER]);
        loop {
            let (device, frame) = frames::read(&mut from_server, &mut buffer).await?;
            uplinks.socket().send(device, frame).ok();
        }
    };
    tokio::select! {
        ended = outward => ended,
        ended = inward => ended,
    }
}

async fn next_frame(
    uplinks: &AsyncPacketSocket,
    buffer: &mut [u8; FRAME_BUFFER],
) -> io::Result<Vec<u8>> {
    let receive = |socket: &PacketSocket| {
        let frame = socket.receive(buffer)?;
        Ok(frames::encode(frame.device, frame.bytes))
    };
    uplinks.when_readable(receive).await
}

async fn reply<T: Serialize>(client: &mut Client, outcome: io::Result<T>) -> io::Result<()> {
    let line = serde_json::to_string(&outcome.map_err(|error| error.to_string()))? + "\n";
    client.write_all(line.as_bytes()).await
}
