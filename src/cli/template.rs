//! `tessera template`: the node templates that the roles of a service name.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tessera_api::wire;
use tessera_support::config::DataFolder;

use super::client::Who;
use super::output::{Format, say, table};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Make a node template, and print its id
    Add {
        name: String,
        #[command(flatten)]
        fields: TemplateArgs,
        #[command(flatten)]
        common: CommonArgs,
    },
    /// List the node templates that you may use
    #[command(visible_alias = "list")]
    Ls(CommonArgs),
    /// Print one node template
    Show {
        id: u64,
        #[command(flatten)]
        common: CommonArgs,
    },
    /// Change a node template, for the VMs that are made from now on
    Set {
        id: u64,
        #[arg(long)]
        name: Option<String>,
        /// An attribute to remove; may be repeated
        #[arg(long, value_name = "NAME")]
        unset: Vec<String>,
        #[command(flatten)]
        fields: TemplateArgs,
        #[command(flatten)]
        common: CommonArgs,
    },
    /// Delete a node template
    Rm {
        id: u64,
        #[command(flatten)]
        who: Who,
    },
}

#[derive(clap::Args)]
pub(super) struct TemplateArgs {
    /// The image to boot [default: the built-in one]
    #[arg(long)]
    image: Option<String>,
    /// The package that gives the node's size [default: the site's usual node]
    #[arg(long)]
    package: Option<String>,
    /// A script for root to run at each boot
    #[arg(long, value_name = "FILE")]
    start_script: Option<PathBuf>,
    /// An attribute, which is also an environment variable; may be repeated
    #[arg(long = "attribute", short, value_name = "NAME=VALUE", value_parser = assignment)]
    attributes: Vec<(String, String)>,
    /// Who may use and manage it, as in 644 for all to use [default: 600]
    #[arg(long, value_name = "OCTAL")]
    mode: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct CommonArgs {
    #[command(flatten)]
    who: Who,
    #[command(flatten)]
    format: Format,
}

pub(super) async fn run(data: &DataFolder, command: Command) -> Result<()> {
    match command {
        Command::Add {
            name,
            fields,
            common: CommonArgs { who, format },
        } => {
            let change = fields.change(Some(name), Vec::new())?;
            let mut server = who.or_operator(data).await?;
            let made: wire::NodeTemplate = server.post(&["templates"], &change).await?;
            format.print(&made, |made| made.id.to_string())
        }
        Command::Ls(CommonArgs { who, format }) => {
            let mut server = who.or_operator(data).await?;
            let all: Vec<wire::NodeTemplate> = server.get(&["templates"]).await?;
            format.print(all.as_slice(), list)
        }
        Command::Show {
            id,
            common: CommonArgs { who, format },
        } => {
            let mut server = who.or_operator(data).await?;
            format.print(&server.get(&["templates", &id.to_string()]).await?, show)
        }
        Command::Set {
            id,
            name,
            unset,
            fields,
            common: CommonArgs { who, format },
        } => {
            let change = fields.change(name, unset)?;
            let mut server = who.or_operator(data).await?;
            format.print(
                &server
                    .post(&["templates", &id.to_string()], &change)
                    .await?,
                show,
            )
        }
        Command::Rm { id, who } => {
            let mut server = who.or_operator(data).await?;
            let gone: wire::NodeTemplate = server.delete(&["templates", &id.to_string()]).await?;
            say(format_args!("Deleted node template {id}, {}.", gone.name));
            Ok(())
        }
    }
}

impl TemplateArgs {
    fn change(self, name: Option<String>, unset: Vec<String>) -> Result<wire::NodeTemplateChange> {
        let set = self
            .attributes
            .into_iter()
            .map(|(name, value)| (name, Some(value)));
        Ok(wire::NodeTemplateChange {
            name,
            mode: self.mode,
            image: self.image,
            package: self.package,
            start_script: self.start_script.as_deref().map(read_script).transpose()?,
            attributes: unset
                .into_iter()
                .map(|name| (name, None))
                .chain(set)
                .collect(),
        })
    }
}

/// A shell understands neither the byte-order mark nor the line ends that Windows writes.
fn read_script(file: &Path) -> Result<String> {
    let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let (text, _, damaged) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(!damaged, "{} is not UTF-8: save it as that", file.display());
    Ok(text.replace("\r\n", "\n"))
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

fn list(templates: &[wire::NodeTemplate]) -> String {
    let or_default = |name: &Option<String>| name.clone().unwrap_or_else(|| "-".to_owned());
    let rows = templates.iter().map(|it| {
        [
            it.id.to_string(),
            it.name.clone(),
            it.owner.clone(),
            it.mode.clone(),
            or_default(&it.image),
            or_default(&it.package),
        ]
    });
    table(["ID", "NAME", "OWNER", "MODE", "IMAGE", "PACKAGE"], rows)
}

/// Another user may have written the template, so its control characters must not reach the
/// terminal.
fn show(template: &wire::NodeTemplate) -> String {
    let mut lines = vec![list(std::slice::from_ref(template))];
    let attributes = template.attributes.iter();
    lines.extend(attributes.map(|(name, value)| format!("{name}={value:?}")));
    let script = template
        .start_script
        .iter()
        .flat_map(|script| script.lines());
    lines.extend(script.map(|line| format!("| {}", line.replace(char::is_control, " "))));
    lines.join("\n")
}
