//! A node's snapshots, which are the engine's own.
//!
//! The generation of the node's files is a setting of its instance. A revert brings back the
//! snapshot's settings too, so until the new generation is written the revert counts as not done.

use std::collections::BTreeSet;

use serde_json::json;
use tessera_model::disk::DiskPlan;
use tessera_model::ids::SnapshotId;

use super::instance::{HOST_USR, Instance, ROOT};
use super::project::Project;
use crate::DriverError;
use crate::error::{Context, Result};

pub const GENERATION: &str = "user.tessera.generation";
const PREFIX: &str = "tessera-";

pub type Failures = Vec<(SnapshotId, DriverError)>;

pub fn name(id: SnapshotId) -> String {
    format!("{PREFIX}{id}")
}

/// Returns `None` if the node has no instance. `stop` ends the node, if its files are to be replaced.
pub async fn apply(
    project: &Project,
    instance: &Instance<'_>,
    plan: &DiskPlan,
    stop: impl Future<Output = Result<()>>,
) -> Result<Option<Failures>> {
    let Some(found) = instance.find().await? else {
        return Ok(None);
    };
    let current = found.number(GENERATION).unwrap_or(0);
    let mut existing = list(project, instance).await?;
    let missing = plan.snapshots.iter().filter(|it| !existing.contains(it.0));
    let (earlier, later): (Vec<_>, Vec<_>) = missing.partition(|(_, of)| **of == current);

    let mut failures = Vec::new();
    for (&id, _) in earlier {
        failures.extend(take(project, instance, id).await.err().map(|why| (id, why)));
    }
    if let Some(origin) = plan.origin.filter(|_| current != plan.generation) {
        stop.await?;
        revert(project, instance, origin, plan.generation).await?;
    }
    for (&id, &of) in later {
        let taken = match of == plan.generation {
            true => take(project, instance, id).await,
            false => Err(DriverError::Unsupported(
                "the node was reverted before this snapshot was taken: delete it".to_owned(),
            )),
        };
        failures.extend(taken.err().map(|why| (id, why)));
    }
    existing.retain(|id| !plan.snapshots.contains_key(id));
    for id in existing {
        let snapshot = instance.route(["snapshots", &name(id)]);
        let deleted = project.engine.delete(snapshot).await;
        deleted.doing("delete a snapshot")?;
    }
    Ok(Some(failures))
}

pub async fn take(project: &Project, instance: &Instance<'_>, id: SnapshotId) -> Result<()> {
    // The engine's zero time is "never".
    let body = json!({"name": name(id), "stateful": false, "expires_at": "0001-01-01T00:00:00Z"});
    match project
        .engine
        .post(instance.route(["snapshots"]), &body)
        .await
    {
        Err(error) if error.is_conflict() => Ok(()),
        taken => taken.map(drop).doing("take a snapshot"),
    }
}

/// Lists Tessera's snapshots of an instance, and leaves out those that an operator took.
async fn list(project: &Project, instance: &Instance<'_>) -> Result<BTreeSet<SnapshotId>> {
    let paths = project
        .engine
        .get::<Vec<String>>(instance.route(["snapshots"]));
    let id = |path: &String| {
        let name = path.split('?').next()?.rsplit('/').next()?;
        name.strip_prefix(PREFIX)?.parse().ok()
    };
    let paths = paths.await.doing("list the node's snapshots")?;
    Ok(paths.iter().filter_map(id).collect())
}

async fn revert(
    project: &Project,
    instance: &Instance<'_>,
    origin: SnapshotId,
    generation: u64,
) -> Result<()> {
    let action = "revert the node's files";
    let body = json!({"restore": name(origin)});
    let restored = project.engine.put(instance.route([]), &body).await;
    restored.doing(action)?;
    let found = instance.find().await?;
    let mut found = found.ok_or(std::io::ErrorKind::NotFound).doing(action)?;
    // The snapshot's other devices may name links and volumes that are gone. The next start adds
    // the current ones.
    (found.devices).retain(|name, _| [ROOT, HOST_USR].contains(&name.as_str()));
    (found.config).insert(GENERATION.to_owned(), generation.to_string());
    instance.update(&found).await
}
