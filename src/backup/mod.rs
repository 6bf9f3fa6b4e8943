//! A site's whole state as one file, and a data folder made from such a file.
//!
//! Nothing here knows a table: records are carried as the store has them. Files are carried from
//! a list, so that gigabytes of nodes' files, or an earlier backup, never get in by accident.

mod form;
mod restore;

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind};
use std::path::{Component, Path, PathBuf};

use tempfile::NamedTempFile;
use tessera_store::{RawRecord, StoreError};
use tessera_support::config::{DataFolder, Settings};

use self::form::{Entry, Header, Writer};
pub use self::restore::restore;
use crate::server::{ServerError, control};

const ALWAYS_LEFT_OUT: [&str; 3] = [
    "the files of nodes, snapshots and volumes",
    "imported and saved images",
    "the server's log",
];

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("cannot use {path}: {source}")]
    File { path: PathBuf, source: io::Error },
    #[error(
        "this is not a backup: name a file that `tessera backup` wrote, not compressed or saved again by an editor"
    )]
    NotABackup,
    #[error(
        "the backup's {what} has version {found}, and this Tessera reads up to {known}: upgrade Tessera"
    )]
    TooNew {
        what: &'static str,
        found: u32,
        known: u32,
    },
    #[error("the backup is damaged at line {line} ({problem}): use another copy")]
    Damaged { line: u64, problem: String },
    #[error("{0} is not empty: restore into an empty data folder, named with --data")]
    NotEmpty(PathBuf),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Server(#[from] ServerError),
}

/// Writes the backup, whole or not at all and for its owner's eyes only. Returns what it lacks.
pub fn write(
    data: &DataFolder,
    records: Vec<RawRecord>,
    to: &Path,
) -> Result<Vec<String>, BackupError> {
    let (paths, left_out) = choose_files(data)?;
    let mut entries = Vec::new();
    for path in paths {
        gather(data.path(), path, &mut entries)?;
    }
    entries.extend(records.into_iter().map(Entry::Record));

    let save = || {
        let to = std::path::absolute(to)?;
        // Renaming over a device, such as /dev/stdout, would replace it.
        if fs::symlink_metadata(&to).is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not an ordinary file"));
        }
        let folder = to.parent().unwrap_or(&to);
        let draft = NamedTempFile::new_in(folder)?;
        let header = Header::new(left_out.clone());
        let mut writer = Writer::start(BufWriter::new(draft.as_file()), header)?;
        entries.iter().try_for_each(|entry| writer.add(entry))?;
        writer.finish()?;
        draft.as_file().sync_all()?;
        draft.persist(&to)?;
        File::open(folder)?.sync_all()
    };
    save().map_err(at(to))?;
    Ok(left_out)
}

/// What to carry, from the top of the data folder, and what that leaves out.
fn choose_files(data: &DataFolder) -> Result<(Vec<PathBuf>, Vec<String>), BackupError> {
    let Settings {
        web, trust, lxd, ..
    } = Settings::load(data).map_err(ServerError::from)?;
    let own = [
        data.settings(),
        data.hostname(),
        data.host_key(),
        data.keys(),
        data.trusted(),
        data.own_user(),
    ];
    let lxd = lxd.unwrap_or_default();
    let named = [
        lxd.certificate,
        lxd.key,
        lxd.server_certificate,
        web.certificate,
        web.key,
        trust.aggregate_certificate,
        trust.aggregate_key,
    ];
    let named = named.into_iter().flatten().map(|it| data.path().join(it));

    let mut carried: Vec<PathBuf> = Vec::new();
    let mut left_out = Vec::from(ALWAYS_LEFT_OUT.map(String::from));
    for path in own.into_iter().chain(named) {
        match path
            .strip_prefix(data.path())
            .ok()
            .filter(|it| is_inside(it))
        {
            Some(inside) if carried.iter().any(|it| inside.starts_with(it)) => {}
            Some(inside) => carried.push(inside.to_owned()),
            None => left_out.push(format!("{}, which the settings name", path.display())),
        }
    }
    let socket = data.path().join(control::NAME);
    let known = [
        data.store(),
        data.nodes(),
        data.images(),
        data.log(),
        socket,
    ];
    for path in list(data.path())? {
        if !known.contains(&path)
            && !carried
                .iter()
                .any(|it| data.path().join(it).starts_with(&path))
        {
            left_out.push(format!("{}, which is not Tessera's", path.display()));
        }
    }
    Ok((carried, left_out))
}

/// Adds a file, or all that is in a folder. A link is carried as what it points to.
fn gather(top: &Path, path: PathBuf, entries: &mut Vec<Entry>) -> Result<(), BackupError> {
    let whole = top.join(&path);
    match fs::metadata(&whole) {
        Ok(found) if found.is_dir() => {
            for name in list(&whole)?.iter().filter_map(|it| it.file_name()) {
                gather(top, path.join(name), entries)?;
            }
        }
        Ok(found) if found.is_file() => {
            let contents = fs::read(&whole).map_err(at(&whole))?;
            entries.push(Entry::File { path, contents });
        }
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(at(&whole)(error)),
        _ => {}
    }
    Ok(())
}

fn list(folder: &Path) -> Result<Vec<PathBuf>, BackupError> {
    let read = || {
        fs::read_dir(folder)?
            .map(|entry| Ok(entry?.path()))
            .collect()
    };
    let paths: io::Result<Vec<_>> = read();
    let mut paths = paths.map_err(at(folder))?;
    paths.sort();
    Ok(paths)
}

/// Whether a path stays beneath the folder that it starts from.
fn is_inside(path: &Path) -> bool {
    path.file_name().is_some()
        && path
            .components()
            .all(|it| matches!(it, Component::Normal(_)))
}

fn at(path: &Path) -> impl Fn(io::Error) -> BackupError {
    move |source| BackupError::File {
        path: path.to_owned(),
        source,
    }
}
