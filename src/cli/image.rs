//! `tessera image`: importing, building, saving, listing and removing images.

use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use tessera_aggregate::{Conflict, Invalid};
use tessera_api::wire;
use tessera_image::{Importer, Library, NETWORK_TOOLS, Owners, Recipe, Source};
use tessera_model::image::is_image_name;
use tessera_runtime::local;
use tessera_support::config::DataFolder;

use super::client::{self, Http, Who};
use super::output::{Format, say, table};
use super::snapshot;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Add an image from an OCI archive, a root file system or a registry
    Import {
        /// A tar archive or a folder, `-` for standard input, or HOST/NAME[:TAG]
        source: String,
        /// [default: from the source's name]
        #[arg(long)]
        name: Option<String>,
        /// Make it the default
        #[arg(long)]
        default: bool,
    },
    /// Build a Debian image with the usual network tools, and make it the default
    Build(Build),
    /// Make an image of a node's files as they are now
    Save {
        slice: String,
        node: String,
        name: String,
        #[command(flatten)]
        who: Who,
    },
    /// List the images
    #[command(visible_alias = "list")]
    Ls {
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        who: Who,
    },
    /// Remove an image that nothing uses
    Rm {
        name: String,
        #[command(flatten)]
        who: Who,
    },
    /// Choose the image of nodes that ask for none, or for one that is not here
    Default {
        name: String,
        #[command(flatten)]
        who: Who,
    },
}

#[derive(clap::Args)]
pub(super) struct Build {
    #[arg(long, default_value = "debian")]
    name: String,
    /// The Debian release [default: this machine's, or else stable]
    #[arg(long)]
    suite: Option<String>,
    /// The Debian mirror [default: this machine's, or else mmdebstrap's]
    #[arg(long, value_name = "URL")]
    mirror: Option<String>,
    /// Further packages, with commas between them
    #[arg(long, value_name = "PACKAGES")]
    include: Vec<String>,
    /// Leave out the network tools
    #[arg(long)]
    minimal: bool,
    /// Keep the present default
    #[arg(long)]
    no_default: bool,
}

pub(super) async fn run(data: &DataFolder, command: Command) -> Result<()> {
    match command {
        Command::Import {
            source: text,
            name,
            default,
        } => {
            let source = Source::parse(&text, std::env::var("TESSERA_REGISTRY_LOGIN").ok())?;
            let name = name.or_else(|| source.name());
            let name = name.context("the image needs a name: give one with --name")?;
            add(data, source, &text, &name, default).await
        }
        Command::Build(build) => {
            let tools = (!build.minimal).then(|| NETWORK_TOOLS.to_owned());
            let source = Source::Debian(Recipe {
                suite: build.suite,
                mirror: build.mirror,
                packages: tools.into_iter().chain(build.include).collect(),
            });
            add(data, source, "mmdebstrap", &build.name, !build.no_default).await
        }
        Command::Save {
            slice,
            node,
            name,
            who,
        } => {
            save(
                &mut snapshot::connect(data, &who, &slice).await?,
                &slice,
                &node,
                name,
            )
            .await
        }
        Command::Ls { format, who } => {
            let images = list(&mut who.or_operator(data).await?).await?;
            format.print(&images, |images| {
                table(
                    ["IMAGE", "DEFAULT", "SYSTEM", "SOURCE"],
                    images.iter().map(row),
                )
            })
        }
        Command::Rm { name, who } => {
            let server = &mut who.or_operator(data).await?;
            server.delete::<()>(&["images", &name]).await?;
            say(format_args!("Removed {name}."));
            Ok(())
        }
        Command::Default { name, who } => {
            make_default(&mut who.or_operator(data).await?, &name).await
        }
    }
}

/// Imports an image and registers it. No client is kept during the import, because an in-process
/// one would lock the data folder and keep a server from starting.
async fn add(
    data: &DataFolder,
    source: Source,
    description: &str,
    name: &str,
    default: bool,
) -> Result<()> {
    check_name(&mut client::operator(data).await?, name).await?;
    let importer = importer(data, !matches!(source, Source::Debian(_)))?;
    let import = tokio::task::spawn_blocking(move || {
        let staged = importer.import(&source);
        importer.progress.finish_and_clear();
        staged
    });
    let staged = import
        .await?
        .with_context(|| format!("cannot import from {description}"))?;
    let image = wire::NewImage {
        name: name.to_owned(),
        staged: staged.id(),
        source: description.to_owned(),
    };
    let server = &mut client::operator(data).await?;
    server.post::<()>(&["images"], &image).await?;
    say(format_args!("Added the image {name}."));
    if default {
        make_default(server, name).await?;
    }
    Ok(())
}

/// The server checks the name again. This check only avoids a long import that it would refuse.
async fn check_name(server: &mut Http, name: &str) -> Result<()> {
    ensure!(is_image_name(name), Invalid::ImageName(name.to_owned()));
    let is_taken = list(server).await?.iter().any(|image| image.name == name);
    ensure!(!is_taken, Conflict::ImageExists(name.to_owned()));
    Ok(())
}

fn importer(data: &DataFolder, shows_progress: bool) -> Result<Importer> {
    ensure!(
        data.path().metadata()?.uid() == rustix::process::geteuid().as_raw(),
        "{} is another user's, whose nodes could not use the image: import it as that user",
        data.path().display()
    );
    let style =
        ProgressStyle::with_template("{spinner} {wide_bar} {bytes}/{total_bytes} {elapsed}")?;
    let progress = if shows_progress {
        ProgressBar::new(0).with_style(style)
    } else {
        ProgressBar::hidden()
    };
    let shift = local::Settings::default().id_shift()?;
    Ok(Importer {
        library: Library::new(data.images()),
        owners: shift.map_or(Owners::Flattened, Owners::Shifted),
        progress,
    })
}

async fn save(server: &mut Http, slice: &str, node: &str, name: String) -> Result<()> {
    let image = wire::SavedImage { name };
    let requested = server
        .post(&["slices", slice, "nodes", node, "image"], &image)
        .await?;
    snapshot::wait_for_snapshot(server, slice, &requested).await?;
    let is_saved = list(server).await?.iter().any(|it| it.name == image.name);
    ensure!(is_saved, "the node or its snapshot was deleted meanwhile");
    say(format_args!("Saved {node} as the image {}.", image.name));
    Ok(())
}

async fn make_default(server: &mut Http, name: &str) -> Result<()> {
    server.post::<()>(&["images", name, "default"], &()).await?;
    say(format_args!("New nodes start from {name}."));
    Ok(())
}

async fn list(server: &mut Http) -> Result<Vec<wire::Image>> {
    server.get(&["images"]).await
}

fn row(image: &wire::Image) -> [String; 4] {
    let version = image.version.as_deref().unwrap_or_default();
    [
        image.name.clone(),
        if image.default { "yes" } else { "" }.to_owned(),
        format!("{} {version}", image.os),
        image.source.clone(),
    ]
}
