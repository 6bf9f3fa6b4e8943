//! Queries to the server from any program in the node. The agent passes them on as callbacks.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use tessera_guest::protocol::{Query, QueryReply};

use crate::Context;
use crate::channel::{receive, send};

pub const SOCKET: &str = "/run/tessera/questions";
const TIMEOUT: Duration = Duration::from_secs(60);

/// Sends a query, and waits for the server's reply.
pub fn ask(query: &Query) -> io::Result<String> {
    match notify(query).and_then(receive) {
        Ok(QueryReply::Text { text }) => Ok(text),
        Ok(QueryReply::Refused { reason }) => Err(io::Error::other(reason)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Err(io::Error::other(
            "Tessera's server does not answer: try again when it is running",
        )),
        Err(error) => Err(error).cannot("ask Tessera's server"),
    }
}

/// Sends a query without waiting for the reply.
pub fn notify(query: &Query) -> io::Result<UnixStream> {
    let stream = UnixStream::connect(SOCKET)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    send(&stream, query).map(|()| stream)
}
