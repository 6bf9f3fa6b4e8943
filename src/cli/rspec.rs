//! `tessera rspec`, and reading an RSpec file for any command.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tessera_aggregate as aggregate;
use tessera_model::urn::Urn;
use tessera_rspec::{self as rspec, Options, Report, Request};
use tessera_support::config::{DataFolder, Settings};
use tessera_trust::Site;

use super::output::Format;
use crate::server::site::DEFAULT_NAME;

/// No server takes a request of this size, and a device file would never end.
const MAX_FILE: u64 = 64 << 20;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Say what `up` would build, or why it would not
    Check {
        /// A request RSpec, or the name of a built-in example
        file: PathBuf,
        #[command(flatten)]
        format: Format,
    },
}

pub(super) fn run(data: &DataFolder, Command::Check { file, format }: Command) -> Result<()> {
    let settings = Settings::load(data)?;
    let aggregate = match Site::open(&data.keys()) {
        Ok(site) => site.aggregate().urn().clone(),
        Err(_) => Urn::new(DEFAULT_NAME, "authority", "cm")?,
    };
    let (_, mut request) = load(&file)?;
    let check = || {
        let notes = aggregate::preview_request(&aggregate, &settings, &mut request)?;
        let mut report = Report::new(request)?;
        report.warnings.extend(notes);
        anyhow::Ok(report)
    };
    let report = check().with_context(|| file.display().to_string())?;
    format.print(&report, ToString::to_string)
}

/// Reads a file or a built-in example. Returns its text and the parsed request.
pub(super) fn load(file: &Path) -> Result<(String, Request)> {
    let read = || {
        let text = rspec::decode(&contents(file)?)?;
        let aggregate = Urn::new(DEFAULT_NAME, "authority", "cm")?;
        let request = rspec::parse(
            &text,
            &Options {
                aggregate: &aggregate,
                adopt: true,
            },
        )?;
        ensure!(
            !request.topology.nodes.is_empty(),
            "it asks for no node: add a <node client_id=\"...\"/>"
        );
        Ok((text, request))
    };
    read().with_context(|| file.display().to_string())
}

fn contents(file: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(file).and_then(|file| file.take(MAX_FILE).read_to_end(&mut bytes)) {
        Ok(length) => ensure!((length as u64) < MAX_FILE, "it is too large to be an RSpec"),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {
            let Some(example) = file.to_str().and_then(rspec::example) else {
                let names: Vec<_> = rspec::example_names().collect();
                bail!(
                    "there is no such file, nor an example of that name ({})",
                    names.join(", ")
                );
            };
            bytes.extend(example.as_bytes());
        }
        Err(error) => return Err(error.into()),
    }
    Ok(bytes)
}
