//! Listening on Unix sockets.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use crate::Context;

/// Listens at `path`, with the permissions `mode`. A socket that a dead process left there is
/// replaced, and one that a live process listens on is an error.
pub fn listen(path: &str, mode: u32) -> io::Result<UnixListener> {
    let is_stale =
        || UnixStream::connect(path).is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused);
    let bound = match UnixListener::bind(path) {
        Err(error) if error.kind() == ErrorKind::AddrInUse && is_stale() => {
            fs::remove_file(path).and_then(|()| UnixListener::bind(path))
        }
        bound => bound,
    };
    let listener = bound.cannot(format_args!("listen on {path}"))?;
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    Ok(listener)
}
