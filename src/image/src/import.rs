//! Imports an image from any source into a staging folder.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;

use super::compression::decompress;
use super::debian::{self, Recipe};
use super::error::{Context, ImportError, Result};
use super::library::{Library, ROOT, Staged, read_in};
use super::oci::{self, Target};
use super::owners::Owners;
use super::reference::Reference;
use super::registry::Registry;
use super::unpack::{Kind, unpack};
use crate::tree;

pub enum Source {
    /// A root file system or an OCI image, as a folder or an archive.
    Path(PathBuf),
    /// An archive of either kind on standard input.
    Input,
    Registry {
        reference: Reference,
        /// `USER:PASSWORD`.
        login: Option<String>,
    },
    Debian(Recipe),
}

pub struct Importer {
    pub library: Library,
    pub owners: Owners,
    /// The progress in bytes. The import sets its length when that is known.
    pub progress: ProgressBar,
}

impl Source {
    /// A file or folder that exists wins over a registry's image of the same name.
    pub fn parse(text: &str, login: Option<String>) -> Result<Self> {
        if text == "-" {
            return Ok(Self::Input);
        }
        if Path::new(text).exists() {
            return Ok(Self::Path(text.into()));
        }
        let reference = Reference::parse(text);
        let reference = reference.ok_or_else(|| ImportError::NoSuchSource(text.to_owned()))?;
        Ok(Self::Registry { reference, login })
    }

    /// What to call the image, if the source suggests anything.
    pub fn name(&self) -> Option<String> {
        let name = match self {
            Self::Path(path) => std::path::absolute(path)
                .ok()?
                .file_name()?
                .to_str()?
                .to_owned(),
            Self::Registry { reference, .. } => reference.repository.rsplit('/').next()?.to_owned(),
            Self::Input | Self::Debian(_) => return None,
        };
        let extensions = [".gz", ".xz", ".zst", ".tgz", ".txz", ".tar"].iter();
        let bare = extensions.fold(name.as_str(), |name, end| name.trim_end_matches(end));
        Some(bare.to_owned())
    }
}

impl Importer {
    /// Call this on one of the runtime's blocking threads.
    pub fn import(&self, source: &Source) -> Result<Staged> {
        let staged = self.library.stage().doing("make the image's folder")?;
        let root = &staged.files().join(ROOT);
        fs::create_dir(staged.files()).doing("make the image's folder")?;
        match source {
            Source::Path(path) if path.is_dir() => self.import_folder(path, root)?,
            Source::Path(path) => {
                let file = File::open(path).doing(format_args!("open {}", path.display()))?;
                self.progress
                    .inc_length(file.metadata().map_or(0, |found| found.len()));
                self.import_archive(file, root)?;
            }
            Source::Input => self.import_archive(io::stdin(), root)?,
            Source::Registry { reference, login } => {
                let mut registry = Registry::new(reference, login.as_deref(), &self.progress);
                let manifest = registry.root_manifest()?;
                self.target(root)?.unpack_image(&mut registry, manifest)?;
            }
            Source::Debian(recipe) => self.build(recipe, root)?,
        }
        if !has_shell(root) {
            return Err(ImportError::NoShell);
        }
        staged.seal(None).doing("write the image to disk")?;
        Ok(staged)
    }

    fn import_folder(&self, path: &Path, root: &Path) -> Result<()> {
        let action = format!("read {}", path.display());
        let path = &path.canonicalize().doing(&action)?;
        let folder = File::open(path).doing(&action)?;
        if !has_shell(path) && oci::is_layout(&folder) {
            return self.target(root)?.unpack_layout(&folder);
        }
        let library = root.parent().unwrap_or(root).canonicalize();
        if library.doing(&action)?.starts_with(path) {
            return Err(ImportError::HoldsLibrary);
        }
        let path = find_root(path).ok_or(ImportError::NoShell)?;
        let copied = tree::copy(&path, root, &|attributes| {
            self.progress.tick();
            self.owners.adjust(attributes);
        });
        copied.doing(action)
    }

    /// An archive's kind is known only after it is unpacked, because its entries come in any order.
    fn import_archive(&self, stream: impl Read, root: &Path) -> Result<()> {
        let unpacked = &root.with_file_name("unpacked");
        fs::create_dir(unpacked).doing("make the image's folder")?;
        let tar = decompress(self.progress.wrap_read(stream)).map_err(ImportError::Archive)?;
        unpack(tar, unpacked, Kind::Plain, self.owners)?;
        let folder = File::open(unpacked).doing("open the image's folder")?;
        match find_root(unpacked) {
            Some(found) => fs::rename(found, root).doing("move the image's folder")?,
            None if oci::is_layout(&folder) => self.target(root)?.unpack_layout(&folder)?,
            None => return Err(ImportError::NoShell),
        }
        tree::remove(unpacked).doing("remove the unpacked archive")
    }

    fn build(&self, recipe: &Recipe, root: &Path) -> Result<()> {
        let mut builder = recipe.start()?;
        let unpacked = builder
            .stdout
            .take()
            .map(|tar| self.import_archive(tar, root));
        match (
            builder.wait().doing("wait for mmdebstrap")?.success(),
            unpacked,
        ) {
            // A system error while unpacking is the cause of mmdebstrap's failure, not its effect.
            (_, Some(Err(error @ ImportError::System { .. }))) => Err(error),
            (true, Some(unpacked)) => unpacked,
            _ => Err(debian::failure()),
        }
    }

    fn target<'a>(&'a self, root: &'a Path) -> Result<Target<'a>> {
        fs::create_dir(root).doing("make the image's folder")?;
        Ok(Target {
            root,
            owners: self.owners,
            progress: &self.progress,
        })
    }
}

fn has_shell(root: &Path) -> bool {
    File::open(root).is_ok_and(|root| read_in(&root, "bin/sh").is_ok())
}

/// Finds the root file system: the folder itself, or its only subfolder, such as `rootfs/`.
fn find_root(folder: &Path) -> Option<PathBuf> {
    if has_shell(folder) {
        return Some(folder.to_owned());
    }
    let entries = fs::read_dir(folder).ok()?.flatten();
    let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    match Vec::from_iter(folders).as_slice() {
        [only] if has_shell(&only.path()) => Some(only.path()),
        _ => None,
    }
}
