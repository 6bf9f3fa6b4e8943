//! Starting a node, in two steps.
//!
//! A worker, still privileged, mounts the node's files. It then forks the node into namespaces of
//! its own, which makes the kernel lock those mounts against the node's root. That process
//! mounts what belongs to its namespaces, lets go of the host and becomes the guest's init.
//!
//! A fork of this binary costs more than any one namespace, so a worker starts many nodes.

use std::convert::Infallible;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;

use rustix::process::{Resource, Rlimit, chdir, getrlimit, setrlimit, setsid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use rustix::thread::UnshareFlags;

use super::image::Image;
use super::userns::{become_root, map_ids};
use super::{Boot, rootfs};
use crate::local::channel::Channel;
use crate::local::error::{Context, Result, if_present};
use crate::local::ids::Ids;
use crate::local::sys::Alone;
use crate::local::{folder, priority};

const NAMESPACES: i32 = libc::CLONE_NEWUSER
    | libc::CLONE_NEWPID
    | libc::CLONE_NEWNS
    | libc::CLONE_NEWNET
    | libc::CLONE_NEWUTS
    | libc::CLONE_NEWIPC;
/// The usual soft limit, which programs that use `select` rely on.
const OPEN_FILES: u64 = 1024;
/// When the host runs out of memory, a node's processes go before the host's own.
const OOM_SCORE: &str = "500";

/// Starts nodes until the server hangs up.
pub fn serve(alone: Alone, ids: Ids, image: &Image, orders: &Channel) -> Result<()> {
    alone
        .unshare(UnshareFlags::NEWNS)
        .doing("make a mount namespace")?;
    priority::give_way();
    while let Some((order, descriptors)) = orders.receive().doing("hear from the server")? {
        let mut descriptors = descriptors.into_iter();
        let Some(server) = descriptors.next().map(Channel::from) else {
            break;
        };
        let init = start(alone, ids, image, &server, &order, descriptors.collect());
        let has_failed = init.is_err();
        server.answer(init.map(|init| vec![init]));
        // Whatever a failure left mounted goes with this process.
        if has_failed {
            break;
        }
    }
    Ok(())
}

/// Returns the new node's pidfd.
fn start(
    alone: Alone,
    ids: Ids,
    image: &Image,
    server: &Channel,
    order: &Boot,
    mut cgroups: Vec<OwnedFd>,
) -> Result<OwnedFd> {
    let home = folder::relative(order.at);
    let door = listen(&format!("{home}/{}", folder::DOOR)).doing("make the node's socket")?;
    let (image, _held) = image
        .beneath(&order.layers)
        .doing("open the node's image")?;
    rootfs::mount_files(&image, &order.disk, ids)?;

    let unified = cgroups.pop_if(|_| order.unified_cgroup);
    let init = alone.fork(NAMESPACES, unified.as_ref().map(AsFd::as_fd), || {
        if server.released() {
            let Err(error) = become_init(alone, ids, order, &cgroups, door);
            server.answer(Err(error));
        }
    });
    let init = init.doing("make the node's namespaces")?;
    map_ids(init.as_fd(), ids).doing("map the node's user ids")?;
    rootfs::let_go_of_files().map(|()| init)
}

fn listen(path: &str) -> io::Result<OwnedFd> {
    if_present(fs::remove_file(path))?;
    Ok(UnixListener::bind(path)?.into())
}

fn become_init(
    alone: Alone,
    ids: Ids,
    order: &Boot,
    cgroups: &[OwnedFd],
    door: OwnedFd,
) -> Result<Infallible> {
    chdir(folder::STAGE).doing("enter the stage")?;
    // A thread that moves itself spares the kernel the global lock that moving a process takes.
    for tasks in cgroups {
        rustix::io::write(tasks, b"0").doing("join the node's cgroup")?;
    }
    alone
        .unshare(UnshareFlags::NEWCGROUP)
        .doing("make a cgroup namespace")?;
    // Refused where the server's own score is higher, which then serves as well.
    fs::write("/proc/self/oom_score_adj", OOM_SCORE).ok();
    become_root(ids).doing("become the node's root")?;
    rustix::system::sethostname(order.hostname.as_bytes()).doing("set the host name")?;
    rootfs::enter(ids, order.memory_mib)?;
    detach().doing("detach the node from the server")?;
    Err(alone.exec(c"/.tessera/bin/guest", c"init", door)).doing("start the node's init")
}

fn detach() -> io::Result<()> {
    setsid()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    dup2_stderr(&null)?;
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = Some(maximum.map_or(OPEN_FILES, |maximum| maximum.min(OPEN_FILES)));
    Ok(setrlimit(Resource::Nofile, Rlimit { current, maximum })?)
}
