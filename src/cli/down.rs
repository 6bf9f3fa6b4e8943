//! `tessera down`: deletes a slice's nodes and links, and waits until they are gone.

use anyhow::Result;
use tessera_support::config::DataFolder;

use super::client::Who;
use super::output::note;

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, Args { slice, who }: Args) -> Result<()> {
    let mut session = who.session(data).await?;
    session.http.delete::<()>(&["slices", &slice]).await?;
    note(format_args!("Deleted {slice}."));
    Ok(())
}
