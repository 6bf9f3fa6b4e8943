//! Streams the frames that a packet socket receives as a pcap file.

use std::io;
use std::time::{Duration, SystemTime};

use bytes::{BufMut, Bytes};
use futures_util::stream::{self, BoxStream, StreamExt};

use super::packet::{AsyncPacketSocket, FRAME_BUFFER, PacketSocket, VNET_HEADER};

const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION: [u16; 2] = [2, 4];
const SNAPSHOT_LENGTH: u32 = 1 << 18;
const ETHERNET: u32 = 1;
/// Frames that are already waiting are sent as one chunk, of up to about this size.
const CHUNK_BYTES: usize = 64 << 10;

/// The stream ends when the socket's device is deleted. A slow reader misses frames.
pub fn stream(socket: PacketSocket) -> io::Result<BoxStream<'static, Bytes>> {
    let state = (socket.listen()?, Box::new([0; FRAME_BUFFER]));
    let records = stream::unfold(state, async |(socket, mut buffer)| {
        let chunk = next_records(&socket, &mut buffer).await.ok()?;
        Some((chunk, (socket, buffer)))
    });
    Ok(stream::iter([file_header()]).chain(records).boxed())
}

async fn next_records(
    socket: &AsyncPacketSocket,
    buffer: &mut [u8; FRAME_BUFFER],
) -> io::Result<Bytes> {
    let mut chunk = Vec::new();
    let mut record = |socket: &PacketSocket| {
        let frame = socket.receive(buffer)?.bytes;
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let at = socket.last_arrival().unwrap_or_else(|_| now());
        put_record(&mut chunk, at, frame.get(VNET_HEADER..).unwrap_or_default());
        Ok(chunk.len())
    };
    socket.when_readable(&mut record).await?;
    while record(socket.socket()).is_ok_and(|length| length < CHUNK_BYTES) {}
    Ok(chunk.into())
}

pub fn file_header() -> Bytes {
    let mut header = Vec::new();
    header.put_u32_le(MAGIC);
    VERSION
        .into_iter()
        .for_each(|chunk| header.put_u16_le(chunk));
    for word in [0, 0, SNAPSHOT_LENGTH, ETHERNET] {
        header.put_u32_le(word);
    }
    header.into()
}

fn put_record(out: &mut Vec<u8>, at: Duration, frame: &[u8]) {
    let length = frame.len() as u32;
    for word in [at.as_secs() as u32, at.subsec_micros(), length, length] {
        out.put_u32_le(word);
    }
    out.put_slice(frame);
}
