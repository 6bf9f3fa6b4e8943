//! `tessera init`: names a site and makes its keys.

use anyhow::Result;
use tessera_support::config::DataFolder;

use super::client::Unit;
use super::output::say;
use crate::server::site::{self, DEFAULT_NAME};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The site's name in URNs, such as lab.example. It can never be changed
    #[arg(long, value_name = "NAME", default_value = DEFAULT_NAME)]
    authority: String,
    /// The name by which clients reach this machine
    #[arg(long, value_name = "HOST", default_value = DEFAULT_NAME)]
    hostname: String,
}

pub(super) fn run(
    data: &DataFolder,
    Args {
        authority,
        hostname,
    }: &Args,
) -> Result<()> {
    let site = site::init(data, authority, hostname)?;
    say(format_args!(
        "Made {} in {}.",
        site.aggregate().urn(),
        data.path().display()
    ));
    let next = match Unit::of(data.path()) {
        Some(unit) => format!(
            "Start it with `{}`. For other machines to reach it, first set server.listen in {}",
            unit.command("enable --now"),
            data.settings().display()
        ),
        None => "For other machines to reach it, run `tessera serve --listen 0.0.0.0:12369`".into(),
    };
    say(format_args!("Enrol users with `tessera user add`. {next}."));
    Ok(())
}
