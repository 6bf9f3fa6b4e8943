//! Merges the captures of the switches that a link spans into one.
//!
//! Each switch captures only what its own ports send, so no frame appears twice. Frames are in the
//! order in which they reach the server, with timestamps from their own member's clock.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use tessera_model::ids::SliverId;
use tessera_network::packet::FRAME_BUFFER;
use tessera_network::pcap;
use tokio::io::AsyncReadExt;

use super::protocol::SwitchRequest;
use super::switch_client::{Connection, SwitchClient};
use crate::error::{Context, Result};

const RECORD_HEADER: usize = 16;
const RECORD_BATCH: usize = 64;

/// The stream ends when any switch's capture does, so it never has a silent gap.
pub async fn stream(
    switches: Vec<Arc<SwitchClient>>,
    link: SliverId,
) -> Result<BoxStream<'static, Bytes>> {
    let (header, mut sources) = (pcap::file_header(), Vec::new());
    for switch in switches {
        let tap = switch.open_stream(SwitchRequest::Capture(link));
        let ((), mut connection) = switch.project.while_online(&switch.member, tap).await?;
        let skipped = connection.read_exact(&mut header.to_vec()).await;
        skipped.doing("start a capture")?;
        sources.push(records(connection));
    }
    let merged = stream::select(stream::select_all(sources), stream::pending());
    let merged = merged.scan((), |(), record| std::future::ready(record.ok()));
    let parts = merged
        .ready_chunks(RECORD_BATCH)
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
    if length > FRAME_BUFFER {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut frame = vec![0; length];
    from.read_exact(&mut frame).await?;
    Ok([&header[..], &frame].concat())
}
