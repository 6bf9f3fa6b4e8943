//! The Unix socket in the data folder, by which commands reach a running server.
//!
//! A socket's address holds about a hundred bytes, but the folder's path can be of any length. So
//! the socket is addressed through a descriptor of the folder.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

use tessera_support::config::DataFolder;
use tokio::net::{UnixListener, UnixStream};

pub const NAME: &str = "control.sock";

/// A connection to the folder's server, or `None` if none is running.
pub async fn connect(data: &DataFolder) -> io::Result<Option<UnixStream>> {
    let connected = match File::open(data.path()) {
        Ok(folder) => UnixStream::connect(address(&folder)).await,
        Err(error) => Err(error),
    };
    match connected {
        Ok(stream) => Ok(Some(stream)),
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::ConnectionRefused
            ) =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// Replaces any existing socket. The caller must hold the store's lock, which proves that no server
/// is using that socket.
pub(super) fn bind(data: &DataFolder) -> io::Result<UnixListener> {
    remove(data);
    let folder = File::open(data.path())?;
    UnixListener::bind(address(&folder))
}

pub(super) fn remove(data: &DataFolder) {
    drop(fs::remove_file(data.path().join(NAME)));
}

fn address(folder: &File) -> String {
    format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd())
}
