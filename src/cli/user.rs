//! `tessera user`: enrolling, listing, renewing and revoking.

use std::path::PathBuf;

use anyhow::Result;
use tessera_api::wire;
use tessera_support::config::DataFolder;

use super::client::{self, Http, LoginKeys, folder};
use super::output::{Format, note, say, table};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Enrol a user, and write their certificate, keys, password and omni_config
    Add {
        #[command(flatten)]
        issue: IssueArgs,
        /// Make the user an administrator
        #[arg(long)]
        admin: bool,
        /// A group to put the user in; may be repeated
        #[arg(long = "group", value_name = "NAME")]
        groups: Vec<String>,
    },
    /// List the users
    #[command(visible_alias = "list")]
    Ls(Format),
    /// Give a user a new certificate and password; this also lets a revoked user back in
    Renew(IssueArgs),
    /// Refuse a user's certificates, password and SSH logins from now on
    Revoke { name: String },
}

#[derive(clap::Args)]
pub(super) struct IssueArgs {
    name: String,
    /// A file of the user's SSH public keys [default: make a new pair]
    #[arg(long, value_name = "FILE")]
    ssh_key: Option<PathBuf>,
    /// The folder to write
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
}

pub(super) async fn run(data: &DataFolder, command: Command) -> Result<()> {
    match command {
        Command::Add {
            issue: IssueArgs { name, ssh_key, out },
            admin,
            groups,
        } => {
            let keys = LoginKeys::choose(ssh_key.as_deref(), &name)?;
            let (mut server, site) = connect(data).await?;
            let user = wire::NewUser {
                name: name.clone(),
                admin,
                groups,
                keys: Vec::new(),
            };
            folder::enrol(&mut server, &site, user, &keys, &out).await?;
            say(format_args!(
                "Enrolled {name}. Give them {}, and nobody else: it holds their keys.",
                out.display()
            ));
            if let Some(notice) = keys.agent_notice() {
                note(notice);
            }
        }
        Command::Renew(IssueArgs { name, ssh_key, out }) => {
            let keys = LoginKeys::choose(ssh_key.as_deref(), &name)?;
            let (mut server, site) = connect(data).await?;
            folder::renew(&mut server, &site, &name, &keys, &out).await?;
            say(format_args!(
                "Renewed {name}; their new keys and password are in {}.",
                out.display()
            ));
            if let Some(notice) = keys.agent_notice() {
                note(notice);
            }
        }
        Command::Revoke { name } => {
            let mut server = client::operator(data).await?;
            let user: wire::User = server.delete(&["users", &name]).await?;
            say(format_args!(
                "Revoked {}. Their slices stay until they expire or are deleted.",
                user.name
            ));
        }
        Command::Ls(format) => {
            let mut server = client::operator(data).await?;
            let users: Vec<wire::User> = server.get(&["users"]).await?;
            format.print(&users, |users| {
                table(
                    ["USER", "ROLE", "GROUPS", "CERTIFICATE", "UUID"],
                    users.iter().map(row),
                )
            })?;
        }
    }
    Ok(())
}

async fn connect(data: &DataFolder) -> Result<(Http, wire::Site)> {
    let mut server = client::operator(data).await?;
    let site = server.get(&["site"]).await?;
    Ok((server, site))
}

fn row(user: &wire::User) -> [String; 5] {
    let certificate = match user.revoked {
        Some(at) => format!("revoked {}", at.date_naive()),
        None => format!("until {}", user.certificate_expires.date_naive()),
    };
    let role = if user.admin { "admin" } else { "user" };
    [
        user.name.clone(),
        role.to_owned(),
        user.groups.join(","),
        certificate,
        user.uuid.to_string(),
    ]
}
