//! One capture of a link, from those of the switches that it spans.
//!
//! Each switch hears only what its own ports send, so no frame is there twice. Frames come in the
//! order in which they reach the server, with the time by their own member's clock.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use tessera_model::ids::SliverId;
use tessera_network::packet::BUFFER;
use tessera_network::pcap;
use tokio::io::AsyncReadExt;

use super::orders::Order;
use super::switch::{Connection, Switch};
use crate::error::{Context, Result};

const RECORD_HEADER: usize = 16;
const RECORDS_AT_ONCE: usize = 64;

/// Ends with the first of the switches' captures, and so never has a gap that is not told of.
pub async fn stream(
    switches: Vec<Arc<Switch>>,
    link: SliverId,
) -> Result<BoxStream<'static, Bytes>> {
    let (header, mut sources) = (pcap::file_header(), Vec::new());
    for switch in switches {
        let tap = switch.converse(Order::Tap(link));
        let ((), mut connection) = switch.project.needing(&switch.member, tap).await?;
        let skipped = connection.read_exact(&mut header.to_vec()).await;
        skipped.doing("start a capture")?;
        sources.push(records(connection));
    }
    let merged = stream::select(stream::select_all(sources), stream::pending());
    let merged = merged.scan((), |(), record| std::future::ready(record.ok()));
    let parts = merged
        .ready_chunks(RECORDS_AT_ONCE)
        .map(|it| it.concat().into());
    Ok(stream::iter([header]).chain(parts).boxed())
}

fn records(connection: Connection) -> BoxStream<'static, io::Result<Vec<u8>>> {
    let next = |mut from| async move { Some((next_record(&mut from).await, from)) };
    stream::unfold(connection, next).boxed()
}

async fn next_record(from: &mut Connection) -> io::Result<Vec<u8>> {
    let mut header = [0; RECORD_HEADER];
    from.read_exact(&mut header).await?;
    let [.., a, b, c, d] = header;
    let length = u32::from_le_bytes([a, b, c, d]) as usize;
    if length > BUFFER {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut frame = vec![0; length];
    from.read_exact(&mut frame).await?;
    Ok([&header[..], &frame].concat())
}
