//! Egress for one member's nodes. Their frames come from the switch to a NAT in the server.
//!
//! So nodes leave from the server's address under the server's rules, as on the local driver, and
//! a member needs no route out and no firewall.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tessera_network::egress::{FrameSink, Nat};
use tessera_network::packet::FRAME_BUFFER;
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::frames;
use super::protocol::SwitchRequest;
use super::switch_client::{Connection, SwitchClient};
use crate::error::Result;

/// How many frames may wait for the switch. Further frames are dropped.
const BACKLOG: usize = 256;
const RECONNECT_DELAY: Duration = Duration::from_secs(1);

pub struct Uplinks {
    pub nat: Arc<Nat>,
    _task: AbortOnDropHandle<()>,
}

struct ToSwitch(mpsc::Sender<Vec<u8>>);

impl Uplinks {
    pub async fn start(switch: Arc<SwitchClient>) -> Result<Self> {
        let ((), first) = switch.open_stream(SwitchRequest::Uplinks).await?;
        let (inbox, mut inward) = mpsc::channel(BACKLOG);
        let policy = switch.project.settings.egress.clone();
        let nat = Arc::new(Nat::with_sink(Arc::new(ToSwitch(inbox)), policy));
        let served = Arc::clone(&nat);
        let task = tokio::spawn(async move {
            let mut connection = first;
            loop {
                let ended = forward(connection, &served, &mut inward).await;
                debug!(
                    member = switch.member,
                    ?ended,
                    "egress lost its way to a switch"
                );
                connection = reconnect(&switch).await;
            }
        });
        Ok(Self {
            nat,
            _task: AbortOnDropHandle::new(task),
        })
    }
}

impl FrameSink for ToSwitch {
    fn send(&self, device: u32, frame: &[u8]) {
        self.0.try_send(frames::encode(device, frame)).ok();
    }
}

async fn forward(
    connection: Connection,
    nat: &Nat,
    inward: &mut mpsc::Receiver<Vec<u8>>,
) -> io::Result<()> {
    let (mut from_switch, mut to_switch) = tokio::io::split(connection);
    let outward = async {
        let mut buffer = Box::new([0; FRAME_BUFFER]);
        loop {
            let (device, frame) = frames::read(&mut from_switch, &mut buffer).await?;
            nat.receive(device, frame);
        }
    };
    let inward = async {
        while let Some(frame) = inward.recv().await {
            to_switch.write_all(&frame).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = outward => ended,
        ended = inward => ended,
    }
}

async fn reconnect(switch: &SwitchClient) -> Connection {
    loop {
        sleep(RECONNECT_DELAY).await;
        let connect = switch.open_stream(SwitchRequest::Uplinks);
        if let Ok(((), connection)) = switch.project.while_online(&switch.member, connect).await {
            return connection;
        }
    }
}
