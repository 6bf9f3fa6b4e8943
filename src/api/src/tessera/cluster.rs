//! The site's machines, for administrators.

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use tessera_aggregate::access::Admin;
use tessera_aggregate::{self as aggregate, Aggregate, Machine};
use tessera_model::cluster::{Health, ProbeOutcome};
use tessera_support::telemetry::metrics::Scrape;

use super::{ApiResult, App, Caller, Routes, wire};
use crate::nodes::Running;

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/cluster", get(show))
        .route("/cluster/probe", post(probe))
}

pub(super) fn measure(
    scrape: &Scrape,
    aggregate: &Aggregate,
    admin: &Admin,
) -> aggregate::Result<()> {
    let machines = aggregate.site.all_machines(admin)?;
    let count = |name| {
        let has_status = |it: &&Machine| status(&it.member.health).0 == name;
        ([name], machines.iter().filter(has_status).count() as u64)
    };
    scrape.gauge(
        "tessera_machines",
        "The machines that run nodes, as they were last seen",
        ["status"],
        ["online", "closed", "offline"].map(count),
    )?;
    Ok(scrape.gauge(
        "tessera_cluster_reachable",
        "Whether the machines can be reached",
        [],
        [([], u64::from(aggregate.site.cluster().outage.is_none()))],
    )?)
}

async fn show(State(aggregate): App, caller: Caller) -> ApiResult<wire::Cluster> {
    let machines = aggregate.site.all_machines(&caller.admin()?)?;
    Ok(Json(wire::Cluster {
        outage: aggregate.site.cluster().outage.clone(),
        machines: machines.into_iter().map(describe).collect(),
    }))
}

async fn probe(caller: Caller, Running(nodes): Running) -> ApiResult<Vec<wire::Probe>> {
    let outcomes = nodes.probe(&caller.admin()?).await;
    Ok(Json(outcomes.into_iter().map(describe_probe).collect()))
}

fn describe_probe((machine, outcome): (String, ProbeOutcome)) -> wire::Probe {
    let (status, reason) = match outcome {
        ProbeOutcome::Passed => (wire::ProbeStatus::Passed, None),
        ProbeOutcome::Failed(why) => (wire::ProbeStatus::Failed, Some(why)),
        ProbeOutcome::Untested(why) => (wire::ProbeStatus::Untested, Some(why)),
    };
    wire::Probe {
        machine,
        status,
        reason,
    }
}

fn describe(machine: Machine) -> wire::Machine {
    let (status, reason) = status(&machine.member.health);
    wire::Machine {
        status: status.to_owned(),
        reason: reason.cloned(),
        name: machine.name,
        architecture: machine.member.architecture,
        cores: machine.member.cores,
        memory_mib: machine.member.memory_mib,
        exclusive: machine.held.exclusive > 0,
        held: wire::Resources {
            nodes: machine.held.nodes,
            memory_mib: machine.held.memory_mib,
        },
        limits: wire::Resources {
            nodes: machine.max_nodes,
            memory_mib: machine.max_memory_mib,
        },
    }
}

fn status(health: &Health) -> (&'static str, Option<&String>) {
    match health {
        Health::Online => ("online", None),
        Health::Closed(why) => ("closed", Some(why)),
        Health::Lost(why) => ("offline", Some(why)),
    }
}
