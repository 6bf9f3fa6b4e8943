//! The built-in image, and the guest program beside it.
//!
//! Both are assembled on the stage, a tmpfs that only the spawner has, so they follow the host's
//! `/usr` and this build and leave nothing on disk. Overlayfs does not see through mount points, so
//! each folder taken from the host is an overlay of its own. An image that is one folder needs only
//! [`Image::root`].

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::fs::{CWD, XattrFlags, setxattr};
use rustix::process::{Signal, pidfd_send_signal};
use tessera_guest::files;
use tessera_image::{Layers, tree};
use tessera_node as guest;

use super::userns;
use crate::error::{Context, Result, if_present};
use crate::local::folder::STAGE;
use crate::local::ids::Ids;
use crate::local::mounts::{self, NO_DEVICES, READ_ONLY};
use crate::local::process::pid_of;
use crate::local::sys::{self, SingleThreaded};
use crate::skeleton::{self, HOST_FOLDERS, OWNED_IN_USR, Tree};

/// The folder of the stage that nodes see as `/.tessera`.
pub const TOOLS: &str = "tools";

/// The folder of the stage where a node's root is assembled.
pub const ROOT: &str = "root";

pub struct Image {
    pub root: Layer,
    /// Each is mounted on the root's folder of the same name.
    pub folders: Vec<Layer>,
}

pub struct Layer {
    pub name: &'static str,
    /// The read-only folders beneath the node's own, topmost first.
    pub lower: Vec<String>,
}

/// Whether nodes can see this path of the host.
pub fn is_visible_to_nodes(path: &Path) -> bool {
    HOST_FOLDERS
        .iter()
        .any(|name| path.starts_with(Path::new("/").join(name)))
}

impl Image {
    pub fn stage(single_threaded: SingleThreaded, ids: Ids) -> Result<Self> {
        let stage = mounts::create("tmpfs", &["mode=755"], NO_DEVICES);
        stage
            .and_then(|stage| mounts::attach(&stage, CWD, STAGE))
            .doing("mount the stage")?;
        // Made here, as the workers of the first nodes would race to make it.
        fs::create_dir(Path::new(STAGE).join(ROOT)).doing("make the nodes' mount point")?;
        stage_tools().doing("stage the guest program")?;
        let id_map = match ids {
            Ids::Range { .. } => {
                Some(user_namespace(single_threaded, ids).doing("make a user namespace")?)
            }
            Ids::Single => None,
        };

        let skeleton = format!("{STAGE}/skeleton");
        let root = Tree::new(&skeleton, ids.root())
            .and_then(|root| skeleton::fill(&root, ids == Ids::Single).map(|()| root));
        let root = root.doing("make the built-in image")?;
        let mut folders = Vec::new();
        for name in HOST_FOLDERS {
            let layer = take_from_host(name, &root, ids, id_map.as_ref());
            folders.extend(layer.doing(format_args!(
                "use the host's /{name} (which takes root if anything is mounted beneath it)"
            ))?);
        }
        Ok(Self {
            root: Layer {
                name: ROOT,
                lower: vec![skeleton],
            },
            folders,
        })
    }

    /// Returns an image of the library, stacked on this one if it was saved from it. Its folders
    /// are named through the returned descriptors, because their paths may not fit a mount option.
    pub fn with_layers(&self, layers: &Layers) -> io::Result<(Self, Vec<File>)> {
        let mut held = Vec::new();
        let mut stack = |own: &Layer| {
            let mut lower = Vec::new();
            for folder in &layers.folders {
                if let Some(part) = if_present(File::open(folder.join(own.name)))? {
                    lower.push(tree::path_of(&part).display().to_string());
                    held.push(part);
                }
            }
            lower.extend(own.lower.iter().filter(|_| layers.on_host).cloned());
            io::Result::Ok(Layer {
                name: own.name,
                lower,
            })
        };
        let root = stack(&self.root)?;
        let folders = self.folders.iter().filter(|_| layers.on_host);
        let folders = folders.map(stack).collect::<io::Result<_>>()?;
        Ok((Self { root, folders }, held))
    }
}

fn stage_tools() -> io::Result<()> {
    let top = format!("{STAGE}/{TOOLS}");
    let tools = Tree::new(&top, 0)?;
    tools.folder("bin")?;
    tools.file("bin/guest", guest::BINARY)?;
    tools.set_mode("bin/guest", 0o755)?;
    for command in guest::COMMANDS {
        tools.link(format!("bin/{command}"), "guest")?;
    }
    let mount = mounts::copy(&top)?;
    sys::set_mount_attributes(mount.as_fd(), READ_ONLY, None)?;
    mounts::attach(&mount, CWD, &top)
}

/// Adds one of the host's top folders to the image: as a layer, or as a symbolic link if it is one.
fn take_from_host(
    name: &'static str,
    root: &Tree,
    ids: Ids,
    id_map: Option<&OwnedFd>,
) -> io::Result<Option<Layer>> {
    let source = format!("/{name}");
    let Some(found) = if_present(fs::symlink_metadata(&source))? else {
        return Ok(None);
    };
    if found.is_symlink() {
        return root.link(name, fs::read_link(source)?).map(|()| None);
    }
    root.folder(name)?;
    let mount = mounts::copy(&source)?;
    // Not every kernel and file system can map ids. The files then belong to nobody.
    let map = id_map
        .filter(|_| overlay_takes_mapped_layers())
        .map(AsFd::as_fd);
    sys::set_mount_attributes(mount.as_fd(), READ_ONLY, map)
        .or_else(|_| sys::set_mount_attributes(mount.as_fd(), READ_ONLY, None))?;
    let staged = format!("{STAGE}/host-{name}");
    mounts::attach(&mount, CWD, &staged)?;
    let top_layer = (name == "usr").then(|| usr_top_layer(ids)).transpose()?;
    Ok(Some(Layer {
        name,
        lower: top_layer.into_iter().chain([staged]).collect(),
    }))
}

/// Makes a layer above the host's `/usr`. A merged folder has the owner of its topmost layer, so
/// this gives folders to the node's root.
fn usr_top_layer(ids: Ids) -> io::Result<String> {
    let top = format!("{STAGE}/cover");
    let top_layer = Tree::new(&top, ids.root())?;
    let is_folder = |name: &&&str| {
        let path = Path::new("/usr").join(name);
        path.is_dir() && path.canonicalize().is_ok_and(|real| real == path)
    };
    OWNED_IN_USR
        .iter()
        .filter(is_folder)
        .try_for_each(|name| top_layer.folder(name))?;
    if Path::new(files::SUDO_LINK).symlink_metadata().is_err() {
        if_present(top_layer.link(files::SUDO_LINK.trim_start_matches("/usr/"), files::SUDO))?;
    }
    if ids != Ids::Single {
        // Hosts keep secrets in `/usr/local/etc`, which the id map would expose, so it is hidden.
        let settings = format!("{top}/local/etc");
        if_present(setxattr(
            settings,
            "trusted.overlay.opaque",
            b"y",
            XattrFlags::empty(),
        ))?;
    }
    Ok(top)
}

fn overlay_takes_mapped_layers() -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let version = release
        .split(['.', '-'])
        .map_while(|number| number.parse::<u32>().ok());
    version.ge([5, 19])
}

/// Makes a user namespace with a node's ids. Only a process can create one, so a child is forked
/// briefly.
fn user_namespace(single_threaded: SingleThreaded, ids: Ids) -> io::Result<OwnedFd> {
    let child = single_threaded.fork(libc::CLONE_NEWUSER, None, rustix::event::pause)?;
    let namespace = userns::map_ids(child.as_fd(), ids)
        .and_then(|()| File::open(format!("/proc/{}/ns/user", pid_of(child.as_fd())?)));
    pidfd_send_signal(&child, Signal::KILL)?;
    Ok(namespace?.into())
}
