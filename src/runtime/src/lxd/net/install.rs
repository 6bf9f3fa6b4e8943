//! Makes and starts a switch's instance.
//!
//! It is made from the built-in image, and given this binary and the libraries that it loads. So it
//! needs nothing from its member, and no image of its own, which the engine could not delete while
//! a member is lost.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use axum::body::Body;
use tessera_model::plan::BUILT_IN_IMAGE;
use tokio::process::Command;
use tokio_util::io::ReaderStream;

use super::protocol::{SITE, UNDERLAY};
use super::switch::FLAG;
use crate::error::{Context, Result};
use crate::lxd::engine::{Config, Devices, config};
use crate::lxd::instance::{self, Instance, Power, ROOT, Record};
use crate::lxd::project::Project;

/// Identifies the binary and the network that a switch has. It is written after the binary is
/// uploaded.
const VERSION: &str = "user.tessera.switch";
const FOLDER: &str = "/.tessera";
const BINARY: &str = "/proc/self/exe";

/// Makes sure that the switch runs. A switch of another version is reinstalled if that disturbs no
/// node.
pub async fn start(instance: &Instance<'_>, project: &Project, member: &str) -> Result<()> {
    let version = version(project).doing("look at the server's own binary")?;
    let Some(found) = instance.find().await? else {
        let image = project.images.get(BUILT_IN_IMAGE).await?.fingerprint;
        let devices = with_own_devices(project, Devices::new());
        (instance.create(member, &image, &project.site_label(), &devices)).await?;
        return reinstall(instance, project, version).await;
    };
    let is_current = found.config.get(VERSION) == Some(&version);
    let is_idle = found
        .devices
        .keys()
        .all(|name| name == ROOT || name == UNDERLAY);
    match found.power() {
        Power::Running if is_current || !is_idle => return Ok(()),
        Power::Stopped => {}
        _ => instance.stop().await?,
    }
    match is_current {
        true => instance.start().await,
        false => reinstall(instance, project, version).await,
    }
}

async fn record(instance: &Instance<'_>) -> Result<Record> {
    let found = instance.find().await?;
    found
        .ok_or(io::ErrorKind::NotFound)
        .doing("find the switch")
}

async fn reinstall(instance: &Instance<'_>, project: &Project, version: String) -> Result<()> {
    let mut command = format!("{FOLDER}/switch {FLAG}");
    let action = "give the switch its program";
    upload(instance, Path::new(BINARY), "switch")
        .await
        .doing(action)?;
    for Library { path, is_loader } in libraries().await.doing(action)? {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        upload(instance, &path, &name).await.doing(action)?;
        if is_loader {
            command = format!("{FOLDER}/{name} --library-path {FOLDER} {command}");
        }
    }
    instance.update_guest().await?;
    let mut found = record(instance).await?;
    let devices = with_own_devices(project, found.devices.clone());
    found.adopt(settings(project, &command, version), devices);
    instance.update(&found).await?;
    instance.start().await
}

async fn upload(instance: &Instance<'_>, from: &Path, name: &str) -> io::Result<()> {
    let file = tokio::fs::File::open(from).await?;
    let body = Body::from_stream(ReaderStream::with_capacity(file, 1 << 20));
    let path = format!("{FOLDER}/{name}");
    instance.put_program(&path, body).await
}

fn settings(project: &Project, command: &str, version: String) -> Config {
    let mut settings = instance::base_config(project, command, "switch");
    settings.extend(config([
        (VERSION, version.as_str()),
        (&format!("environment.{SITE}"), &project.settings.site),
        ("security.nesting", "false"),
    ]));
    settings
}

fn with_own_devices(project: &Project, mut devices: Devices) -> Devices {
    devices.insert(ROOT.to_owned(), instance::root_disk(project));
    devices.remove(UNDERLAY);
    if let Some(network) = &project.settings.network {
        let underlay = [("type", "nic"), ("network", network), ("name", UNDERLAY)];
        devices.insert(UNDERLAY.to_owned(), config(underlay));
    }
    devices
}

fn version(project: &Project) -> io::Result<String> {
    let binary = std::fs::metadata(BINARY)?;
    let network = project.settings.network.as_deref().unwrap_or_default();
    Ok(format!("{}-{}-{network}", binary.len(), binary.mtime()))
}

#[derive(Debug, PartialEq)]
struct Library {
    path: PathBuf,
    is_loader: bool,
}

/// Asks the loader for this binary's libraries, as `ldd` does. A static binary prints only its
/// version.
async fn libraries() -> io::Result<Vec<Library>> {
    let mut trace = Command::new(BINARY);
    trace.arg("--version").env("LD_TRACE_LOADED_OBJECTS", "1");
    Ok(listed_in(&String::from_utf8_lossy(
        &trace.output().await?.stdout,
    )))
}

fn listed_in(trace: &str) -> Vec<Library> {
    let library = |line: &str| {
        let line = line.trim().rsplit_once(" (")?.0;
        let (name, path) = line.split_once(" => ").unwrap_or((line, line));
        path.starts_with('/').then(|| Library {
            path: path.into(),
            is_loader: name.starts_with('/'),
        })
    };
    trace.lines().filter_map(library).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loader_is_the_library_that_is_named_by_its_path() {
        let trace =
            "\tlinux-vdso.so.1 (0x1)\n\tlibc.so.6 => /lib/libc.so.6 (0x2)\n\t/lib/ld.so (0x3)\n";
        let listed = listed_in(trace).into_iter();
        let found = Vec::from_iter(listed.map(|it| (it.path, it.is_loader)));
        assert_eq!(
            found,
            [
                ("/lib/libc.so.6".into(), false),
                ("/lib/ld.so".into(), true)
            ]
        );
        assert_eq!(listed_in("tessera 0.1.0\n"), []);
    }
}
