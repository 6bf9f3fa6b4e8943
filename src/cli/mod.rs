//! The command line, a file for each command.
//!
//! Experimenters' commands are ordinary clients of the network APIs, and so work against any
//! Tessera. Administrative ones use the same JSON API through the data folder.

mod audit;
mod backup;
mod capture;
mod clearinghouse;
mod client;
mod console;
mod cp;
mod credential;
mod data_folder;
mod doctor;
mod down;
mod generate;
mod image;
mod init;
mod inventory;
mod link;
mod logs;
mod ls;
mod output;
mod renew;
mod rspec;
mod serve;
mod shutdown;
mod snapshot;
mod ssh;
mod ssh_config;
mod stop;
mod template;
mod token;
mod trust;
mod up;
mod user;

use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{io, iter};

use anyhow::{Context, Result};
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use tokio::runtime::Runtime;

use self::client::Who;
use self::data_folder::Purpose;

#[derive(Parser)]
#[command(
    name = "tessera",
    version,
    about = "Makes a Linux machine a federated network testbed"
)]
struct Cli {
    /// The folder that holds the site's keys, settings and state [default: ~/.local/share/tessera]
    #[arg(long, global = true, env = "TESSERA_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build the network that an RSpec describes, and print how to log in
    Up(up::Args),
    /// Print a link that signs you in to the web console
    Console(console::Args),
    /// Open a shell, or run a command, in a node
    Ssh(ssh::Args),
    /// Print the lines that let plain `ssh` reach a pool's VMs by name
    SshConfig(ssh_config::Args),
    /// Copy files and folders to, from or between nodes
    Cp(cp::Args),
    /// Show the output and exit status of each start-up service
    Logs(logs::Args),
    /// Print an Ansible inventory of a slice's nodes
    Inventory(inventory::Args),
    /// Make a slice last longer
    Renew(renew::Args),
    /// List slices, or show one slice's nodes
    Ls(ls::Args),
    /// Show a slice's links, or change one: capacity, latency, loss, down or up
    Link(link::Args),
    /// Write what a link carries as pcap, for Wireshark or tcpdump
    Capture(capture::Args),
    /// Delete a slice's nodes and links
    Down(down::Args),
    /// Save a node's files, and go back to them
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Manage the images that nodes start from
    #[command(subcommand)]
    Image(image::Command),
    /// Manage the node templates that services are made of
    #[command(subcommand)]
    Template(template::Command),
    /// Work with RSpec files, offline
    #[command(subcommand)]
    Rspec(rspec::Command),
    /// Work with credentials
    #[command(subcommand)]
    Credential(credential::Command),
    /// Manage tokens for the JSON APIs
    #[command(subcommand)]
    Token(token::Command),

    /// Name a site that others will reach, and make its keys
    Init(init::Args),
    /// Run the server in the foreground
    Serve(serve::Args),
    /// Stop the server; nodes keep running
    Stop(stop::Args),
    /// Manage the site's users
    #[command(subcommand)]
    User(user::Command),
    /// Manage the federations that the site trusts
    #[command(subcommand)]
    Trust(trust::Command),
    /// Write out the built-in Clearinghouse's certificate and key
    Clearinghouse(clearinghouse::Args),
    /// Freeze a slice and cut it off, keeping its files
    Shutdown(shutdown::Args),
    /// Show who changed what, newest first
    Audit(audit::Args),
    /// Check the kernel, limits, ports, certificates and disk, and say how to fix each
    Doctor(doctor::Args),
    /// Write the site's records, settings and keys to a file
    Backup(backup::Args),
    /// Fill an empty data folder from a backup
    Restore(backup::Args),
    /// Print a systemd unit, kernel settings, shell completions or the manual page
    #[command(subcommand)]
    Generate(generate::Command),
}

impl Command {
    fn purpose(&self, matches: &ArgMatches) -> Purpose {
        let mut levels = iter::successors(Some(matches), |it| Some(it.subcommand()?.1));
        match self {
            _ if levels.any(|it| it.ids().any(|id| id == Who::ID)) => Purpose::ActAs,
            Self::Generate(_) => Purpose::Name,
            Self::Init(_) | Self::Serve(_) | Self::Restore(_) => Purpose::Create,
            Self::Rspec(_) | Self::Doctor(_) => Purpose::Inspect,
            Self::Stop(args) if args.destroy => Purpose::Destroy,
            Self::Stop(_)
            | Self::User(_)
            | Self::Trust(_)
            | Self::Clearinghouse(_)
            | Self::Shutdown(_)
            | Self::Audit(_)
            | Self::Backup(_)
            | Self::Image(_)
            | Self::Template(_)
            | Self::Credential(_) => Purpose::Administer,
            _ => Purpose::Experiment,
        }
    }
}

pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let purpose = cli.command.purpose(&matches);
    let outcome = runtime().and_then(|runtime| {
        let outcome = runtime.block_on(run(cli, purpose));
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("error: {}", output::explain(&error)));
            ExitCode::FAILURE
        }
    }
}

/// Tokio panics if it runs out of file descriptors as it starts, so this first checks that a few
/// can be opened.
fn runtime() -> Result<Runtime> {
    let trial: io::Result<Vec<_>> = (0..8).map(|_| UnixDatagram::unbound()).collect();
    drop(trial.context("cannot start: raise the limit that `ulimit -n` shows")?);
    Ok(Runtime::new()?)
}

async fn run(cli: Cli, purpose: Purpose) -> Result<()> {
    let data = &data_folder::choose(cli.data, purpose)?;
    match cli.command {
        Command::Up(args) => up::run(data, args).await,
        Command::Console(args) => console::run(data, args).await,
        Command::Ssh(args) => ssh::run(data, args).await,
        Command::Cp(args) => cp::run(data, args).await,
        Command::Logs(args) => logs::run(data, args).await,
        Command::Inventory(args) => inventory::run(data, args).await,
        Command::Renew(args) => renew::run(data, args).await,
        Command::SshConfig(args) => ssh_config::run(data, args).await,
        Command::Ls(args) => ls::run(data, args).await,
        Command::Link(args) => link::run(data, args).await,
        Command::Capture(args) => capture::run(data, args).await,
        Command::Down(args) => down::run(data, args).await,
        Command::Template(command) => template::run(data, command).await,
        Command::Rspec(command) => rspec::run(data, command),
        Command::Snapshot(command) => snapshot::run(data, command).await,
        Command::Image(command) => image::run(data, command).await,
        Command::Credential(command) => credential::run(data, command).await,
        Command::Token(command) => token::run(data, command).await,
        Command::Init(args) => init::run(data, &args),
        Command::Serve(args) => serve::run(data, args).await,
        Command::Stop(args) => stop::run(data, args).await,
        Command::User(command) => user::run(data, command).await,
        Command::Trust(command) => trust::run(data, command).await,
        Command::Clearinghouse(args) => clearinghouse::run(data, args).await,
        Command::Shutdown(args) => shutdown::run(data, args).await,
        Command::Audit(args) => audit::run(data, args).await,
        Command::Doctor(args) => doctor::run(data, args).await,
        Command::Backup(args) => backup::save(data, args).await,
        Command::Restore(args) => backup::restore(data, args).await,
        Command::Generate(command) => generate::run(data, &command),
    }
}
