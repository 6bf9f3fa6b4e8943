//! Restores a backup into an empty data folder, either completely or not at all.
//!
//! The site is assembled, and opened once, in a staging folder inside the data folder. The data
//! folder may be a mount point, so it cannot itself be renamed into place. No server starts while
//! the staging folder exists, so an interrupted restore is never mistaken for a site.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tessera_aggregate::MissingData;
use tessera_model::time::Timestamp;
use tessera_store::Store;
use tessera_support::config::DataFolder;
use tessera_support::telemetry::call::Call;
use tessera_trust::Site;

use super::error::{BackupError, file_error};
use super::format::{Entry, Reader};
use super::list;
use crate::server::ServerError;
use crate::server::site::OpenFolder;

pub struct Restored {
    pub created: Timestamp,
    pub records: usize,
    pub left_out: Vec<String>,
    pub losses: MissingData,
}

pub async fn restore(data: &DataFolder, from: &Path) -> Result<Restored, BackupError> {
    let file = File::open(from).map_err(file_error(from))?;
    let (reader, header) = Reader::start(BufReader::new(file))?;
    let staging = create_staging(data)?;
    let filled = fill(&staging, reader, header.store_format).await;
    let (records, losses) = filled.inspect_err(|_| drop(fs::remove_dir_all(staging.path())))?;
    move_into_place(&staging, data)?;
    Ok(Restored {
        created: header.created,
        records,
        left_out: header.left_out,
        losses,
    })
}

fn create_staging(data: &DataFolder) -> Result<DataFolder, BackupError> {
    let is_used = |paths: Vec<PathBuf>| paths.iter().any(|it| !it.ends_with("lost+found"));
    if data.path().exists() && is_used(list(data.path())?) {
        return Err(BackupError::NotEmpty(data.path().to_owned()));
    }
    data.create().map_err(ServerError::from)?;
    let staging = data.restoring();
    fs::create_dir(staging.path()).map_err(file_error(staging.path()))?;
    Ok(staging)
}

async fn fill(
    staging: &DataFolder,
    mut reader: Reader<impl BufRead>,
    store_format: u32,
) -> Result<(usize, MissingData), BackupError> {
    let store = Store::open_for_import(&staging.store(), store_format)?;
    let mut records = 0;
    while let Some(entry) = reader.next_entry()? {
        match entry {
            Entry::File { path, contents } => {
                let path = staging.path().join(path);
                save(&path, &contents).map_err(file_error(&path))?;
            }
            Entry::Record(record) => {
                store.import(&record)?;
                records += 1;
            }
        }
    }
    store.durable().await?;
    drop(store);
    Ok((records, record_losses(staging).await?))
}

/// Opens the site, which migrates an older store, and records the files that the backup lacks.
async fn record_losses(staging: &DataFolder) -> Result<MissingData, ServerError> {
    // Opening a folder without keys would quietly make it a new site.
    Site::open(&staging.keys())?;
    let aggregate = OpenFolder::open(staging).await?.into_aggregate()?;
    Ok(Call::background("restore")
        .run(aggregate.forget_missing_data())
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

fn move_into_place(staging: &DataFolder, data: &DataFolder) -> Result<(), BackupError> {
    let paths = list(staging.path())?;
    let finish = || {
        for name in paths.iter().filter_map(|path| path.file_name()) {
            fs::rename(staging.path().join(name), data.path().join(name))?;
        }
        let folder = File::open(data.path())?;
        folder.sync_all()?;
        fs::remove_dir(staging.path())?;
        folder.sync_all()
    };
    finish().map_err(file_error(data.path()))
}
