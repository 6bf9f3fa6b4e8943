//! `tessera ssh-config`: the lines that let plain `ssh` reach pools' VMs by their names.

use anyhow::{Context, Result};
use tessera_support::config::DataFolder;

use super::client::Who;
use super::output::say;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    who: Who,
}

pub(super) async fn run(data: &DataFolder, Args { who }: Args) -> Result<()> {
    let session = who.session(data).await?;
    let site = &session.site;
    let port = site
        .jump_port
        .context("the site has no port for `ssh -J`: its operator must set gateway.jump_port")?;
    let (domain, hostname) = (&site.domain, &session.ssh_host);
    let gateway = format!("tessera-gateway.{domain}");
    let login: String = session
        .folder
        .ssh_options()
        .iter()
        .map(|option| format!("    {option}\n"))
        .collect();
    say(format_args!(
        "# Add these lines at the top of ~/.ssh/config.\n\
         Host *.vm.{domain}\n    ProxyJump {gateway}\n{login}\
         Host {gateway}\n    HostName {hostname}\n    Port {port}\n{login}\
         Host *"
    ));
    Ok(())
}
