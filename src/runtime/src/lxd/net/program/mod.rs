//! A switch's first and only process: this same binary, in an instance with no privilege.
//!
//! It keeps a fabric in the instance's network namespace, and runs the relay as a thread. It takes
//! orders on the socket that a node's init would, so the server reaches both by the same door.

mod patchbay;
mod tunnel;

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
use tessera_guest::protocol::DOOR;
use tessera_model::ids::SliverId;
use tessera_network::fabric::netlink::Netlink;
use tessera_network::fabric::{Fabric, Part, Relay, prepare_namespace};
use tessera_network::packet::{BUFFER, Listening, PacketSocket};
use tessera_network::{egress, pcap, relay};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use self::patchbay::Patchbay;
use super::frames;
use super::orders::{Order, own_capabilities};

/// The first argument of a switch.
pub const MARK: &str = "--lxd-driver-switch";

/// A port whose node has taken its own end down never gets carrier.
const CARRIER_WITHIN: Duration = Duration::from_secs(2);

type Caller = BufReader<UnixStream>;

struct Switch {
    fabric: Arc<Fabric>,
    patchbay: Mutex<Patchbay>,
}

/// Runs as a switch, if this process was started as one.
pub fn reenter() -> Option<ExitCode> {
    (std::env::args_os().nth(1)? == MARK).then(|| {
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
    let relay = Relay::adopt(
        Path::new("/run"),
        Arc::clone(&fabric),
        Box::new(start_relay),
    )?;
    let switch = Arc::new(Switch {
        patchbay: Mutex::new(Patchbay::new(Arc::clone(&fabric), relay)?),
        fabric,
    });
    loop {
        let (caller, _) = listener.accept().await?;
        tokio::spawn(Arc::clone(&switch).obey(BufReader::new(caller)));
    }
}

/// The socket has its name only once it listens, as the server's trunk waits for that.
fn listen() -> io::Result<UnixListener> {
    mount("run", "/run", "tmpfs", MountFlags::empty(), c"mode=755")?;
    let draft = format!("{DOOR}.new");
    let listener = UnixListener::bind(&draft)?;
    fs::rename(draft, DOOR).map(|()| listener)
}

fn start_relay(listener: OwnedFd) -> io::Result<()> {
    let thread = std::thread::Builder::new();
    thread.spawn(|| relay::run(listener.into())).map(drop)
}

impl Switch {
    async fn obey(self: Arc<Self>, mut caller: Caller) -> io::Result<()> {
        let (caller, mut line) = (&mut caller, String::new());
        caller.read_line(&mut line).await?;
        let order = match own_capabilities().decode(&line) {
            Ok(order) => order,
            Err(error) => return answer::<()>(caller, Err(error)).await,
        };
        match order {
            Order::Capabilities => answer(caller, Ok(own_capabilities())).await,
            Order::Survey(ports) => {
                answer(caller, self.work(move |it| it.survey(&ports)).await).await
            }
            Order::Join(joints) => {
                let raised = self.work(|it| it.join(joints)).await;
                self.await_carrier(raised.as_deref().unwrap_or_default())
                    .await;
                answer(caller, raised.map(drop)).await
            }
            Order::Raise(port) => answer(caller, self.work(move |it| it.raise(port)).await).await,
            Order::Cut(ports) => answer(caller, self.work(|it| it.cut(ports)).await).await,
            Order::Remove(ports) => answer(caller, self.work(|it| it.remove(ports)).await).await,
            Order::Change(link) => {
                answer(caller, self.work(move |it| it.change(&link)).await).await
            }
            Order::Tap(link) => self.tap(link, caller).await,
            Order::Uplinks => carry_uplinks(caller).await,
        }
    }

    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Patchbay) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let switch = Arc::clone(self);
        spawn_blocking(move || work(&mut switch.patchbay.lock())).await?
    }

    /// The kernel acts on a new carrier up to a second late, and drops frames until it has.
    async fn await_carrier(&self, ports: &[SliverId]) {
        let is_pending =
            |name: &str| matches!(self.fabric.device(name), Ok(Some(it)) if !it.operational);
        let names = Vec::from_iter(
            ports
                .iter()
                .flat_map(|&id| Part::ALL.map(|part| part.of(id))),
        );
        let settled = async {
            for name in &names {
                while is_pending(name) {
                    sleep(Duration::from_millis(5)).await;
                }
            }
        };
        timeout(CARRIER_WITHIN, settled).await.ok();
    }

    /// Goes on until the server hangs up.
    async fn tap(self: &Arc<Self>, link: SliverId, caller: &mut Caller) -> io::Result<()> {
        let socket = Arc::new(PacketSocket::on_chosen_devices(PacketSocket::open()?)?);
        let mut parts = pcap::stream(socket.try_clone()?)?;
        let aimed = Arc::clone(&socket);
        answer(caller, self.work(move |it| it.tap(link, &aimed)).await).await?;
        loop {
            tokio::select! {
                Some(part) = parts.next() => caller.write_all(&part).await?,
                _ = caller.read_u8() => return Ok(()),
            }
        }
    }
}

async fn carry_uplinks(caller: &mut Caller) -> io::Result<()> {
    let wire = PacketSocket::for_ipv4_to(PacketSocket::open()?, egress::MAC)?.listen()?;
    answer(caller, Ok(())).await?;
    let (mut from_server, mut to_server) = tokio::io::split(caller);
    let outward = async {
        let mut buffer = Box::new([0; BUFFER]);
        loop {
            if let Ok(frame) = next_frame(&wire, &mut buffer).await {
                to_server.write_all(&frame).await?;
            }
        }
    };
    let inward = async {
        let mut buffer = Box::new([0; BUFFER]);
        loop {
            let (device, frame) = frames::read(&mut from_server, &mut buffer).await?;
            wire.socket().send(device, frame).ok();
        }
    };
    tokio::select! {
        ended = outward => ended,
        ended = inward => ended,
    }
}

async fn next_frame(wire: &Listening, buffer: &mut [u8; BUFFER]) -> io::Result<Vec<u8>> {
    let receive = |socket: &PacketSocket| {
        let frame = socket.receive(buffer)?;
        Ok(frames::encode(frame.device, frame.bytes))
    };
    wire.when_readable(receive).await
}

async fn answer<T: Serialize>(caller: &mut Caller, outcome: io::Result<T>) -> io::Result<()> {
    let line = serde_json::to_string(&outcome.map_err(|error| error.to_string()))? + "\n";
    caller.write_all(line.as_bytes()).await
}
