//! `tessera serve`: the server, logging to standard error.

use std::io::stderr;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use clap::builder::FalseyValueParser;
use tessera_support::config::DataFolder;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::server;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where to serve HTTPS [default: server.listen in the settings, or 127.0.0.1:12369]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<SocketAddr>,
    /// Let every node reach outside hosts, until this server stops
    #[arg(long)]
    egress: bool,
    /// How much to log: error, warn, info or debug
    #[arg(
        long,
        env = "TESSERA_LOG",
        value_name = "LEVEL",
        default_value = "info"
    )]
    log: Level,
    /// Log a JSON object a line
    #[arg(long, env = "TESSERA_LOG_JSON", value_parser = FalseyValueParser::new())]
    log_json: bool,
    /// Leave the terminal's session, so as to outlive it
    #[arg(long, hide = true)]
    detach: bool,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    if args.detach {
        rustix::process::setsid().context("cannot leave the terminal's session")?;
    }
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = if args.log_json {
        lines
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed()
    } else {
        lines.boxed()
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(Targets::new().with_target("tessera", args.log))
        .try_init()?;
    let Args { listen, egress, .. } = args;
    Ok(server::serve(data, server::Flags { listen, egress }).await?)
}
