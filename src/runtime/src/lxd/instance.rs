//! One instance of the project, in the engine's own terms. Each call is one request.

use std::io;

use axum::body::{Body, to_bytes};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tessera_model::ids::NodeRef;
use tessera_node as guest;

use super::engine::{Config, Devices, Route, config, route};
use super::project::{Project, unreachable};
use crate::DriverError;
use crate::error::{Context, Result};

/// The devices that a node has for as long as it exists.
pub const ROOT: &str = "root";
pub const HOST_USR: &str = "host-usr";
const MAX_LOG: usize = 1 << 20;

pub struct Instance<'a> {
    project: &'a Project,
    pub name: String,
}

/// An instance as the engine describes it, and as it is sent back with changes.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Record {
    #[serde(skip_serializing)]
    status: String,
    architecture: String,
    description: String,
    profiles: Vec<String>,
    pub config: Config,
    pub devices: Devices,
}

/// An instance in the list of all, which includes those on lost members.
#[derive(Deserialize)]
pub struct Listed {
    pub name: String,
    pub location: String,
    /// Empty if its member does not answer.
    pub config: Option<Config>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    Stopped,
    Running,
    Frozen,
    /// The instance is changing between those states, or is broken.
    Transitioning,
}

/// The name holds the node's ids, because the engine lists only names for a member that is lost.
pub fn name(at: NodeRef) -> String {
    format!("node-{}-{}", at.slice, at.node)
}

pub fn node_named(instance: &str) -> Option<NodeRef> {
    let (slice, node) = instance.strip_prefix("node-")?.split_once('-')?;
    let at = NodeRef {
        slice: slice.parse().ok()?,
        node: node.parse().ok()?,
    };
    (name(at) == instance).then_some(at)
}

pub async fn list(project: &Project) -> Result<Vec<Listed>> {
    let listed = project.engine.get(route(["instances"]).recursive()).await;
    listed.map_err(unreachable)
}

/// The settings that make a command an instance's init, and stop the engine from starting or moving
/// the instance by itself.
pub fn base_config(project: &Project, init: &str, hostname: &str) -> Config {
    let guest_api = match project.server().is_incus {
        true => "security.guestapi",
        false => "security.devlxd",
    };
    // Init ignores every signal but SIGKILL, and the engine would otherwise wait for it whenever a
    // member shuts down.
    let raw =
        format!("lxc.init.cmd = {init}\nlxc.signal.halt = SIGKILL\nlxc.uts.name = {hostname}\n");
    let mut settings = config([
        ("raw.lxc", raw.as_str()),
        ("boot.autostart", "false"),
        ("cluster.evacuate", "stop"),
        // Under AppArmor, mounting an overlay or making a namespace needs this.
        ("security.nesting", "true"),
        (guest_api, "false"),
    ]);
    settings.extend(project.site_label());
    settings
}

pub fn root_disk(project: &Project) -> Config {
    let pool = project.settings.pool.as_str();
    config([("type", "disk"), ("path", "/"), ("pool", pool)])
}

impl<'a> Instance<'a> {
    pub fn new(project: &'a Project, name: String) -> Self {
        Self { project, name }
    }

    /// Refuses an instance of this name that is not the site's.
    pub async fn find(&self) -> Result<Option<Record>> {
        let found = self.project.engine.find::<Record>(self.route([])).await;
        match found.doing("look for the instance")? {
            Some(record) if !self.project.owns(&record.config) => {
                Err(DriverError::Unsupported(format!(
                    "the instance {} was not made by this site: rename or delete it",
                    self.name
                )))
            }
            found => Ok(found),
        }
    }

    /// `image` is a fingerprint.
    pub async fn create(
        &self,
        member: &str,
        image: &str,
        config: &Config,
        devices: &Devices,
    ) -> Result<()> {
        let body = json!({
            "name": self.name,
            "type": "container",
            "source": {"type": "image", "fingerprint": image},
            "profiles": [],
            "config": config,
            "devices": devices,
        });
        let instances = self.project.on(route(["instances"]), member);
        let made = self.project.engine.post(instances, &body).await;
        // Someone else may have deleted the image from the engine.
        let made = made.inspect_err(|_| self.project.images.invalidate(image));
        made.map(drop).doing("make the instance")
    }

    pub async fn update(&self, record: &Record) -> Result<()> {
        let changed = self.project.engine.put(self.route([]), record).await;
        changed.map(drop).doing("change the instance")
    }

    /// Replaces the in-node program of a stopped instance with this version's.
    pub async fn update_guest(&self) -> Result<()> {
        let written = self.put_program(guest::PATH, guest::BINARY.into()).await;
        written.doing("renew the in-node program")
    }

    pub async fn put_program(&self, path: &str, contents: Body) -> io::Result<()> {
        let file = self.route(["files"]).query("path", path);
        let headers = [
            ("type", "file"),
            ("mode", "0755"),
            ("uid", "0"),
            ("gid", "0"),
        ];
        self.project.engine.upload(file, &headers, contents).await?;
        Ok(())
    }

    pub async fn start(&self) -> Result<()> {
        self.project.muxes.close(&self.name);
        let Err(error) = self.change_state("start").await else {
            return Ok(());
        };
        // For a fault in LXC, the engine gives only the command that it ran. Incus 7 has renamed it.
        let text = error.to_string();
        if (text.contains("forkstart") || text.contains("forklxc"))
            && let Some(cause) = self.first_logged_error().await
        {
            return Err(io::Error::other(cause)).doing(format_args!("start {}", self.name));
        }
        Err(error)
    }

    /// Kills the instance. It is not an error if the instance has just stopped by itself.
    pub async fn stop(&self) -> Result<()> {
        let outcome = self.change_state("stop").await;
        self.project.muxes.close(&self.name);
        self.unless_already(Power::Stopped, outcome).await
    }

    pub async fn freeze(&self) -> Result<()> {
        let outcome = self.change_state("freeze").await;
        self.unless_already(Power::Frozen, outcome).await
    }

    pub async fn thaw(&self) -> Result<()> {
        self.change_state("unfreeze").await
    }

    /// Stops and deletes the instance, if it exists.
    pub async fn remove(&self) -> Result<()> {
        if let Some(found) = self.find().await? {
            if found.power() != Power::Stopped {
                self.stop().await?;
            }
            let deleted = self.project.engine.delete(self.route([])).await;
            deleted.doing("delete the instance")?;
        }
        self.project.muxes.close(&self.name);
        Ok(())
    }

    pub fn route<const N: usize>(&self, beneath: [&str; N]) -> Route {
        route(["instances", &self.name].into_iter().chain(beneath))
    }

    async fn change_state(&self, action: &str) -> Result<()> {
        let body = json!({"action": action, "force": true, "timeout": -1});
        let done = self.project.engine.put(self.route(["state"]), &body).await;
        done.map(drop).doing(format_args!("{action} the instance"))
    }

    async fn first_logged_error(&self) -> Option<String> {
        let log = self
            .project
            .engine
            .download(self.route(["logs", "lxc.log"]));
        let log = to_bytes(log.await.ok()?, MAX_LOG).await.ok()?;
        first_error(&String::from_utf8_lossy(&log)).map(|cause| format!("LXC says: {cause}"))
    }

    /// Ignores an error if the instance is already in the wanted state. The engine refuses such a
    /// request, with no distinct error code.
    async fn unless_already(&self, power: Power, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if self.find().await?.is_some_and(|it| it.power() != power) => Err(error),
            _ => Ok(()),
        }
    }
}

impl Record {
    pub fn power(&self) -> Power {
        match self.status.as_str() {
            "Stopped" => Power::Stopped,
            "Running" | "Ready" => Power::Running,
            "Frozen" => Power::Frozen,
            _ => Power::Transitioning,
        }
    }

    pub fn number(&self, key: &str) -> Option<u64> {
        self.config.get(key)?.parse().ok()
    }

    /// Merges these settings, replaces the devices, and returns whether anything changed. An empty
    /// value removes a setting. Other settings stay, as the engine keeps its own among them.
    pub fn adopt(&mut self, settings: Config, devices: Devices) -> bool {
        let mut config = self.config.clone();
        for (key, value) in settings {
            match value.is_empty() {
                true => config.remove(&key),
                false => config.insert(key, value),
            };
        }
        let differs = config != self.config || devices != self.devices;
        (self.config, self.devices) = (config, devices);
        differs
    }
}

/// A line of LXC's log is `lxc NAME TIME LEVEL PART - PLACE - TEXT`.
fn first_error(log: &str) -> Option<&str> {
    let line = log.lines().find(|line| line.contains(" ERROR "))?;
    line.splitn(3, " - ").nth(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cause_of_a_failed_start_is_the_first_error_in_the_log() {
        let log = "lxc p_n 1.1 WARN     cgfsng - cgfsng.c:fchowmodat:1 - No such file\n\
                   lxc p_n 1.2 ERROR    conf - conf.c:limits:2 - Not permitted - Failed to set\n\
                   lxc p_n 1.3 ERROR    start - start.c:lxc_spawn:3 - Failed to spawn\n";
        assert_eq!(first_error(log), Some("Not permitted - Failed to set"));
    }

    #[test]
    fn only_a_name_that_the_driver_gives_is_a_nodes() {
        let at = node_named("node-7-12").unwrap();
        assert_eq!((at.slice.0, at.node.0), (7, 12));
        for other in ["node-7", "node-07-12", "node-7-12-old", "switch-7-12"] {
            assert_eq!(node_named(other), None, "{other}");
        }
    }
}
