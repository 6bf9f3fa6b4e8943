//! Starts a node, in two steps.
//!
//! A worker, still privileged, mounts the node's files. It then forks the node into namespaces of
//! its own, which makes the kernel lock those mounts against the node's root. That process mounts
//! what belongs to its namespaces, leaves the host's file system and executes the node's init.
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
use super::{BootRequest, rootfs};
use crate::error::{Context, Result, if_present};
use crate::local::channel::Channel;
use crate::local::ids::Ids;
use crate::local::sys::SingleThreaded;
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

/// Starts nodes until the server closes the channel.
pub fn serve(
    single_threaded: SingleThreaded,
    ids: Ids,
    image: &Image,
    requests: &Channel,
) -> Result<()> {
    single_threaded
        .unshare(UnshareFlags::NEWNS)
        .doing("make a mount namespace")?;
    priority::lower();
    while let Some((request, descriptors)) = requests.receive().doing("hear from the server")? {
        let mut descriptors = descriptors.into_iter();
        let Some(server) = descriptors.next().map(Channel::from) else {
            break;
        };
        let init = start(
            single_threaded,
            ids,
            image,
            &server,
            &request,
            descriptors.collect(),
        );
        let has_failed = init.is_err();
        server.reply(init.map(|init| vec![init]));
        // Exiting unmounts whatever the failure has left mounted.
        if has_failed {
            break;
        }
    }
    Ok(())
}

/// Returns the new node's pidfd.
fn start(
    single_threaded: SingleThreaded,
    ids: Ids,
    image: &Image,
    server: &Channel,
    request: &BootRequest,
    mut cgroups: Vec<OwnedFd>,
) -> Result<OwnedFd> {
    let home = folder::relative(request.at);
    let agent_socket =
        listen(&format!("{home}/{}", folder::AGENT_SOCKET)).doing("make the node's socket")?;
    let (image, _held) = image
        .with_layers(&request.layers)
        .doing("open the node's image")?;
    rootfs::mount_files(&image, request, ids)?;

    let unified = cgroups.pop_if(|_| request.unified_cgroup);
    let init = single_threaded.fork(NAMESPACES, unified.as_ref().map(AsFd::as_fd), || {
        if server.released() {
            let Err(error) = become_init(single_threaded, ids, request, &cgroups, agent_socket);
            server.reply(Err(error));
        }
    });
    let init = init.doing("make the node's namespaces")?;
    map_ids(init.as_fd(), ids).doing("map the node's user ids")?;
    rootfs::unmount_files().map(|()| init)
}

fn listen(path: &str) -> io::Result<OwnedFd> {
    if_present(fs::remove_file(path))?;
    Ok(UnixListener::bind(path)?.into())
}

fn become_init(
    single_threaded: SingleThreaded,
    ids: Ids,
    request: &BootRequest,
    cgroups: &[OwnedFd],
    agent_socket: OwnedFd,
) -> Result<Infallible> {
    chdir(folder::STAGE).doing("enter the stage")?;
    // Writing 0 to `tasks` moves only this thread, which avoids the global lock for moving a
    // process.
    for tasks in cgroups {
        rustix::io::write(tasks, b"0").doing("join the node's cgroup")?;
    }
    single_threaded
        .unshare(UnshareFlags::NEWCGROUP)
        .doing("make a cgroup namespace")?;
    // This fails if the server's own score is higher, and that score serves as well.
    fs::write("/proc/self/oom_score_adj", OOM_SCORE).ok();
    become_root(ids).doing("become the node's root")?;
    rustix::system::sethostname(request.hostname.as_bytes()).doing("set the host name")?;
    rootfs::enter(ids, request.memory_mib)?;
    detach().doing("detach the node from the server")?;
    Err(single_threaded.exec(c"/.tessera/bin/guest", c"init", agent_socket))
        .doing("start the node's init")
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
