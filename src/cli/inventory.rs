//! `tessera inventory`: a slice as Ansible's hosts.
//!
//! The inventory is in INI format, the only one that Ansible reads whatever the file is called.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Value, json};
use tessera_api::wire;
use tessera_model::routing::host_name;
use tessera_support::config::DataFolder;
use tessera_support::shell_word;

use super::client::Who;
use super::output::Format;

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    who: Who,
}

type Variables = BTreeMap<&'static str, Value>;

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    let mut session = args.who.session(data).await?;
    let slice: wire::Slice = session.http.get(&["slices", &args.slice]).await?;
    let config = session.folder.ssh_config().display().to_string();
    let common = Variables::from([
        ("ansible_host", json!(session.ssh_host)),
        ("ansible_user", json!(session.folder.name())),
        (
            "ansible_ssh_common_args",
            json!(format!("-F {}", shell_word(&config))),
        ),
        ("ansible_python_interpreter", json!("auto_silent")),
    ]);
    let hosts = BTreeMap::from_iter(
        slice
            .nodes
            .iter()
            .map(|node| (host_name(&node.id), host_variables(node))),
    );
    let identifier = slice
        .name
        .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let group = format!("slice_{identifier}");

    let inventory = json!({&group: {"hosts": hosts, "vars": common}});
    args.format.print(&inventory, |_| {
        // Ansible splits a host's line as a shell does, and reads each value as a Python literal.
        let mut text = format!("[{group}]");
        for (host, variables) in &hosts {
            text += &format!("\n{host}");
            for (name, value) in variables {
                text += &format!(" {name}={}", shell_word(&value.to_string()));
            }
        }
        text += &format!("\n\n[{group}:vars]");
        for (name, value) in &common {
            text += &format!("\n{name}={value}");
        }
        text
    })
}

fn host_variables(node: &wire::Node) -> Variables {
    let addresses = node.interfaces.iter();
    let addresses = addresses.filter_map(|interface| interface.address.as_ref()?.split('/').next());
    Variables::from([
        ("ansible_port", json!(node.port)),
        ("addresses", addresses.collect()),
        ("machine", json!(node.machine)),
    ])
}
