//! Checking out VMs, and the operations on a single VM.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use chrono::TimeDelta;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tessera_aggregate::pools::{VmChange, VmInfo};
use tessera_aggregate::{Aggregate, Conflict, Error};
use tessera_model::pool::VmState;

use super::{
    ApiResult, App, Caller, PathParams, Problem, ReadAccess, counts, counts_in_path, ok, report,
    rounded, whole_number,
};
use crate::json::{Body, scalar};

pub(super) async fn pools(State(aggregate): App, ReadAccess(reader): ReadAccess) -> ApiResult {
    report(
        aggregate
            .pools
            .pools(&reader)?
            .into_iter()
            .map(|pool| pool.name)
            .collect(),
    )
}

pub(super) async fn check_out_by_body(
    State(aggregate): App,
    caller: Option<Caller>,
    body: Body,
) -> ApiResult {
    check_out(&aggregate, caller, counts(body.json()?)?).await
}

pub(super) async fn check_out_by_path(
    State(aggregate): App,
    caller: Option<Caller>,
    PathParams(names): PathParams<String>,
) -> ApiResult {
    check_out(&aggregate, caller, counts_in_path(&names)).await
}

pub(super) async fn show(
    State(aggregate): App,
    ReadAccess(reader): ReadAccess,
    PathParams(name): PathParams<String>,
) -> ApiResult {
    let facts = aggregate.pools.vm(&reader, &name)?;
    ok(
        StatusCode::OK,
        json!({&facts.vm.name: describe(&aggregate, &facts)}),
    )
}

pub(super) async fn change(
    State(aggregate): App,
    caller: Option<Caller>,
    PathParams(name): PathParams<String>,
    body: Body,
) -> ApiResult {
    let changed = async {
        Ok(aggregate
            .pools
            .change_vm(caller.as_deref(), &name, read_change(&body)?)
            .await?)
    };
    changed
        .await
        .map_err(|problem: Problem| problem.also_as("failure", |reason| json!([reason])))?;
    ok(StatusCode::OK, json!({}))
}

pub(super) async fn destroy(
    State(aggregate): App,
    caller: Option<Caller>,
    PathParams(name): PathParams<String>,
) -> ApiResult {
    aggregate.pools.return_vm(caller.as_deref(), &name).await?;
    ok(StatusCode::OK, json!({}))
}

pub(super) async fn add_disk(
    State(aggregate): App,
    caller: Caller,
    PathParams((name, size)): PathParams<(String, String)>,
) -> ApiResult {
    let gigabytes = size.parse().unwrap_or(0);
    let change = VmChange {
        disk_gigabytes: Some(gigabytes),
        ..VmChange::default()
    };
    let name = aggregate
        .pools
        .change_vm(Some(&caller), &name, change)
        .await?;
    ok(
        StatusCode::ACCEPTED,
        json!({name: {"disk": disk(gigabytes)}}),
    )
}

/// The body may name the snapshot. A body that is not JSON is ignored, because some curl examples
/// send one.
pub(super) async fn snapshot(
    State(aggregate): App,
    caller: Caller,
    PathParams(name): PathParams<String>,
    body: Body,
) -> ApiResult {
    let sent: Value = if body.0.trim_ascii().starts_with(b"{") {
        body.json()?
    } else {
        body.json().unwrap_or_default()
    };
    let label = sent
        .get("name")
        .map(|name| scalar(name).unwrap_or_default());
    let (name, id) = aggregate.pools.snapshot_vm(&caller, &name, label).await?;
    ok(StatusCode::ACCEPTED, json!({name: {"snapshot": id}}))
}

pub(super) async fn revert(
    State(aggregate): App,
    caller: Caller,
    PathParams((name, snapshot)): PathParams<(String, String)>,
) -> ApiResult {
    let (permit, node) = aggregate.pools.vm_permit(&caller, &name)?;
    aggregate
        .slices
        .revert(&permit, &node, &snapshot)
        .await
        .map_err(|error| match error {
            Error::Conflict(Conflict::SnapshotNotReady(_)) => {
                Problem::new(StatusCode::NOT_FOUND, error)
            }
            _ => error.into(),
        })?;
    ok(StatusCode::ACCEPTED, json!({}))
}

pub(super) async fn delete_snapshot(
    State(aggregate): App,
    caller: Caller,
    PathParams((name, snapshot)): PathParams<(String, String)>,
) -> ApiResult {
    let (permit, node) = aggregate.pools.vm_permit(&caller, &name)?;
    aggregate
        .slices
        .delete_snapshot(&permit, &node, &snapshot)
        .await?;
    ok(StatusCode::OK, json!({}))
}

/// The reply has only `ok` and the pools, because vmfloaty treats any other key as a pool.
async fn check_out(
    aggregate: &Aggregate,
    caller: Option<Caller>,
    wanted: BTreeMap<String, u32>,
) -> ApiResult {
    let taken = aggregate.pools.check_out(caller.as_deref(), wanted).await?;
    let entries = taken.into_iter().map(|(asked, vms)| {
        let hostname = match &vms[..] {
            [only] => aggregate.pools.vm_hostname(only).into(),
            several => several
                .iter()
                .map(|vm| aggregate.pools.vm_hostname(vm))
                .collect::<Value>(),
        };
        (asked, json!({"hostname": hostname}))
    });
    ok(StatusCode::OK, entries.collect())
}

fn read_change(body: &Body) -> Result<VmChange, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct VmUpdate {
        lifetime: Option<Value>,
        disk: Option<Value>,
        #[serde(default)]
        tags: Map<String, Value>,
    }

    // Read as a map first, since serde would also take a struct from an array.
    let sent: Map<String, Value> = body.json()?;
    let VmUpdate {
        lifetime,
        disk,
        tags,
    } = serde_json::from_value(sent.into()).map_err(Problem::bad_request)?;
    let tags = tags
        .into_iter()
        .filter(|(_, value)| !value.is_null() && value != "")
        .map(|(key, value)| match scalar(&value) {
            Some(value) => Ok((key, value)),
            None => Err(Problem::bad_request(format_args!(
                "the value of the tag {key:.50} must be text"
            ))),
        });
    // A value that is not a whole number becomes 0, whose error message states the valid range.
    let number = |value: Value| whole_number(&value).unwrap_or(0);
    Ok(VmChange {
        lifetime_hours: lifetime.map(number),
        disk_gigabytes: disk.map(number),
        tags: tags.collect::<Result<_, _>>()?,
    })
}

fn describe(aggregate: &Aggregate, facts: &VmInfo) -> Value {
    let (vm, now) = (&facts.vm, aggregate.site.now());
    let hours = |span: TimeDelta| rounded(span.num_seconds().max(0) as f64 / 3600.0, 2);
    // `ip` is empty because users reach a node only through the gateway.
    let mut record = json!({"template": vm.pool, "lifetime": facts.lifetime_hours, "ip": "", "fqdn": aggregate.pools.vm_hostname(&vm.name)});
    record["state"] = match &vm.state {
        VmState::Pending { .. } => "pending",
        VmState::Ready => "ready",
        VmState::Running(lease) => {
            record["running"] = hours(now - lease.start).into();
            record["remaining"] = hours(lease.end() - now).into();
            record["start_time"] = lease.start.to_rfc3339().into();
            record["end_time"] = lease.end().to_rfc3339().into();
            "running"
        }
        VmState::Destroyed { at, lease } => {
            record["running"] = hours(
                lease
                    .as_ref()
                    .map_or(TimeDelta::zero(), |lease| *at - lease.start),
            )
            .into();
            "destroyed"
        }
    }
    .into();

    let optional = [
        ("tags", json!(vm.tags)),
        (
            "disk",
            facts
                .disk_gigabytes
                .iter()
                .map(|size| disk(*size))
                .collect(),
        ),
        ("snapshots", json!(facts.snapshots)),
        ("ssh_port", json!(facts.port)),
        ("error", json!(facts.error)),
    ];
    for (key, value) in optional {
        if ![json!(null), json!([]), json!({})].contains(&value) {
            record[key] = value;
        }
    }
    record
}

fn disk(gigabytes: u32) -> String {
    format!("+{gigabytes}gb")
}
