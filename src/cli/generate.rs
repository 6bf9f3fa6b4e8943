//! `tessera generate`: the files that go with an installed binary.
//!
//! The files are generated, so they always match this binary's commands and paths.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};
use tessera_support::config::DataFolder;
use tessera_support::kernel;

use super::Cli;
use super::output::say;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Print a systemd unit that runs this binary on this data folder
    Unit {
        /// The path at which the binary will be installed [default: this one's]
        #[arg(long, value_name = "FILE")]
        binary: Option<PathBuf>,
        /// Print a unit for the system, even without root
        #[arg(long)]
        system: bool,
    },
    /// Print the sysctls that large labs and congestion controls need, for sysctl.d
    Sysctl,
    /// Print the kernel modules that those sysctls need, for modules-load.d
    Modules,
    /// Print a shell's completions
    Completions { shell: Shell },
    /// Print the manual page
    Man,
}

pub(super) fn run(data: &DataFolder, command: &Command) -> Result<()> {
    let mut text = Vec::new();
    match command {
        Command::Unit { binary, system } => {
            let binary =
                (binary.as_ref()).map_or_else(std::env::current_exe, std::path::absolute)?;
            let is_system = *system || rustix::process::geteuid().is_root();
            text.extend(unit(&binary, data, is_system)?.bytes());
        }
        Command::Sysctl => text.extend(kernel::sysctl_conf().bytes()),
        Command::Modules => text.extend(kernel::modules_conf().bytes()),
        Command::Completions { shell } => {
            clap_complete::generate(*shell, &mut Cli::command(), "tessera", &mut text);
        }
        Command::Man => manual(&mut text)?,
    }
    say(String::from_utf8_lossy(&text));
    Ok(())
}

fn unit(binary: &Path, data: &DataFolder, is_system: bool) -> Result<String> {
    let folder = quoted(data.path())?;
    Ok(format!(
        include_str!("tessera.service"),
        binary = quoted(binary)?,
        folder = folder,
        // systemd expands variables in a command's arguments, and nowhere else.
        argument = folder.replace('$', "$$"),
        target = if is_system { "multi-user" } else { "default" },
    ))
}

fn quoted(path: &Path) -> Result<String> {
    let text = path.to_str().filter(|it| !it.contains(char::is_control));
    let text = text.with_context(|| format!("a unit cannot name {path:?}: use a plainer path"))?;
    let text = text.replace('\\', r"\\").replace('"', "\\\"");
    Ok(format!("\"{}\"", text.replace('%', "%%")))
}

/// Writes one page for all commands, because standard output can hold only one.
fn manual(to: &mut impl Write) -> io::Result<()> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    let page = Man::new(root.clone());
    page.render_title(to)?;
    page.render_name_section(to)?;
    page.render_synopsis_section(to)?;
    page.render_options_section(to)?;
    Roff::new().control("SH", ["COMMANDS"]).to_writer(to)?;
    (root.get_subcommands()).try_for_each(|command| describe(command, to))?;
    to.write_all(include_bytes!("manual-end.roff"))
}

fn describe(command: &clap::Command, to: &mut impl Write) -> io::Result<()> {
    if command.has_subcommands() {
        return (command.get_subcommands()).try_for_each(|command| describe(command, to));
    }
    let usage = command.clone().render_usage().to_string();
    let about = command.get_about().map(ToString::to_string);
    let mut roff = Roff::new();
    roff.control("TP", [])
        .text([bold(usage.trim_start_matches("Usage: "))])
        .text([roman(about.unwrap_or_default())])
        .control("RS", []);
    let is_own =
        |arg: &&clap::Arg| !arg.is_hide_set() && !arg.is_global_set() && arg.get_id() != "help";
    for arg in command.get_arguments().filter(is_own) {
        if let Some(help) = arg.get_help() {
            roff.control("TP", [])
                .text([bold(arg.to_string())])
                .text([roman(help.to_string())]);
        }
    }
    roff.control("RE", []).to_writer(to)
}
