//! Emulab's blockstores and Tessera's volumes, as mounts.

use tessera_model::topology::{MountSource, MountSpec};
use tessera_model::volume::MAX_MOUNTS;

use super::values::{self, DISK_MIB};
use crate::error::{Fault, RspecError};
use crate::namespaces::{EMULAB, TESSERA};
use crate::text::excerpt;
use crate::warning::{Warning, Warnings};
use crate::xml::Element;

const MAX_PATH_LENGTH: usize = 1024;
/// The size of a blockstore that names none. On Emulab it would take the rest of the disk.
const DEFAULT_SIZE_MIB: u64 = 1024;

pub fn mounts(
    node: &Element,
    name: &str,
    warnings: &mut Warnings,
) -> Result<Vec<MountSpec>, RspecError> {
    let mut mounts = Vec::new();
    for element in &node.children {
        let mount = if element.is_in(TESSERA, "volume") {
            volume(element)
        } else if !element.is_in(EMULAB, "blockstore") {
            continue;
        } else if let Some(path) = element.get("mountpoint") {
            blockstore(element, name, path, warnings)
        } else {
            warnings.add(Warning::UnmountedBlockstore {
                node: name.to_owned(),
            });
            continue;
        };
        mount
            .and_then(|mount| add(&mut mounts, mount, name))
            .map_err(|fault| RspecError::of(element, fault))?;
    }
    Ok(mounts)
}

pub fn add(mounts: &mut Vec<MountSpec>, mount: MountSpec, node: &str) -> Result<(), Fault> {
    if mounts.len() == MAX_MOUNTS {
        return Err(Fault::too_many("mounts on a node", MAX_MOUNTS));
    }
    if mounts.iter().any(|other| other.path == mount.path) {
        return Err(Fault::DuplicateMount {
            node: node.to_owned(),
            path: excerpt(&mount.path),
        });
    }
    mounts.push(mount);
    Ok(())
}

fn volume(element: &Element) -> Result<MountSpec, Fault> {
    let required = |name| element.get(name).ok_or(Fault::Missing(name));
    Ok(MountSpec {
        path: mount_point(required("mountpoint")?)?,
        source: MountSource::Volume {
            name: required("name")?.to_owned(),
            read_only: values::is_true(element.get("readonly")),
        },
    })
}

fn blockstore(
    element: &Element,
    node: &str,
    path: &str,
    warnings: &mut Warnings,
) -> Result<MountSpec, Fault> {
    if let Some(dataset) = element.get("dataset").map(excerpt) {
        let node = node.to_owned();
        warnings.add(Warning::Dataset { node, dataset });
    }
    let size_mib = DISK_MIB
        .read_limit("size", element.get("size"))?
        .unwrap_or(DEFAULT_SIZE_MIB);
    Ok(MountSpec {
        path: mount_point(path)?,
        source: MountSource::Scratch {
            size_mib,
            name: element.get("name").map(str::to_owned),
        },
    })
}

/// An absolute path below the root, with no `.`, `..` or doubled slash.
fn mount_point(text: &str) -> Result<String, Fault> {
    let parts: Vec<&str> = text
        .split('/')
        .filter(|part| !matches!(*part, "" | "."))
        .collect();
    if parts.is_empty()
        || parts.contains(&"..")
        || text.len() > MAX_PATH_LENGTH
        || text.contains(char::is_control)
    {
        return Err(Fault::bad_value(
            "mountpoint",
            text,
            "a folder below /, such as /data",
        ));
    }
    Ok(format!("/{}", parts.join("/")))
}
