//! Refuses a copy that would destroy a file, which `scp` would do without a word.
//!
//! `scp` empties each destination before it reads the source, so a file that is copied onto itself
//! is lost. Of two files with one destination, it keeps the last.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::listing::{Entry, Shell};

/// One of the command's paths.
pub(super) struct Location {
    /// The node's name, unless the path is on this machine.
    pub(super) node: Option<String>,
    pub(super) shell: Shell,
    /// It starts with `/` or `.`, so no command takes it for an option.
    pub(super) path: PathBuf,
}

/// A file or folder that will be copied.
struct Item<'a> {
    source: &'a Location,
    entry: Entry,
    /// Its path after the copy, if the target is a folder.
    destination: PathBuf,
}

/// A path as the user would write it.
struct Named<'a>(&'a Location, &'a Path);

pub(super) fn check(sources: &[Location], target: &Location) -> Result<()> {
    let is_between_nodes = target.node.is_some() && sources.iter().any(|it| it.node.is_some());
    // What one folder holds cannot clash.
    if sources.len() == 1 && !is_between_nodes && !sources.iter().any(Location::has_wildcard) {
        return Ok(());
    }
    let (mut items, mut tops) = (Vec::new(), 0);
    let mut unlisted = Vec::new();
    for source in sources {
        let Some(trees) = source.shell.trees(&source.path)? else {
            unlisted.push(source);
            continue;
        };
        tops += trees.len();
        for tree in trees {
            let top = target.path.join(last_name(&tree.top));
            items.extend(tree.entries.into_iter().filter_map(|entry| {
                let within = entry.path.strip_prefix(&tree.top).ok()?;
                Some(Item {
                    source,
                    destination: top.iter().chain(within).collect(),
                    entry,
                })
            }));
        }
    }
    for source in unlisted {
        check_by_name(source, sources, target)?;
    }
    check_clashes(&items, target)?;
    if is_between_nodes {
        // `scp` itself requires a folder for several sources, but not for one pattern's matches.
        check_overlap(&items, target, sources.len() == 1 && tops > 1)?;
    }
    Ok(())
}

/// Two folders may be merged, and one file may be named twice.
fn check_clashes(items: &[Item], target: &Location) -> Result<()> {
    let mut taken = HashMap::new();
    for item in items {
        let Some(other) = taken.insert(&item.destination, item) else {
            continue;
        };
        let are_folders = item.entry.is_folder && other.entry.is_folder;
        ensure!(
            are_folders || item.entry.is_same_file(&other.entry),
            "{other} and {item} would both be copied to {}: copy each to a folder or a name of \
             its own",
            Named(target, &item.destination)
        );
    }
    Ok(())
}

/// Compares inodes across nodes too, because they can mount the same volume.
fn check_overlap(items: &[Item], target: &Location, needs_folder: bool) -> Result<()> {
    let items = Vec::from_iter(items.iter().filter(|it| it.source.node.is_some()));
    let parent = target.path.parent().unwrap_or(&target.path);
    let mut paths = vec![&*target.path, parent];
    paths.extend(items.iter().map(|it| &*it.destination));
    let Some(existing) = target.shell.entries(&paths)? else {
        return Ok(());
    };
    let existing: HashMap<&Path, _> = existing.iter().map(|it| (&*it.path, it)).collect();
    let by_inode: HashMap<_, _> = items.iter().map(|it| (&it.entry.inode, *it)).collect();
    let item_at = |path: &Path| {
        let entry = existing.get(path)?;
        (by_inode.get(&entry.inode)).filter(|item| item.entry.is_same_file(entry))
    };

    for item in &items {
        let Some(found) = item_at(&item.destination) else {
            continue;
        };
        let destination = Named(target, &item.destination);
        ensure!(
            !found.entry.is_same_file(&item.entry),
            "{item} would be copied onto itself, at {destination}: choose another target"
        );
        ensure!(
            found.entry.is_folder,
            "{item} would replace {found}, which is also being copied: choose another target"
        );
    }
    let (found, name) = (existing.get(&*target.path), Named(target, &target.path));
    match item_at(found.map_or(parent, |it| &it.path)) {
        Some(item) if item.entry.is_folder => {
            bail!("{item} would be copied into itself, at {name}: choose a target outside it")
        }
        Some(item) => bail!("{item} would be copied onto itself, at {name}: choose another target"),
        None if needs_folder && !found.is_some_and(|it| it.is_folder) => {
            bail!("{name} is not a folder, so it cannot take several files: make the folder first")
        }
        None => Ok(()),
    }
}

/// Where a source cannot be listed, this refuses what its name and the shell cannot show to be safe.
fn check_by_name(source: &Location, sources: &[Location], target: &Location) -> Result<()> {
    let is_namesake = |other: &&Location| last_name(&other.path) == last_name(&source.path);
    let is_within_node = source.node.is_some() && source.node == target.node;
    let overlaps = match is_within_node {
        true => source.shell.overlaps(&source.path, &target.path)?,
        false => Some(false),
    };
    ensure!(
        overlaps != Some(true),
        "{} would be copied onto itself or into itself: choose another target",
        Named(source, &source.path)
    );
    ensure!(
        overlaps.is_some() && sources.iter().filter(is_namesake).count() == 1,
        "cannot list {} with `sh`, `find` and `stat`, to see that no file would be lost: copy it \
         to this machine by itself",
        Named(source, &source.path)
    );
    Ok(())
}

/// The name under which `scp` puts a path in a folder. Unlike `Path::file_name`, it can be `.`.
fn last_name(path: &Path) -> &OsStr {
    let mut names = path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/');
    OsStr::from_bytes(names.find(|name| !name.is_empty()).unwrap_or(b"."))
}

impl Location {
    fn has_wildcard(&self) -> bool {
        let bytes = self.path.as_os_str().as_bytes();
        self.node.is_some() && bytes.iter().any(|byte| b"*?[".contains(byte))
    }
}

impl Display for Item<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Named(self.source, &self.entry.path).fmt(f)
    }
}

impl Display for Named<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(location, path) = self;
        if let Some(node) = &location.node {
            write!(f, "{node}:")?;
        }
        path.strip_prefix(".").unwrap_or(path).display().fmt(f)
    }
}
