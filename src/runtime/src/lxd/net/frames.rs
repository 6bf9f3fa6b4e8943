//! Encodes frames on a stream. Each is preceded by its port's index and its length.

use std::io;

use bytes::BufMut;
use tessera_network::packet::FRAME_BUFFER;
use tokio::io::{AsyncRead, AsyncReadExt};

pub fn encode(device: u32, frame: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::with_capacity(frame.len() + 8);
    encoded.put_u32(device);
    encoded.put_u32(frame.len() as u32);
    encoded.put_slice(frame);
    encoded
}

pub async fn read<'a>(
    from: &mut (impl AsyncRead + Unpin),
    buffer: &'a mut [u8; FRAME_BUFFER],
) -> io::Result<(u32, &'a [u8])> {
    let (device, length) = (from.read_u32().await?, from.read_u32().await?);
    let frame = buffer.get_mut(..length as usize);
    let frame = frame.ok_or(io::ErrorKind::InvalidData)?;
    from.read_exact(frame).await?;
    Ok((device, frame))
}
