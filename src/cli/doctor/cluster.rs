//! The cluster that runs the nodes, as the server sees it.

use anyhow::Result;
use tessera_api::wire;
use tessera_support::config::DataFolder;

use super::{Observations, Verdict};
use crate::cli::client;
use crate::cli::output::explain;

const TOPIC: &str = "cluster";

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
        Ok(cluster) => cluster
            .machines
            .iter()
            .for_each(|it| check_machine(observations, it)),
        Err(error) => observations.add(TOPIC, Verdict::Problem, explain(&error)),
    }
}

async fn fetch(data: &DataFolder) -> Result<wire::Cluster> {
    client::operator(data).await?.get(&["cluster"]).await
}

fn check_machine(observations: &mut Observations, machine: &wire::Machine) {
    let wire::Machine { name, status, .. } = machine;
    let (held, limit) = (machine.held.nodes, machine.limits.nodes);
    let fact = format!("{name} is {status}, and holds {held} of {limit} nodes");
    let reason = machine.reason.as_deref();
    let verdict = Verdict::Warning.unless(reason.is_none());
    observations.add_with_remedy(TOPIC, verdict, fact, reason.unwrap_or_default());
}
