//! A fork server inside the namespace holder's namespaces.
//!
//! What all nodes share is set up here once, and inherited: the image's mounts and the seccomp
//! filter. Each request gets a worker process of its own, so requests run concurrently, and a
//! worker may enter any namespace without having to leave it again.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::Mode;
use rustix::mount::{MountPropagationFlags, mount_change};
use rustix::process::{WaitOptions, umask, wait};
use rustix::thread::{ThreadNameSpaceType, UnshareFlags, move_into_thread_name_spaces, set_name};
use tessera_network::fabric::netlink::Netlink;
use tessera_network::fabric::{self};
use tessera_network::packet::PacketSocket;

use super::image::Image;
use super::{SpawnerRequest, bind_mount, boot, legacy, relay, seccomp};
use crate::error::{Context, Result};
use crate::local::channel::Channel;
use crate::local::ids::Ids;
use crate::local::pool;
use crate::local::sys::SingleThreaded;

pub fn start(single_threaded: SingleThreaded, ids: Ids, server: Channel, holder: OwnedFd) {
    let mut namespaces = ThreadNameSpaceType::NETWORK | ThreadNameSpaceType::PROCESS_ID;
    namespaces.set(ThreadNameSpaceType::USER, ids == Ids::Single);
    let mut server = Some(server);
    // A double fork: only a child enters the PID namespace, and the holder adopts only that child's
    // orphan.
    let orphan = || {
        let serve = || {
            server
                .take()
                .into_iter()
                .for_each(|server| serve(single_threaded, ids, server))
        };
        single_threaded.fork(0, None, serve).ok();
    };
    let started = move_into_thread_name_spaces(holder.as_fd(), namespaces)
        .map_err(io::Error::from)
        .and_then(|()| single_threaded.fork(0, None, orphan))
        .and_then(|_| Ok(wait(WaitOptions::empty())?))
        .doing("join the keeper's namespaces; if another user started these nodes, run Tessera as that user");
    if let (Err(error), Some(server)) = (started, server) {
        server.reply(Err(error));
    }
}

fn serve(single_threaded: SingleThreaded, ids: Ids, server: Channel) {
    let image = match prepare(single_threaded, ids, &server) {
        Ok(image) => image,
        Err(error) => return server.reply(Err(error)),
    };
    let sockets = [Netlink::socket(), Netlink::socket()]
        .into_iter()
        .collect::<io::Result<_>>();
    server.reply(sockets.doing("open a netlink socket"));

    // Each worker drops its copy, so that the channel closes when this process ends.
    let mut server = Some(server);
    while let Some(Ok(Some((task, descriptors)))) = server.as_ref().map(Channel::receive) {
        let mut descriptors = descriptors.into_iter();
        let Some(caller) = descriptors.next().map(Channel::from) else {
            return;
        };
        let worker = single_threaded.fork(0, None, || {
            server = None;
            caller.reply(work(
                single_threaded,
                ids,
                &image,
                &caller,
                task,
                descriptors.collect(),
            ));
        });
        if let Err(error) = worker.doing("start a worker process") {
            caller.reply(Err(error));
        }
    }
}

fn prepare(single_threaded: SingleThreaded, ids: Ids, server: &Channel) -> Result<Image> {
    single_threaded.ignore_children();
    umask(Mode::from_raw_mode(0o022));
    set_name(c"tessera-spawner").doing("name the spawner")?;
    // A holder of the first release does this only as it starts.
    fabric::disable_filtering().doing("set the sysctls of the links' namespace")?;
    single_threaded
        .unshare(UnshareFlags::NEWNS)
        .doing("make a mount namespace")?;
    mount_change(
        "/",
        MountPropagationFlags::REC | MountPropagationFlags::DOWNSTREAM,
    )
    .doing("keep mounts from the host")?;
    let image = Image::stage(single_threaded, ids)?;
    if !server.released() {
        return Err(io::ErrorKind::BrokenPipe).doing("hear from the server");
    }
    pool::attach()?;
    seccomp::install(ids).doing("install the seccomp filter")?;
    Ok(image)
}

fn work(
    single_threaded: SingleThreaded,
    ids: Ids,
    image: &Image,
    caller: &Channel,
    task: SpawnerRequest,
    descriptors: Vec<OwnedFd>,
) -> Result<Vec<OwnedFd>> {
    match task {
        SpawnerRequest::ServeBoots => {
            boot::serve(single_threaded, ids, image, caller).map(|()| Vec::new())
        }
        SpawnerRequest::OpenPacketSocket => {
            Ok(vec![PacketSocket::open().doing("open a packet socket")?])
        }
        SpawnerRequest::Mount(bind_mount) => (descriptors.iter())
            .try_for_each(|node| bind_mount::mount(single_threaded, ids, node.as_fd(), &bind_mount))
            .map(|()| Vec::new()),
        SpawnerRequest::Unmount(bind_mount) => (descriptors.iter())
            .try_for_each(|node| bind_mount::unmount(ids, node.as_fd(), &bind_mount))
            .map(|()| Vec::new()),
        SpawnerRequest::StartRelay => {
            let started = descriptors.into_iter().try_for_each(relay::start);
            started.map(|()| Vec::new()).doing("start the relay")
        }
        SpawnerRequest::RewireLegacy => legacy::rewire(descriptors)
            .map(|()| Vec::new())
            .doing("set up the node's network"),
    }
}
