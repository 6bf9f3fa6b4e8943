//! `tessera backup` and `tessera restore`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tessera_aggregate::MissingData;
use tessera_model::time;
use tessera_store::RawRecord;
use tessera_support::config::DataFolder;
use tessera_trust::Site;

use super::client;
use super::output::say;
use crate::backup;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The backup. It holds the site's private keys
    file: PathBuf,
}

pub(super) async fn save(data: &DataFolder, Args { file }: Args) -> Result<()> {
    // Without this check, a mistyped folder would become a new site, whose backup could replace a
    // good one.
    Site::open(&data.keys()).context("there is nothing to back up")?;
    ensure!(
        file != Path::new("-"),
        "a backup holds private keys, and is not written to standard output: name a file"
    );
    backup::check_destination(&file)?;
    let mut server = client::operator(data).await?;
    let reply = axum::body::to_bytes(server.download(&["records"]).await?, usize::MAX).await?;
    let records: Vec<RawRecord> = serde_json::from_slice(&reply)?;
    let count = records.len();
    let left_out = backup::write(data, records, &file)?;
    say(format_args!(
        "Wrote {count} records, and the site's settings, trust and private keys, to {}.",
        file.display()
    ));
    list("It leaves out:", &left_out);
    Ok(())
}

pub(super) async fn restore(data: &DataFolder, Args { file }: Args) -> Result<()> {
    let restored = backup::restore(data, &file).await;
    let restored = restored.with_context(|| format!("cannot restore {}", file.display()))?;
    say(format_args!(
        "Restored {} records as of {} into {}.",
        restored.records,
        time::format(restored.created),
        data.path().display()
    ));
    list("The backup left out:", &restored.left_out);
    list("So:", &consequences(&restored.losses));
    Ok(())
}

fn consequences(losses: &MissingData) -> Vec<String> {
    let mut lines = vec!["nodes boot afresh from their images when the server starts".to_owned()];
    if !losses.images.is_empty() {
        lines.push(format!(
            "these images are gone, and their nodes fail until they are imported again: {}",
            losses.images.join(", ")
        ));
    }
    if losses.snapshots > 0 {
        lines.push(format!("snapshots that are gone: {}", losses.snapshots));
    }
    if losses.volumes > 0 {
        lines.push(format!("volumes that are now `failed`: {}", losses.volumes));
    }
    lines
}

fn list(heading: &str, lines: &[String]) {
    say(heading);
    lines.iter().for_each(|line| say(format_args!("  {line}")));
}
