//! Chooses the data folder that a command works on.
//!
//! It is the one that was named, or else the caller's own. A caller who has none is led to the
//! machine's site, because a second site would only find its ports taken.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use rustix::process::geteuid;
use tessera_support::config::{DataFolder, Settings};

use super::client::Unit;
use super::output::note;
use crate::server::other_server::{OtherServer, user_name};

/// What a command does with the data folder.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    /// It only prints the folder's path.
    Name,
    /// It makes or serves a site there.
    Create,
    /// It reads the site, and also works if there is none.
    Inspect,
    /// It works on the site with or without a server, and makes one if there is none.
    Administer,
    /// It needs the site's server, which it starts if need be.
    Experiment,
    /// It deletes the site's slices.
    Destroy,
    /// It acts as a user of any site, and looks at the folder only to see if that site is there.
    ActAs,
}

pub(super) fn choose(named: Option<PathBuf>, purpose: Purpose) -> Result<DataFolder> {
    let is_named = named.is_some();
    let data = DataFolder::locate(named)?;
    if !matches!(purpose, Purpose::Name | Purpose::ActAs) {
        check_access(&data)?;
    }
    if is_named || matches!(purpose, Purpose::Name | Purpose::Create) {
        return Ok(data);
    }
    let is_in_use = data.has_site().unwrap_or(true) || data.settings().exists();
    match site_of_machine().filter(|machine| machine.path() != data.path()) {
        Some(machine) if is_in_use => note(format_args!(
            "note: this uses root's own site, in {}. For the service's, add `--data {}`, or move \
             root's away",
            data.path().display(),
            machine.path().display()
        )),
        Some(machine) if purpose == Purpose::Destroy => bail!(
            "this would delete every slice of the machine's site: if you mean that, add `--data {}`",
            machine.path().display()
        ),
        Some(machine) => return Ok(machine),
        None if is_in_use => {}
        None => check_default_port(&data, purpose)?,
    }
    Ok(data)
}

/// Tells a caller who has no site of the server that they probably meant.
fn check_default_port(data: &DataFolder, purpose: Purpose) -> Result<()> {
    if matches!(purpose, Purpose::Inspect | Purpose::ActAs) {
        return Ok(());
    }
    let Some(server) = OtherServer::on(Settings::default().server.listen.port()) else {
        return Ok(());
    };
    let text = format!("you have no site of your own, and {server}");
    ensure!(
        purpose != Purpose::Experiment,
        "{text}. To make your own, set another server.listen in {}",
        data.settings().display()
    );
    note(format_args!("note: {text}"));
    Ok(())
}

fn site_of_machine() -> Option<DataFolder> {
    let data = DataFolder::locate(Some(Unit::of_machine()?.data)).ok()?;
    data.has_site().ok()?.then_some(data)
}

/// Without this check, a folder that the caller may not enter would pass for an empty one.
fn check_access(data: &DataFolder) -> Result<()> {
    let Some(error) = (data.has_site().err()).filter(|it| it.kind() == ErrorKind::PermissionDenied)
    else {
        return Ok(());
    };
    let nearest = data.path().ancestors().find_map(|it| it.metadata().ok());
    let remedy = match nearest.map(|it| it.uid()) {
        Some(owner) if owner != geteuid().as_raw() => format!(
            "run the command as its owner, {}, or pass `--as` with a folder from `tessera user add`",
            user_name(owner)
        ),
        _ => "give it and the folders above it the mode 700".to_owned(),
    };
    bail!("cannot use {}: {error}: {remedy}", data.path().display())
}
