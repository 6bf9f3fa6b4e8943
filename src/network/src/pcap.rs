//! What a packet socket hears, as a pcap file that is written while it is read.

use std::io;
use std::time::{Duration, SystemTime};

use bytes::{BufMut, Bytes};
use futures_util::stream::{self, BoxStream, StreamExt};

use super::packet::{BUFFER, Listening, OFFLOADS, PacketSocket};

const MAGIC: u32 = 0xa1b2_c3d4;
const VERSION: [u16; 2] = [2, 4];
const SNAPSHOT_LENGTH: u32 = 1 << 18;
const ETHERNET: u32 = 1;
/// Frames that are waiting go out together, up to about this much.
const PART: usize = 64 << 10;

/// Ends when the socket's device goes. Frames that a slow reader leaves no room for are missed.
pub fn stream(socket: PacketSocket) -> io::Result<BoxStream<'static, Bytes>> {
    let state = (socket.listen()?, Box::new([0; BUFFER]));
    let records = stream::unfold(state, async |(socket, mut buffer)| {
        let part = next_records(&socket, &mut buffer).await.ok()?;
        Some((part, (socket, buffer)))
    });
    Ok(stream::iter([file_header()]).chain(records).boxed())
}

async fn next_records(socket: &Listening, buffer: &mut [u8; BUFFER]) -> io::Result<Bytes> {
    let mut part = Vec::new();
    let mut record = |socket: &PacketSocket| {
        let frame = socket.receive(buffer)?.bytes;
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let at = socket.last_arrival().unwrap_or_else(|_| now());
        put_record(&mut part, at, frame.get(OFFLOADS..).unwrap_or_default());
        Ok(part.len())
    };
    socket.when_readable(&mut record).await?;
    while record(socket.socket()).is_ok_and(|length| length < PART) {}
    Ok(part.into())
}

pub fn file_header() -> Bytes {
    let mut header = Vec::new();
    header.put_u32_le(MAGIC);
    VERSION.into_iter().for_each(|part| header.put_u16_le(part));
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
