//! `tessera credential inspect`: what a credential allows, and why it would be refused.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use tessera_api::wire;
use tessera_support::config::DataFolder;

use super::client::{self, Who};
use super::output::Format;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Say who may do what until when, and whether this aggregate would accept it
    Inspect {
        file: PathBuf,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        who: Who,
    },
}

pub(super) async fn run(
    data: &DataFolder,
    Command::Inspect { file, format, who }: Command,
) -> Result<()> {
    let file = client::upload(&file)?;
    let inspection: wire::Inspection = who
        .or_operator(data)
        .await?
        .post(&["credentials", "inspect"], &file)
        .await?;
    format.print(&inspection.details, |_| inspection.text)?;
    ensure!(
        inspection.accepted,
        "this aggregate would refuse the credential"
    );
    Ok(())
}
