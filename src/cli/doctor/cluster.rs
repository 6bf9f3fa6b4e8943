//! The cluster that runs the nodes, as the server sees it, and the network between its members.

use anyhow::Result;
use tessera_api::wire::{self, ProbeStatus};
use tessera_support::config::DataFolder;

use super::{Observations, Verdict};
use crate::cli::client;
use crate::cli::output::explain;

const TOPIC: &str = "cluster";
const LINKS_TOPIC: &str = "links";

pub(super) async fn check(observations: &mut Observations, data: &DataFolder, is_serving: bool) {
    if !is_serving {
        let text = "only a running server talks to the engine: start it, and ask again";
        return observations.add(TOPIC, Verdict::Warning, text);
    }
    match fetch(data).await {
        Ok(wire::Cluster {
            outage: Some(why), ..
        }) => observations.add_with_remedy(
            TOPIC,
            Verdict::Problem,
            why,
            "start the engine, or correct [lxd] in the settings",
        ),
        Ok(cluster) => {
            for machine in &cluster.machines {
                check_machine(observations, machine);
            }
            if let Err(error) = check_links(observations, data).await {
                observations.add(LINKS_TOPIC, Verdict::Problem, explain(&error));
            }
        }
        Err(error) => observations.add(TOPIC, Verdict::Problem, explain(&error)),
    }
}

async fn fetch(data: &DataFolder) -> Result<wire::Cluster> {
    client::operator(data).await?.get(&["cluster"]).await
}

/// Has the server send test frames between the members.
async fn check_links(observations: &mut Observations, data: &DataFolder) -> Result<()> {
    let mut server = client::operator(data).await?;
    let site: wire::Site = server.get(&["site"]).await?;
    if !site.features.iter().any(|it| it == wire::CLUSTER_PROBE) {
        let text = "the running server is too old to send test frames: restart it";
        observations.add(LINKS_TOPIC, Verdict::Warning, text);
        return Ok(());
    }
    let probes: Vec<wire::Probe> = server.post(&["cluster", "probe"], &()).await?;
    let mut passed = Vec::new();
    for wire::Probe {
        machine,
        status,
        reason,
    } in probes
    {
        let (verdict, fact) = match status {
            ProbeStatus::Passed => {
                passed.push(machine);
                continue;
            }
            ProbeStatus::Failed => (Verdict::Problem, format!("links to {machine} lose frames")),
            ProbeStatus::Untested => (Verdict::Warning, format!("{machine} was not tested")),
        };
        observations.add_with_remedy(LINKS_TOPIC, verdict, fact, reason.unwrap_or_default());
    }
    if !passed.is_empty() {
        let text = format!("test frames pass between {}", passed.join(", "));
        observations.add(LINKS_TOPIC, Verdict::Ok, text);
    }
    Ok(())
}

fn check_machine(observations: &mut Observations, machine: &wire::Machine) {
    let wire::Machine { name, status, .. } = machine;
    let (held, limit) = (machine.held.nodes, machine.limits.nodes);
    let fact = format!("{name} is {status}, and holds {held} of {limit} nodes");
    let reason = machine.reason.as_deref();
    let verdict = Verdict::Warning.unless(reason.is_none());
    observations.add_with_remedy(TOPIC, verdict, fact, reason.unwrap_or_default());
}
