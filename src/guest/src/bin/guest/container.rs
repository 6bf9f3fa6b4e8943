//! Set-up inside an LXD container, for what the local runtime does from outside a node.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tessera_guest::protocol::HOST_USR;

use crate::{Context, sys};

const TOOLS: &str = "/.tessera/bin";
const WORK: &str = "/.tessera/work";

pub fn mount_file_systems() -> io::Result<()> {
    sys::umask(0o022);
    mount_tmpfs().cannot("mount /run")?;
    // This only guards against accidents, so the node boots without it where LXD forbids it.
    let _ = sys::bind(TOOLS, TOOLS).and_then(|()| sys::make_read_only(TOOLS));
    if Path::new(HOST_USR).join("bin").exists() {
        mount_usr().cannot("mount /usr")?;
    }
    Ok(())
}

/// Makes new volumes world-writable. A volume counts as new while it has the mode that LXD gives
/// it, which no user is likely to choose.
pub fn open_folders(paths: &[String]) -> io::Result<()> {
    const NEW_VOLUME_MODE: u32 = 0o711;
    let is_new = |path: &&String| {
        fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o7777 == NEW_VOLUME_MODE)
    };
    for path in paths.iter().filter(is_new) {
        match fs::set_permissions(path, Permissions::from_mode(0o777)) {
            Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {}
            opened => opened.cannot(format_args!("change the mode of {path}"))?,
        }
    }
    Ok(())
}

fn mount_tmpfs() -> io::Result<()> {
    sys::mount("tmpfs", "/run", "mode=755")?;
    for shared in ["/run/lock", "/dev/shm"] {
        fs::create_dir_all(shared)?;
        fs::set_permissions(shared, Permissions::from_mode(0o1777))?;
    }
    sys::mount("tmpfs", "/dev/shm", "mode=1777")
}

/// The node's own `/usr` becomes the writable layer of an overlay on the host's. If the node's
/// file system cannot be such a layer, the host's `/usr` is bind-mounted instead.
fn mount_usr() -> io::Result<()> {
    let layers = format!("lowerdir={HOST_USR},upperdir=/usr,workdir={WORK},userxattr");
    fs::create_dir_all(WORK)
        .and_then(|()| sys::mount("overlay", "/usr", &layers))
        .or_else(|_| sys::bind(HOST_USR, "/usr"))
}
