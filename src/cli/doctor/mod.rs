//! `tessera doctor`: finds what would keep this machine or site from working, and says how to fix
//! it.
//!
//! One failed check never stops the others, and none changes the site's records.

mod certificates;
mod cluster;
mod leftovers;
mod logout;
mod machine;
mod network;
mod ports;

use std::fmt::Display;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::Serialize;
use tessera_api::wire;
use tessera_support::config::{DataFolder, Settings};

use super::client;
use super::output::{Format, explain};
use crate::server::{self, control};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    /// The site works, but with a feature missing, or it will stop working soon.
    Warning,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    topic: &'static str,
    verdict: Verdict,
    text: String,
}

#[derive(Default)]
struct Observations(Vec<Finding>);

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let mut observations = Observations::default();
    let connection = control::connect(data).await.ok().flatten();
    let is_serving = connection.is_some();
    let server = connection.and_then(|it| it.peer_cred().ok()?.pid()?.try_into().ok());
    let loaded = Settings::load(data);
    let can_open = data.keys().exists() && (is_serving || loaded.is_ok());
    let settings = loaded.unwrap_or_else(|error| {
        observations.add("settings", Verdict::Problem, error);
        Settings::default()
    });
    let nearest = data.path().ancestors().find(|path| path.exists());
    let nearest = nearest.unwrap_or(data.path());

    let mut missing_features = match settings.lxd {
        Some(_) => {
            cluster::check(&mut observations, data, is_serving).await;
            Vec::new()
        }
        None => {
            let missing = check_nodes_here(&mut observations, nearest, &settings).await;
            logout::check(&mut observations, server.unwrap_or_else(std::process::id));
            missing
        }
    };
    leftovers::check(&mut observations, data);
    machine::check_disk(&mut observations, data, nearest);
    ports::check(&mut observations, &settings, is_serving);
    certificates::check_files(&mut observations, data, &settings);
    if can_open {
        match check_site(&mut observations, data).await {
            // A running server's own cgroup and storage pool matter, not this shell's.
            Ok(site) if is_serving => missing_features = site.notices,
            Ok(_) => {}
            Err(error) => observations.add("site", Verdict::Problem, explain(&error)),
        }
    }
    for feature in missing_features {
        observations.add("nodes", Verdict::Warning, feature);
    }
    observations.report(args.format)
}

/// Boots a trial node, and returns the features that nodes lack on this machine.
async fn check_nodes_here(
    observations: &mut Observations,
    scratch: &Path,
    settings: &Settings,
) -> Vec<String> {
    machine::check_kernel(observations);
    let trial = server::try_node(scratch, settings).await;
    match &trial {
        Ok(_) => observations.add("kernel", Verdict::Ok, "a trial node booted, with a link"),
        Err(error) => observations.add(
            "kernel",
            Verdict::Problem,
            format_args!("a trial node failed: {error}"),
        ),
    }
    machine::check_limits(observations, settings);
    network::check(observations);
    trial.unwrap_or_default()
}

async fn check_site(observations: &mut Observations, data: &DataFolder) -> Result<wire::Site> {
    let mut server = client::operator(data).await?;
    let site: wire::Site = server.get(&["site"]).await?;
    let trusted: Vec<wire::TrustEntry> = server.get(&["trust"]).await?;
    let users: Vec<wire::User> = server.get(&["users"]).await?;
    certificates::check_others(observations, &trusted, &users);
    observations.add(
        "site",
        Verdict::Ok,
        format_args!("the store and keys of {} open", site.authority),
    );
    if !server.can_write_store().await? {
        let text = "the store's disk is full or failing, so changes are refused or soon will be: \
                    the server's log has the reason";
        observations.add("site", Verdict::Problem, text);
    }
    Ok(site)
}

impl Observations {
    fn add(&mut self, topic: &'static str, verdict: Verdict, text: impl Display) {
        let text = text.to_string();
        self.0.push(Finding {
            topic,
            verdict,
            text,
        });
    }

    /// Adds a fact, with its remedy unless the verdict is `Ok`.
    fn add_with_remedy(
        &mut self,
        topic: &'static str,
        verdict: Verdict,
        fact: impl Display,
        remedy: impl Display,
    ) {
        match verdict {
            Verdict::Ok => self.add(topic, verdict, fact),
            _ => self.add(topic, verdict, format_args!("{fact}: {remedy}")),
        }
    }

    fn report(self, format: Format) -> Result<()> {
        format.print(&self.0, |observations| {
            Vec::from_iter(observations.iter().map(Finding::line)).join("\n")
        })?;
        let problems = self
            .0
            .iter()
            .filter(|it| it.verdict == Verdict::Problem)
            .count();
        ensure!(problems == 0, "problems to fix: {problems}");
        Ok(())
    }
}

impl Finding {
    fn line(&self) -> String {
        let verdict = match self.verdict {
            Verdict::Ok => "ok",
            Verdict::Warning => "warning",
            Verdict::Problem => "PROBLEM",
        };
        format!("{verdict:8} {:13} {}", self.topic, self.text)
    }
}

impl Verdict {
    fn unless(self, is_ok: bool) -> Self {
        if is_ok { Self::Ok } else { self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_finding_keeps_its_released_json() {
        let mut observations = Observations::default();
        observations.add("disk", Verdict::Warning, "low");
        let json = serde_json::to_string(&observations.0).unwrap();
        assert_eq!(
            json,
            r#"[{"topic":"disk","verdict":"warning","text":"low"}]"#
        );
    }
}
