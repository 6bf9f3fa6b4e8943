//! A fork server inside the keeper's namespaces.
//!
//! What is the same for all nodes is done here once, and inherited: the image's mounts and the
//! seccomp filter. Each task gets a worker process of its own, so tasks run side by side, and a
//! worker may enter any namespace without having to find its way back.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::Mode;
use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{WaitOptions, umask, wait};
use rustix::thread::{ThreadNameSpaceType, UnshareFlags, move_into_thread_name_spaces, set_name};
use tessera_network::fabric::netlink::Netlink;
use tessera_network::packet::PacketSocket;

use super::image::Image;
use super::{Task, boot, legacy, relay, seccomp, share};
use crate::local::channel::Channel;
use crate::local::error::{Context, Result};
use crate::local::ids::Ids;
use crate::local::pool;
use crate::local::sys::Alone;

pub fn start(alone: Alone, ids: Ids, server: Channel, keeper: OwnedFd) {
    let mut namespaces = ThreadNameSpaceType::NETWORK | ThreadNameSpaceType::PROCESS_ID;
    namespaces.set(ThreadNameSpaceType::USER, ids == Ids::Single);
    let mut server = Some(server);
    // Only a child enters the PID namespace, and only that child's orphan falls to the keeper.
    let orphan = || {
        let serve = || {
            server
                .take()
                .into_iter()
                .for_each(|server| serve(alone, ids, server))
        };
        alone.fork(0, None, serve).ok();
    };
    let started = move_into_thread_name_spaces(keeper.as_fd(), namespaces)
        .map_err(io::Error::from)
        .and_then(|()| alone.fork(0, None, orphan))
        .and_then(|_| Ok(wait(WaitOptions::empty())?))
        .doing("join the keeper's namespaces; if another user started these nodes, run Tessera as that user");
    if let (Err(error), Some(server)) = (started, server) {
        server.answer(Err(error));
    }
}

fn serve(alone: Alone, ids: Ids, server: Channel) {
    let image = match prepare(alone, ids, &server) {
        Ok(image) => image,
        Err(error) => return server.answer(Err(error)),
    };
    let sockets = [Netlink::socket(), Netlink::socket()]
        .into_iter()
        .collect::<io::Result<_>>();
    server.answer(sockets.doing("open a netlink socket"));

    // Each worker drops its copy, so that the channel closes when this process ends.
    let mut server = Some(server);
    while let Some(Ok(Some((task, descriptors)))) = server.as_ref().map(Channel::receive) {
        let mut descriptors = descriptors.into_iter();
        let Some(caller) = descriptors.next().map(Channel::from) else {
            return;
        };
        let worker = alone.fork(0, None, || {
            server = None;
            caller.answer(work(
                alone,
                ids,
                &image,
                &caller,
                task,
                descriptors.collect(),
            ));
        });
        if let Err(error) = worker.doing("start a worker process") {
            caller.answer(Err(error));
        }
    }
}

fn prepare(alone: Alone, ids: Ids, server: &Channel) -> Result<Image> {
    alone.ignore_children();
    umask(Mode::from_raw_mode(0o022));
    set_name(c"tessera-spawner").doing("name the spawner")?;
    alone
        .unshare(UnshareFlags::NEWNS)
        .doing("make a mount namespace")?;
    mount_change(
        "/",
        MountPropagationFlags::REC | MountPropagationFlags::DOWNSTREAM,
    )
    .doing("keep mounts from the host")?;
    let image = Image::stage(alone, ids)?;
    if !server.released() {
        return Err(io::ErrorKind::BrokenPipe).doing("hear from the server");
    }
    pool::attach()?;
    seccomp::install(ids).doing("install the seccomp filter")?;
    Ok(image)
}

fn work(
    alone: Alone,
    ids: Ids,
    image: &Image,
    caller: &Channel,
    task: Task,
    descriptors: Vec<OwnedFd>,
) -> Result<Vec<OwnedFd>> {
    match task {
        Task::Boots => boot::serve(alone, ids, image, caller).map(|()| Vec::new()),
        Task::OpenPacketSocket => Ok(vec![PacketSocket::open().doing("open a packet socket")?]),
        Task::Mount(share) => (descriptors.iter())
            .try_for_each(|node| share::mount(alone, ids, node.as_fd(), &share))
            .map(|()| Vec::new()),
        Task::Unmount(share) => (descriptors.iter())
            .try_for_each(|node| share::unmount(ids, node.as_fd(), &share))
            .map(|()| Vec::new()),
        Task::StartRelay => {
            let started = descriptors.into_iter().try_for_each(relay::start);
            started.map(|()| Vec::new()).doing("start the relay")
        }
        Task::RewireLegacy => legacy::rewire(descriptors)
            .map(|()| Vec::new())
            .doing("set up the node's network"),
    }
}
