//! Serves the `Wire` request, and remembers the last one for as long as the node runs.

use std::fs::File;
use std::io;

use tessera_guest::network;
use tessera_guest::protocol::Network;

use crate::channel::{receive, send};
use crate::{STATE, sys};

pub fn apply(wanted: &Network) -> io::Result<()> {
    let path = format!("{STATE}/network");
    let last = File::open(&path).and_then(receive).ok();
    let applied = network::apply(sys::route_socket()?, last.as_ref(), wanted)?;
    // The frame has a length, so the file need not be truncated. It then survives a full `/run`.
    let mut options = File::options();
    let record = options.write(true).create(true).truncate(false).open(path);
    send(record?, &applied)
}
