//! The first process of an engine's container. It does from inside what the local driver does
//! from outside before a node starts, and then is init.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::ExitCode;

use tessera_guest::protocol::{DOOR, HOST_USR};

use crate::{Context, init, sys};

const TOOLS: &str = "/.tessera/bin";
const WORK: &str = "/.tessera/work";

pub fn run() -> io::Result<ExitCode> {
    init::run_on(|| {
        sys::umask(0o022);
        mount_memory().cannot("mount /run")?;
        // Only against accidents, so a node does without where the engine forbids it.
        let _ = sys::bind(TOOLS, TOOLS).and_then(|()| sys::make_read_only(TOOLS));
        if Path::new(HOST_USR).join("bin").exists() {
            mount_usr().cannot("mount /usr")?;
        }
        listen().cannot(format_args!("listen on {DOOR}"))
    })
}

/// The engine gives a new volume a mode that no user is likely to choose.
pub fn open_folders(paths: &[String]) -> io::Result<()> {
    const AS_MADE: u32 = 0o711;
    let is_new = |path: &&String| {
        fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o7777 == AS_MADE)
    };
    for path in paths.iter().filter(is_new) {
        match fs::set_permissions(path, Permissions::from_mode(0o777)) {
            Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {}
            opened => opened.cannot(format_args!("change the mode of {path}"))?,
        }
    }
    Ok(())
}

fn mount_memory() -> io::Result<()> {
    sys::mount("tmpfs", "/run", "mode=755")?;
    for shared in ["/run/lock", "/dev/shm"] {
        fs::create_dir_all(shared)?;
        fs::set_permissions(shared, Permissions::from_mode(0o1777))?;
    }
    sys::mount("tmpfs", "/dev/shm", "mode=1777")
}

/// The node's own `/usr` becomes the writable layer over its machine's. Where its file system
/// cannot be such a layer, the machine's is shown alone.
fn mount_usr() -> io::Result<()> {
    let layers = format!("lowerdir={HOST_USR},upperdir=/usr,workdir={WORK},userxattr");
    fs::create_dir_all(WORK)
        .and_then(|()| sys::mount("overlay", "/usr", &layers))
        .or_else(|_| sys::bind(HOST_USR, "/usr"))
}

/// The socket has its name only once it listens, as a trunk waits for that.
fn listen() -> io::Result<UnixListener> {
    let draft = format!("{DOOR}.new");
    let listener = UnixListener::bind(&draft)?;
    fs::set_permissions(&draft, Permissions::from_mode(0o600))?;
    fs::rename(draft, DOOR).map(|()| listener)
}
