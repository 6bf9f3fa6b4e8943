//! Writes a site's whole state to one file, and restores a data folder from such a file.
//!
//! Records are copied as raw JSON, so this module knows no table. Only listed files are included,
//! so gigabytes of nodes' files, or an earlier backup, never get in by accident.

mod error;
mod format;
mod restore;

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;
use tessera_store::{RawRecord, Store};
use tessera_support::config::{DataFolder, Settings};

use self::error::{BackupError, file_error};
use self::format::{Entry, Header, Reader, Writer, is_inside};
pub use self::restore::restore;
use crate::server::{ServerError, cluster_claim, control};

const ALWAYS_LEFT_OUT: [&str; 3] = [
    "the files of nodes, snapshots and volumes",
    "imported and saved images",
    "the server's log",
];

/// Writes the backup atomically, readable only by its owner. Returns what was left out.
pub fn write(
    data: &DataFolder,
    records: Vec<RawRecord>,
    to: &Path,
) -> Result<Vec<String>, BackupError> {
    let (paths, left_out) = choose_files(data)?;
    // The records may come from a running server that is older than this program.
    let store_format = Store::format(&data.store())?;
    let mut entries = Vec::new();
    for path in paths {
        add_files(data.path(), path, &mut entries)?;
    }
    entries.extend(records.into_iter().map(Entry::Record));

    check_destination(to)?;
    let save = || {
        let to = std::path::absolute(to)?;
        let folder = to.parent().unwrap_or(&to);
        let staging = NamedTempFile::new_in(folder)?;
        let header = Header::new(store_format, left_out.clone());
        let mut writer = Writer::start(BufWriter::new(staging.as_file()), header)?;
        entries.iter().try_for_each(|entry| writer.add(entry))?;
        writer.finish()?;
        staging.as_file().sync_all()?;
        staging.persist(&to)?;
        File::open(folder)?.sync_all()
    };
    save().map_err(file_error(to))?;
    Ok(left_out)
}

/// Refuses to replace anything but an earlier backup or an empty file.
pub fn check_destination(to: &Path) -> Result<(), BackupError> {
    let found = match fs::symlink_metadata(to) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        found => found.map_err(file_error(to))?,
    };
    // Renaming over a device, such as /dev/stdout, would replace it.
    if !found.is_file() {
        let error = io::Error::other("it is not an ordinary file");
        return Err(file_error(to)(error));
    }
    let file = File::open(to).map_err(file_error(to))?;
    match Reader::start(BufReader::new(file)) {
        Err(BackupError::NotABackup) if found.len() > 0 => {
            Err(BackupError::WouldReplace(to.to_owned()))
        }
        _ => Ok(()),
    }
}

/// Returns the paths to include, relative to the data folder, and a description of the rest.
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

    let mut included: Vec<PathBuf> = Vec::new();
    let mut left_out = Vec::from(ALWAYS_LEFT_OUT.map(String::from));
    for path in own.into_iter().chain(named) {
        match path
            .strip_prefix(data.path())
            .ok()
            .filter(|it| is_inside(it))
        {
            Some(inside) if included.iter().any(|it| inside.starts_with(it)) => {}
            Some(inside) => included.push(inside.to_owned()),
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
        data.path().join(cluster_claim::NAME),
    ];
    for path in list(data.path())? {
        if !known.contains(&path)
            && !included
                .iter()
                .any(|it| data.path().join(it).starts_with(&path))
        {
            left_out.push(format!("{}, which is not Tessera's", path.display()));
        }
    }
    Ok((included, left_out))
}

/// Adds a file, or everything in a folder. Symbolic links are followed.
fn add_files(root: &Path, path: PathBuf, entries: &mut Vec<Entry>) -> Result<(), BackupError> {
    let full_path = root.join(&path);
    match fs::metadata(&full_path) {
        Ok(found) if found.is_dir() => {
            for name in list(&full_path)?.iter().filter_map(|it| it.file_name()) {
                add_files(root, path.join(name), entries)?;
            }
        }
        Ok(found) if found.is_file() => {
            let contents = fs::read(&full_path).map_err(file_error(&full_path))?;
            entries.push(Entry::File { path, contents });
        }
        Err(error) if error.kind() != ErrorKind::NotFound => {
            return Err(file_error(&full_path)(error));
        }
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
    let mut paths = paths.map_err(file_error(folder))?;
    paths.sort();
    Ok(paths)
}
