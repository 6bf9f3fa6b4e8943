//! Using the client from one of the runtime's blocking threads.

use std::io::{self, Read};
use std::time::Duration;

use axum::body::Body;
use futures_util::TryStreamExt;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::runtime::Handle;
use tokio_util::io::StreamReader;

/// Blocks this thread until `work` ends, for at most `timeout`.
pub fn block_on<T>(timeout: Duration, work: impl Future<Output = T>) -> io::Result<T> {
    Handle::current().block_on(async { Ok(tokio::time::timeout(timeout, work).await?) })
}

/// Reads a body as it arrives. A read fails if the server sends nothing for `timeout`.
pub fn blocking_reader(body: Body, timeout: Duration) -> impl Read {
    let chunks = body.into_data_stream().map_err(io::Error::other);
    Reader(StreamReader::new(chunks), timeout)
}

struct Reader<R>(R, Duration);

impl<R: AsyncRead + Unpin> Read for Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        block_on(self.1, self.0.read(buffer))?
    }
}
