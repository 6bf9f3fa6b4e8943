//! The cluster's members and their health.
//!
//! The engine has no event for a member that stops or starts answering, so this is the one thing
//! that the driver polls. A member is asked for its size only when it joins or returns.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use serde::Deserialize;

use super::engine::{Config, route};
use super::project::{PROMPTLY, Project, unreachable};
use crate::driver::error::Result;
use crate::model::cluster::{Health, Member};

const MEASURED_AT_ONCE: usize = 16;
const EVACUATED: &str = "it is evacuated";
const RESTORING: &str = "Restoring cluster member";

#[derive(Deserialize)]
struct Listed {
    server_name: String,
    status: String,
    #[serde(default)]
    config: Option<Config>,
}

#[derive(Deserialize)]
struct Operation {
    description: String,
}

#[derive(Deserialize)]
struct Operations {
    #[serde(default)]
    running: Vec<Operation>,
}

#[derive(Deserialize)]
struct Resources {
    cpu: Cpu,
    memory: Memory,
}

#[derive(Deserialize)]
struct Cpu {
    architecture: String,
    total: u32,
}

#[derive(Deserialize)]
struct Memory {
    total: u64,
}

pub async fn survey(project: &Project) -> Result<BTreeMap<String, Member>> {
    let known = project.cluster.borrow().clone();
    let described = stream::iter(list(project).await?).map(|(name, health)| {
        let known = known.members.get(&name).cloned();
        async move {
            let member = describe(project, &name, health, known).await;
            (name, member)
        }
    });
    Ok(described.buffer_unordered(MEASURED_AT_ONCE).collect().await)
}

async fn list(project: &Project) -> Result<Vec<(String, Health)>> {
    let (server, engine) = (project.server(), &project.engine);
    if !server.clustered {
        let answered = engine.get_within::<serde::de::IgnoredAny>(route([]).global(), PROMPTLY);
        answered.await.map_err(unreachable)?;
        return Ok(vec![(server.name.clone(), Health::Online)]);
    }
    let members = route(["cluster", "members"]).recursive().global();
    let listed = engine.get_within::<Vec<Listed>>(members, PROMPTLY).await;
    let listed = listed.map_err(unreachable)?.into_iter();
    Ok(listed
        .map(|it| (it.server_name.clone(), it.health()))
        .collect())
}

async fn describe(project: &Project, name: &str, health: Health, known: Option<Member>) -> Member {
    let is_lost = |health: &Health| matches!(health, Health::Lost(_));
    let known = known.unwrap_or(Member {
        health: Health::Online,
        memory_mib: 0,
        cores: 0,
        architecture: String::new(),
    });
    if is_lost(&health) || known.cores > 0 && !is_lost(&known.health) {
        return Member { health, ..known };
    }
    if known.health == Health::Lost(EVACUATED.to_owned()) && may_be_restoring(project).await {
        return known;
    }
    let resources = project.on(route(["resources"]).global(), name);
    match project.engine.get_within(resources, PROMPTLY).await {
        Ok(Resources { cpu, memory }) => Member {
            health,
            memory_mib: memory.total >> 20,
            cores: cpu.total,
            architecture: cpu.architecture,
        },
        Err(_) if is_lost(&known.health) => known,
        Err(_) => Member {
            health: Health::Closed("it has not yet said how large it is".to_owned()),
            ..known
        },
    }
}

/// LXD calls a member online while it still starts the instances that were evacuated, and gives the
/// whole restore up if one of them is busy.
async fn may_be_restoring(project: &Project) -> bool {
    let all = route(["operations"]).recursive().global();
    let all = project.engine.get_within::<Operations>(all, PROMPTLY).await;
    all.map_or(true, |all| {
        all.running.iter().any(|it| it.description == RESTORING)
    })
}

impl Listed {
    /// The engine's own message is left out, as it changes by the second. An evacuated member counts
    /// as lost: it runs no instance, and keeps that status when it is switched off.
    fn health(&self) -> Health {
        let scheduler = self
            .config
            .as_ref()
            .and_then(|it| it.get("scheduler.instance"));
        match self.status.as_str() {
            "Offline" => Health::Lost("the cluster gets no heartbeat from it".to_owned()),
            "Evacuating" | "Evacuated" | "Restoring" => Health::Lost(EVACUATED.to_owned()),
            "Online" => match scheduler.filter(|it| ["manual", "group"].contains(&it.as_str())) {
                Some(mode) => Health::Closed(format!("its scheduler.instance is {mode}")),
                None => Health::Online,
            },
            other => Health::Closed(format!("it is {}", other.to_lowercase())),
        }
    }
}
