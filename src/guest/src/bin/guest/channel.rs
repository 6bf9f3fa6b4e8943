//! Frames over blocking streams, and partial reads and writes for non-blocking ones.

use std::io::{self, ErrorKind, Read, Write};

use tessera_guest::capabilities::{Capabilities, Handshake};
use tessera_guest::protocol::{MAX_CHUNK, MAX_REQUEST, Reply, Request};
use tessera_guest::wire::{Wire, decode, frame};

pub fn send(mut stream: impl Write, message: &impl Wire) -> io::Result<()> {
    stream.write_all(&frame(message))
}

/// Sends the reply to a request from the server, with the agent's capabilities.
pub fn reply(server: impl Write, message: Reply) -> io::Result<()> {
    let capabilities = Some(Capabilities::all::<Request>());
    send(
        server,
        &Handshake {
            message,
            capabilities,
        },
    )
}

pub fn receive<T: Wire>(stream: impl Read) -> io::Result<T> {
    decode(&read_frame(stream, MAX_REQUEST)?).ok_or_else(version_mismatch)
}

/// The error for a message that this version does not understand.
pub fn version_mismatch() -> io::Error {
    let message = "another version of Tessera booted this node: restart the node";
    io::Error::new(ErrorKind::InvalidData, message)
}

pub fn read_frame(mut stream: impl Read, limit: usize) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    stream.read_exact(&mut length)?;
    let length = u32::from_be_bytes(length) as usize;
    if length > limit {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut body = Vec::new();
    body.try_reserve_exact(length)?;
    body.resize(length, 0);
    stream.read_exact(&mut body)?;
    Ok(body)
}

/// Reads the available bytes, which may be none. Returns `None` at the end of the stream or on
/// error.
pub fn read_some(mut stream: impl Read) -> Option<Vec<u8>> {
    let mut bytes = [0; MAX_CHUNK];
    match stream.read(&mut bytes) {
        Ok(0) => None,
        Ok(count) => Some(bytes[..count].to_vec()),
        Err(error) => (error.kind() == ErrorKind::WouldBlock).then(Vec::new),
    }
}

/// Writes as much of the queue as the stream takes now, and keeps the rest.
pub fn write_some(mut stream: impl Write, queue: &mut Vec<u8>) -> io::Result<()> {
    match stream.write(queue) {
        Ok(count) => drop(queue.drain(..count)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
        Err(error) => return Err(error),
    }
    Ok(())
}
