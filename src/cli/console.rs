//! `tessera console`: a link that signs its first visitor in to the web console.

use anyhow::Result;
use tessera_support::config::DataFolder;

use super::client::{self, Who};
use super::output::{note, say};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let mut session = args.who.session(data).await?;
    let site: String = if session.folder.is_of_site(data) {
        let mut server = client::operator(data).await?;
        server.post(&["console", "listener"], &()).await?
    } else {
        session.folder.url().trim_end_matches('/').to_owned()
    };
    let path: String = session.http.post(&["console", "link"], &()).await?;
    note(format_args!(
        "This link signs you in as {}, once, within 10 minutes:",
        session.folder.name()
    ));
    say(format_args!("{site}{path}"));
    Ok(())
}
