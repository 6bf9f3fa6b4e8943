//! Egress for one member's nodes. Their frames come from the switch to a NAT in the server.
//!
//! So nodes leave from the server's address under the server's rules, as on the local driver, and
//! a member needs no route out and no firewall.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tessera_network::egress::{Nat, Wire};
use tessera_network::packet::BUFFER;
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;
use tracing::debug;

use super::frames;
use super::orders::Order;
use super::switch::{Connection, Switch};
use crate::error::Result;

/// How many frames may wait for the switch. Further ones are lost, as on a wire.
const BACKLOG: usize = 256;
const REDIAL_PAUSE: Duration = Duration::from_secs(1);

pub struct Uplinks {
    pub nat: Arc<Nat>,
    _carrier: AbortOnDropHandle<()>,
}

struct ToSwitch(mpsc::Sender<Vec<u8>>);

impl Uplinks {
    pub async fn start(switch: Arc<Switch>) -> Result<Self> {
        let ((), first) = switch.converse(Order::Uplinks).await?;
        let (inbox, mut inward) = mpsc::channel(BACKLOG);
        let policy = switch.project.settings.egress.clone();
        let nat = Arc::new(Nat::over(Arc::new(ToSwitch(inbox)), policy));
        let served = Arc::clone(&nat);
        let carrier = tokio::spawn(async move {
            let mut connection = first;
            loop {
                let ended = carry(connection, &served, &mut inward).await;
                debug!(
                    member = switch.member,
                    ?ended,
                    "egress lost its way to a switch"
                );
                connection = redial(&switch).await;
            }
        });
        Ok(Self {
            nat,
            _carrier: AbortOnDropHandle::new(carrier),
        })
    }
}

impl Wire for ToSwitch {
    fn send(&self, device: u32, frame: &[u8]) {
        self.0.try_send(frames::encode(device, frame)).ok();
    }
}

async fn carry(
    connection: Connection,
    nat: &Nat,
    inward: &mut mpsc::Receiver<Vec<u8>>,
) -> io::Result<()> {
    let (mut from_switch, mut to_switch) = tokio::io::split(connection);
    let outward = async {
        let mut buffer = Box::new([0; BUFFER]);
        loop {
            let (device, frame) = frames::read(&mut from_switch, &mut buffer).await?;
            nat.take(device, frame);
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

async fn redial(switch: &Switch) -> Connection {
    loop {
        sleep(REDIAL_PAUSE).await;
        let dial = switch.converse(Order::Uplinks);
        if let Ok(((), connection)) = switch.project.needing(&switch.member, dial).await {
            return connection;
        }
    }
}
