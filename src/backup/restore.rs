//! Filling an empty data folder from a backup, all or nothing.
//!
//! The site is put together, and opened once, in a folder inside the data folder, which may be a
//! mount point and so cannot itself be renamed into place. No server starts while that inner
//! folder exists, so a restore that a crash cut short is never taken for a site.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tessera_aggregate::Losses;
use tessera_model::time::Timestamp;
use tessera_store::Store;
use tessera_support::config::DataFolder;
use tessera_support::telemetry::call::Call;
use tessera_trust::Site;

use super::form::{Entry, Reader};
use super::{BackupError, at, list};
use crate::server::ServerError;
use crate::server::site::Opened;

pub struct Restored {
    pub created: Timestamp,
    pub records: usize,
    pub left_out: Vec<String>,
    pub losses: Losses,
}

pub async fn restore(data: &DataFolder, from: &Path) -> Result<Restored, BackupError> {
    let file = File::open(from).map_err(at(from))?;
    let (reader, header) = Reader::start(BufReader::new(file))?;
    let draft = claim(data)?;
    let filled = fill(&draft, reader).await;
    let (records, losses) = filled.inspect_err(|_| drop(fs::remove_dir_all(draft.path())))?;
    move_up(&draft, data)?;
    Ok(Restored {
        created: header.created,
        records,
        left_out: header.left_out,
        losses,
    })
}

fn claim(data: &DataFolder) -> Result<DataFolder, BackupError> {
    let is_used = |paths: Vec<PathBuf>| paths.iter().any(|it| !it.ends_with("lost+found"));
    if data.path().exists() && is_used(list(data.path())?) {
        return Err(BackupError::NotEmpty(data.path().to_owned()));
    }
    data.create().map_err(ServerError::from)?;
    let draft = data.restoring();
    fs::create_dir(draft.path()).map_err(at(draft.path()))?;
    Ok(draft)
}

async fn fill(
    draft: &DataFolder,
    mut reader: Reader<impl BufRead>,
) -> Result<(usize, Losses), BackupError> {
    let (store, mut records) = (Store::open(&draft.store())?, 0);
    while let Some(entry) = reader.next_entry()? {
        match entry {
            Entry::File { path, contents } => {
                let path = draft.path().join(path);
                save(&path, &contents).map_err(at(&path))?;
            }
            Entry::Record(record) => {
                store.import(&record)?;
                records += 1;
            }
        }
    }
    store.durable().await?;
    drop(store);
    Ok((records, admit_losses(draft).await?))
}

async fn admit_losses(draft: &DataFolder) -> Result<Losses, ServerError> {
    // Opening a folder without keys would quietly make it a new site.
    Site::open(&draft.keys())?;
    let aggregate = Opened::open(draft).await?.into_aggregate()?;
    Ok(Call::background("restore")
        .run(aggregate.admit_losses())
        .await
        .0?)
}

fn save(path: &Path, contents: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;
    let mut options = File::options();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    file.write_all(contents)?;
    file.sync_all()?;
    File::open(folder)?.sync_all()
}

fn move_up(draft: &DataFolder, data: &DataFolder) -> Result<(), BackupError> {
    let paths = list(draft.path())?;
    let finish = || {
        for name in paths.iter().filter_map(|path| path.file_name()) {
            fs::rename(draft.path().join(name), data.path().join(name))?;
        }
        let folder = File::open(data.path())?;
        folder.sync_all()?;
        fs::remove_dir(draft.path())?;
        folder.sync_all()
    };
    finish().map_err(at(data.path()))
}
