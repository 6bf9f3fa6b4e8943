//! `tessera shutdown`: an administrator's emergency stop for one slice.

use anyhow::Result;
use tessera_api::wire;
use tessera_support::config::DataFolder;

use super::client::Who;
use super::output::say;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The slice's name, or its URN if it is another authority's
    slice: String,
    /// End the shutdown, and let the slice's nodes run again
    #[arg(long)]
    clear: bool,
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, Args { slice, clear, who }: Args) -> Result<()> {
    let _: wire::Shutdown = who
        .or_operator(data)
        .await?
        .post(&["slices", &slice, "shutdown"], &wire::Shutdown { clear })
        .await?;
    if clear {
        say(format_args!("{slice} is no longer shut down."));
    } else {
        say(format_args!(
            "{slice} is shut down, and keeps its files, until `tessera shutdown --clear`."
        ));
    }
    Ok(())
}
