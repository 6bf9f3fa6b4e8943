//! Tests the network between the members' switches, and explains a failure.
//!
//! One switch probes all the others, so the cost grows with the number of members and not with its
//! square. If no other passes, the fault may be the prober's own, and a second switch takes over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tessera_model::cluster::ProbeOutcome;

use super::protocol::{ProbeReport, SwitchRequest};
use super::switch_client::{Connection, SwitchClient};
use crate::error::Result;

const MAX_CONCURRENT_STARTS: usize = 16;
const MAX_PROBERS: usize = 2;

/// A switch that answers probes for as long as its connection is open.
struct Responder {
    switch: Arc<SwitchClient>,
    _connection: Connection,
}

/// Returns the outcome for the member of each switch. `network` is the engine's name for theirs.
pub async fn run(
    network: &str,
    switches: Vec<Arc<SwitchClient>>,
) -> BTreeMap<String, ProbeOutcome> {
    let starts = Vec::from_iter(switches.into_iter().map(start_responder));
    let started: Vec<_> = (stream::iter(starts).buffered(MAX_CONCURRENT_STARTS))
        .collect()
        .await;
    let (mut outcomes, mut responders) = (BTreeMap::new(), Vec::new());
    for (member, started) in started {
        let why = match started {
            Ok(responder) => {
                responders.push(responder);
                "no other member could be tested".to_owned()
            }
            Err(error) => error.to_string(),
        };
        outcomes.insert(member, ProbeOutcome::Untested(why));
    }
    for Responder { switch, .. } in responders.iter().take(MAX_PROBERS) {
        let members = responders.iter().map(|it| it.switch.member.clone());
        let others = BTreeSet::from_iter(members.filter(|it| *it != switch.member));
        if others.is_empty() {
            break;
        }
        let probe = switch.request::<ProbeReport>(SwitchRequest::Probe(others.clone()));
        match switch.project.while_online(&switch.member, probe).await {
            Ok(report) => {
                outcomes.extend(judge(network, &switch.member, &others, &report));
                if !report.answered_large.is_empty() {
                    break;
                }
            }
            Err(error) => {
                let untested = ProbeOutcome::Untested(error.to_string());
                outcomes.insert(switch.member.clone(), untested);
            }
        }
    }
    outcomes
}

async fn start_responder(switch: Arc<SwitchClient>) -> (String, Result<Responder>) {
    let member = switch.member.clone();
    let start = async {
        switch.ensure_running().await?;
        let request = SwitchRequest::AnswerProbes(member.clone());
        let ((), connection) = switch.open_stream(request).await?;
        Ok(Responder {
            switch: Arc::clone(&switch),
            _connection: connection,
        })
    };
    let started = switch.project.while_online(&member, start).await;
    (member, started)
}

/// The outcome for each of `others`, and for the prober, which does as well as the best of them.
fn judge(
    network: &str,
    prober: &str,
    others: &BTreeSet<String>,
    report: &ProbeReport,
) -> BTreeMap<String, ProbeOutcome> {
    let outcome = |peer: &str, passes_small, passes_large| match (passes_small, passes_large) {
        (_, true) => ProbeOutcome::Passed,
        (true, false) => ProbeOutcome::Failed(format!(
            "small frames pass between it and {peer}, but those with a packet of {} bytes do not: \
             raise the MTU between the members, or lower the bridge.mtu of {network}",
            report.mtu
        )),
        (false, false) => ProbeOutcome::Failed(format!(
            "no test frame passes between it and {peer}. Where Docker runs, accept them with \
             `ip6tables -I DOCKER-USER -i {network} -o {network} -j ACCEPT`. Otherwise check that \
             firewalls and switches pass the tunnel of {network}, and its multicast"
        )),
    };
    let (small, large) = (&report.answered, &report.answered_large);
    let own = outcome("the other members", !small.is_empty(), !large.is_empty());
    let of_other = |member: &String| {
        let outcome = outcome(prober, small.contains(member), large.contains(member));
        (member.clone(), outcome)
    };
    (others.iter().map(of_other))
        .chain([(prober.to_owned(), own)])
        .collect()
}
