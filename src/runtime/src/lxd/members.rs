//! The cluster's members and their health.
//!
//! The engine has no event for a member that stops or starts answering, so this is the one thing
//! that the driver polls. A member is asked for its size only when it joins or returns.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::Deserialize;
use tessera_model::cluster::{Health, Member};

use super::engine::{Config, route};
use super::project::{Project, QUERY_TIMEOUT, unreachable};
use crate::error::Result;

const MAX_CONCURRENT_QUERIES: usize = 16;
const NO_HEARTBEAT: &str = "the cluster gets no heartbeat from it";
/// This is longer than a round of heartbeats can be delayed.
const HEARTBEAT_GRACE: Duration = Duration::from_secs(10);
const EVACUATED: &str = "it is evacuated";
const RESTORING: &str = "Restoring cluster member";

/// When the engine first reported each offline member as offline.
///
/// The engine records heartbeats at the end of a round, which a dead member delays. Healthy members
/// then appear offline too, for some seconds. So while several are offline, a new one is confirmed
/// only after a grace period.
#[derive(Default)]
pub struct MissedHeartbeats(Mutex<BTreeMap<String, Instant>>);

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

pub async fn poll_members(
    project: &Project,
    missed_heartbeats: &MissedHeartbeats,
) -> Result<BTreeMap<String, Member>> {
    let known = project.cluster.borrow().clone();
    let listed = list(project).await?;
    let unconfirmed = missed_heartbeats.unconfirmed(&listed, Instant::now());
    let described = stream::iter(listed).map(|(name, health)| {
        let known = known.members.get(&name).cloned();
        let is_unconfirmed = unconfirmed.contains(&name);
        async move {
            let member = match known {
                Some(known) if is_unconfirmed => known,
                known => describe(project, &name, health, known).await,
            };
            (name, member)
        }
    });
    Ok(described
        .buffer_unordered(MAX_CONCURRENT_QUERIES)
        .collect()
        .await)
}

async fn list(project: &Project) -> Result<Vec<(String, Health)>> {
    let (server, engine) = (project.server(), &project.engine);
    if !server.clustered {
        let answered =
            engine.get_within::<serde::de::IgnoredAny>(route([]).global(), QUERY_TIMEOUT);
        answered.await.map_err(unreachable)?;
        return Ok(vec![(server.name.clone(), Health::Online)]);
    }
    let members = route(["cluster", "members"]).recursive().global();
    let listed = engine
        .get_within::<Vec<Listed>>(members, QUERY_TIMEOUT)
        .await;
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
    match project.engine.get_within(resources, QUERY_TIMEOUT).await {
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

/// LXD reports a member as online while it is still starting the evacuated instances, and aborts
/// the whole restore if one of them is busy.
async fn may_be_restoring(project: &Project) -> bool {
    let all = route(["operations"]).recursive().global();
    let all = project
        .engine
        .get_within::<Operations>(all, QUERY_TIMEOUT)
        .await;
    all.map_or(true, |all| {
        all.running.iter().any(|it| it.description == RESTORING)
    })
}

impl MissedHeartbeats {
    fn unconfirmed(&self, listed: &[(String, Health)], now: Instant) -> BTreeSet<String> {
        let mut since = self.0.lock();
        let silent =
            (listed.iter()).filter(|it| matches!(&it.1, Health::Lost(why) if why == NO_HEARTBEAT));
        *since = silent
            .map(|(name, _)| (name.clone(), since.get(name).copied().unwrap_or(now)))
            .collect();
        let fresh = (since.iter()).filter(|it| since.len() > 1 && now - *it.1 < HEARTBEAT_GRACE);
        fresh.map(|(name, _)| name.clone()).collect()
    }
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
            "Offline" => Health::Lost(NO_HEARTBEAT.to_owned()),
            "Evacuating" | "Evacuated" | "Restoring" => Health::Lost(EVACUATED.to_owned()),
            "Online" => match scheduler.filter(|it| ["manual", "group"].contains(&it.as_str())) {
                Some(mode) => Health::Closed(format!("its scheduler.instance is {mode}")),
                None => Health::Online,
            },
            other => Health::Closed(format!("it is {}", other.to_lowercase())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_offline_member_is_confirmed_at_once_and_a_second_after_a_grace_period() {
        let (missed_heartbeats, start) = (MissedHeartbeats::default(), Instant::now());
        let unconfirmed = |second, silent: &[&str]| {
            let lost = |name: &&str| ((*name).to_owned(), Health::Lost(NO_HEARTBEAT.to_owned()));
            let listed = Vec::from_iter(silent.iter().map(lost));
            String::from_iter(
                missed_heartbeats.unconfirmed(&listed, start + Duration::from_secs(second)),
            )
        };
        assert_eq!(unconfirmed(0, &["c"]), "");
        assert_eq!(unconfirmed(20, &["a", "c"]), "a");
        assert_eq!(unconfirmed(22, &["c"]), "");
        assert_eq!(unconfirmed(40, &["a", "c"]), "a");
        assert_eq!(unconfirmed(50, &["a", "b", "c"]), "b");
    }
}
