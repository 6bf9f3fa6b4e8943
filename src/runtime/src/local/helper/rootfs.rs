//! Builds a node's mount table.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::chown;

use rustix::fs::{AtFlags, Mode, OFlags, chmodat, mkdirat, openat, symlinkat};
use rustix::mount::{MountAttrFlags, UnmountFlags, mount_bind_recursive, unmount};
use rustix::process::{chdir, fchdir, pivot_root};

use super::BootRequest;
use super::image::{self, Image, Layer, ROOT};
use crate::error::{Context, Result, if_present};
use crate::local::folder::{FILES, STAGE, WORK};
use crate::local::ids::Ids;
use crate::local::mounts::{self, NO_DEVICES, NO_PROGRAMS, READ_ONLY};

const DEVICES: [&str; 7] = [
    "null", "zero", "full", "random", "urandom", "tty", "net/tun",
];
const DEVICE_LINKS: [(&str, &str); 5] = [
    ("fd", "/proc/self/fd"),
    ("stdin", "/proc/self/fd/0"),
    ("stdout", "/proc/self/fd/1"),
    ("stderr", "/proc/self/fd/2"),
    ("ptmx", "pts/ptmx"),
];
/// Terminals come from one pool for the whole host.
const MAX_TERMINALS: &str = "max=256";
const TTY_GROUP: &str = "gid=5";

/// Mounts the image under the node's writable layers. Run by the worker.
pub fn mount_files(image: &Image, request: &BootRequest, ids: Ids) -> Result<()> {
    let mount = |layer: &Layer, parent: &OwnedFd| {
        let mounted = overlay(layer, request, ids).and_then(|mount| {
            mounts::attach(&mount, parent, layer.name)?;
            Ok(mount)
        });
        mounted.doing(format_args!(
            "mount the node's {} files (the data folder must be on a file system that overlayfs \
             can write to, such as ext4, XFS or btrfs)",
            layer.name
        ))
    };
    let root = mount(
        &image.root,
        &File::open(STAGE).doing("open the stage")?.into(),
    )?;
    for layer in &image.folders {
        mount(layer, &root)?;
    }
    let tools = mounts::copy(&format!("{STAGE}/{}", image::TOOLS));
    tools
        .and_then(|tools| mounts::attach(&tools, &root, ".tessera"))
        .doing("mount /.tessera")
}

/// Undoes [`mount_files`] in the worker, once the node has its own copy of the mounts.
pub fn unmount_files() -> Result<()> {
    unmount(format!("{STAGE}/{ROOT}"), UnmountFlags::DETACH).doing("clear the stage")
}

/// Mounts the kernel's file systems, and makes the node's root this process's. Run by the node.
pub fn enter(ids: Ids, memory_mib: u64) -> Result<()> {
    // `pivot_root` refuses a locked mount. In a recursive bind mount, only the mounts beneath stay
    // locked.
    mount_bind_recursive(ROOT, ROOT).doing("take over the node's root")?;
    let root = OwnedFd::from(File::open(ROOT).doing("open the node's root")?);
    let mount = |name, mount: io::Result<OwnedFd>| {
        let attached = mount.and_then(|mount| mounts::attach(&mount, &root, name).map(|()| mount));
        attached.doing(format_args!("mount /{name}"))
    };
    let plain = NO_DEVICES | NO_PROGRAMS;
    mount("proc", mounts::create("proc", &[], plain))?;
    // Where the host's /sys is read-only, a node's has to be.
    let sys = || {
        mounts::create("sysfs", &[], plain)
            .or_else(|_| mounts::create("sysfs", &[], plain | READ_ONLY))
    };
    // `/sys` is mounted twice, because `ip netns exec` unmounts one, and may mount its own only
    // while another is visible.
    mount("sys", sys())?;
    mount("sys", mounts::copy(&format!("{ROOT}/sys")))?;
    // `/run` and `/dev` get a quarter of the memory each, so that a node with both full can still
    // run.
    let size = format!("size={}m", (memory_mib / 4).max(1));
    let memory = || {
        mounts::create(
            "tmpfs",
            &["mode=755", &size],
            NO_DEVICES | MountAttrFlags::MOUNT_ATTR_NOSUID,
        )
    };
    shared_folder(&mount("run", memory())?, "lock").doing("make /run/lock")?;
    fill_dev(&mount("dev", memory())?, ids).doing("fill /dev")?;

    let pivot = || {
        fchdir(&root)?;
        pivot_root(".", ".")?;
        unmount(".", UnmountFlags::DETACH)?;
        chdir("/")
    };
    pivot().doing("leave the host's files")
}

fn overlay(layer: &Layer, request: &BootRequest, ids: Ids) -> io::Result<OwnedFd> {
    let home = &request.disk;
    let [upper, work] = [FILES, WORK].map(|part| format!("{home}/{part}/{}", layer.name));
    fs::create_dir_all(&upper)?;
    fs::create_dir_all(&work)?;
    chown(&upper, Some(ids.root()), Some(ids.root()))?;
    let lower = format!("lowerdir={}", layer.lower.join(":"));
    let (upper, work) = (format!("upperdir={upper}"), format!("workdir={work}"));
    let mut options = vec![
        lower.as_str(),
        &upper,
        &work,
        // Each of these features would tie the writable layer to the inodes of the current image.
        "index=off",
        "metacopy=off",
        "xino=off",
        match ids {
            Ids::Range { .. } => "redirect_dir=on",
            Ids::Single => "userxattr",
        },
    ];
    options.extend(request.volatile.then_some("volatile"));
    mounts::create("overlay", &options, NO_DEVICES)
}

fn fill_dev(dev: &OwnedFd, ids: Ids) -> io::Result<()> {
    mkdirat(dev, "net", Mode::from_raw_mode(0o755))?;
    for name in DEVICES {
        if let Some(device) = if_present(mounts::copy(&format!("/dev/{name}")))? {
            let point = openat(dev, name, OFlags::CREATE | OFlags::CLOEXEC, Mode::empty())?;
            mounts::attach_to(&device, &point)?;
        }
    }
    for (name, target) in DEVICE_LINKS {
        symlinkat(target, dev, name)?;
    }
    shared_folder(dev, "shm")?;
    let mut options = vec!["ptmxmode=666", "mode=620", MAX_TERMINALS];
    options.extend((ids != Ids::Single).then_some(TTY_GROUP));
    mounts::attach(
        &mounts::create("devpts", &options, NO_PROGRAMS)?,
        dev,
        "pts",
    )
}

fn shared_folder(parent: &OwnedFd, name: &str) -> rustix::io::Result<()> {
    mkdirat(parent, name, Mode::empty())?;
    chmodat(parent, name, Mode::from_raw_mode(0o1777), AtFlags::empty())
}
