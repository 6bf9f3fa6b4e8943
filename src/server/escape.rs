//! Percent-encodes `"`, `<` and `>` in a request's target before hyper parses it.
//!
//! Triton's documents and clients write `?name=["a","b"]` and `(quota>=1024)` unescaped, which hyper
//! refuses before any route sees them. To change nothing but request lines, this module follows the
//! connection's framing. Once it meets any framing other than a plain `Content-Length`, it passes
//! the rest of the connection through unchanged.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// How many bytes of a header line are kept, which is enough to tell whether it affects framing.
const HEADER_KEPT: usize = 64;

pub(super) fn escape_request_targets(
    stream: impl AsyncRead + AsyncWrite,
) -> impl AsyncRead + AsyncWrite + Unpin {
    let (stream, writer) = tokio::io::split(stream);
    let reader = EscapingReader {
        stream,
        state: State::BetweenRequests,
        pending: Bytes::new(),
    };
    tokio::io::join(reader, writer)
}

struct EscapingReader<S> {
    stream: S,
    state: State,
    /// Escaped bytes that did not fit in the caller's buffer.
    pending: Bytes,
}

enum State {
    BetweenRequests,
    RequestLine,
    Headers { line: Vec<u8>, body: u64 },
    Body { left: u64 },
    PassThrough,
}

impl<S: AsyncRead + Unpin> AsyncRead for EscapingReader<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.pending.is_empty() {
            let before = buf.filled().len();
            ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
            if let Some(escaped) = self.state.escape(&buf.filled()[before..]) {
                self.pending = escaped.into();
                buf.set_filled(before);
            }
        }
        let length = self.pending.len().min(buf.remaining());
        buf.put_slice(&self.pending[..length]);
        self.pending.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl State {
    /// Moves past `bytes`, and returns them escaped if any of them needs it.
    fn escape(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (mut escaped, mut copied, mut at) = (Vec::new(), 0, 0);
        while let Some(&byte) = bytes.get(at) {
            if matches!(self, Self::RequestLine) && b"\"<>".contains(&byte) {
                escaped.extend(&bytes[copied..at]);
                escaped.extend(format!("%{byte:02X}").bytes());
                copied = at + 1;
            }
            at += self.advance(byte, bytes.len() - at);
        }
        (copied > 0).then(|| [&escaped, &bytes[copied..]].concat())
    }

    /// Consumes `byte`, or in a body up to `available` bytes, and returns how many it consumed.
    fn advance(&mut self, byte: u8, available: usize) -> usize {
        match (&mut *self, byte) {
            (Self::PassThrough, _) => return available,
            (Self::Body { left }, _) => {
                let taken = (*left).min(available as u64);
                *self = Self::before_body(*left - taken);
                return taken as usize;
            }
            (Self::BetweenRequests, b'\r' | b'\n') => {}
            (Self::BetweenRequests, _) => *self = Self::RequestLine,
            (Self::RequestLine, b'\n') => *self = Self::before_header(0),
            (Self::Headers { line, body }, b'\n') => *self = Self::after_header(line, *body),
            (Self::Headers { line, .. }, _) if line.len() < HEADER_KEPT => {
                line.push(byte.to_ascii_lowercase())
            }
            (Self::RequestLine | Self::Headers { .. }, _) => {}
        }
        1
    }

    fn after_header(line: &[u8], body: u64) -> Self {
        if matches!(line, b"" | b"\r") {
            Self::before_body(body)
        } else if let Some(length) = line.strip_prefix(b"content-length:") {
            let length = str::from_utf8(length)
                .ok()
                .filter(|_| line.len() < HEADER_KEPT);
            length
                .and_then(|length| length.trim().parse().ok())
                .map_or(Self::PassThrough, Self::before_header)
        } else if line.starts_with(b"transfer-encoding:") || line.starts_with(b"upgrade:") {
            Self::PassThrough
        } else {
            Self::before_header(body)
        }
    }

    fn before_header(body: u64) -> Self {
        Self::Headers {
            line: Vec::new(),
            body,
        }
    }

    fn before_body(left: u64) -> Self {
        if left == 0 {
            Self::BetweenRequests
        } else {
            Self::Body { left }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_request_lines_change_however_the_bytes_arrive() {
        let stream = |target: &str| {
            let inner = "\r\nGET /<> HTTP/1.1\r\n\r\n";
            format!(
                "PUT {target} HTTP/1.1\r\nETag: \"x\"\r\nContent-Length: {}\r\n\r\n{inner}\r\n\
                 GET {target} HTTP/1.1\n\n\
                 GET {target} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{inner}",
                inner.len()
            )
        };
        let sent = stream("/?a=\"<>\"");
        for size in 1..=sent.len() {
            let mut state = State::BetweenRequests;
            let pieces = sent.as_bytes().chunks(size);
            let read = pieces.flat_map(|piece| state.escape(piece).unwrap_or(piece.to_vec()));
            assert_eq!(
                String::from_utf8(read.collect()).unwrap(),
                stream("/?a=%22%3C%3E%22")
            );
        }
    }
}
