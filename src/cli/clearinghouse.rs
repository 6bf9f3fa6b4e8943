//! `tessera clearinghouse`: the identity with which to call ListUsage, ListHistory and Shutdown.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use tessera_support::config::DataFolder;

use super::client::{self, folder};
use super::output::say;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write cert.pem, key.pem and ca.pem in
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
}

pub(super) async fn run(data: &DataFolder, Args { out }: Args) -> Result<()> {
    ensure!(
        !out.join("key.pem").exists(),
        "{} already holds a key: name another folder",
        out.display()
    );
    let mut server = client::operator(data).await?;
    folder::write_identity(
        &out,
        &server.get(&["site"]).await?,
        &server.get(&["clearinghouse"]).await?,
    )?;
    say(format_args!(
        "Wrote the Clearinghouse's certificate and key to {}.",
        out.display()
    ));
    Ok(())
}
