//! A node's snapshots, which are the engine's own.
//!
//! The generation of the node's files is a setting of its instance. A revert brings back the
//! snapshot's settings too, so until the new generation is written the revert counts as not done.
//!
//! Some pools restore only the newest snapshot. The core then admits no revert to another, and
//! snapshots that have left the plan are deleted before the revert.

use std::collections::BTreeSet;

use serde_json::json;
use tessera_model::disk::DiskPlan;
use tessera_model::ids::SnapshotId;

use super::engine::EngineError;
use super::instance::{HOST_USR, Instance, ROOT};
use super::project::Project;
use crate::DriverError;
use crate::error::{Context, Result};

pub const GENERATION: &str = "user.tessera.generation";
const PREFIX: &str = "tessera-";
/// The kinds of pool that restore a snapshot only if there is no newer one.
const RESTORE_ONLY_NEWEST: [&str; 3] = ["zfs", "truenas", "linstor"];

pub type Failures = Vec<(SnapshotId, DriverError)>;

pub fn name(id: SnapshotId) -> String {
    format!("{PREFIX}{id}")
}

/// Why a pool of this kind cannot revert to an older snapshot, if it cannot.
pub fn revert_restriction(pool_driver: &str) -> Option<String> {
    RESTORE_ONLY_NEWEST.contains(&pool_driver).then(|| {
        format!("this site's {pool_driver} pool can revert a node only to its newest snapshot")
    })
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
    let existing = list(project, instance).await?;
    let unwanted = existing
        .iter()
        .filter(|it| !plan.snapshots.contains_key(it));
    let (unwanted_origin, unwanted): (Vec<_>, Vec<_>) =
        unwanted.partition(|id| plan.origin == Some(**id));
    let missing = plan.snapshots.iter().filter(|it| !existing.contains(it.0));
    let (earlier, later): (Vec<_>, Vec<_>) = missing.partition(|(_, of)| **of == current);

    let mut failures = delete(project, instance, unwanted).await;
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
    failures.extend(delete(project, instance, unwanted_origin).await);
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

async fn delete(project: &Project, instance: &Instance<'_>, ids: Vec<SnapshotId>) -> Failures {
    let mut failures = Vec::new();
    for id in ids {
        let snapshot = instance.route(["snapshots", &name(id)]);
        let deleted = project.engine.delete(snapshot).await;
        let deleted = deleted.doing("delete a snapshot");
        failures.extend(deleted.err().map(|why| (id, why)));
    }
    failures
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
    // This fails too if the restore was refused only because the member does not answer.
    let found = instance.find().await?;
    let mut found = found.ok_or(std::io::ErrorKind::NotFound).doing(action)?;
    // An instance may be busy with this very restore, if an earlier server began it.
    let is_final = |it: &EngineError| !it.is_busy() && !it.is_member_not_ready();
    if restored.as_ref().is_err_and(is_final)
        && let Err(refusal @ EngineError::Refused { .. }) = restored
    {
        let (kept, source) = (found.number(GENERATION).unwrap_or(0), refusal.into());
        return Err(DriverError::NotReverted { kept, source });
    }
    restored.doing(action)?;
    // The snapshot's other devices may name links and volumes that are gone. The next start adds
    // the current ones.
    (found.devices).retain(|name, _| [ROOT, HOST_USR].contains(&name.as_str()));
    (found.config).insert(GENERATION.to_owned(), generation.to_string());
    instance.update(&found).await
}
