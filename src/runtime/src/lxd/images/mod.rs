//! Uploads images to the engine, which distributes them to its members.
//!
//! The library keeps the master copy. An image is uploaded when a node first needs it, under a
//! label that changes with its files and with the in-node program, and older uploads are then
//! deleted. A saved node is kept in the library as the engine's own archive, which the server never
//! opens.

mod pack;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use axum::body::Body;
use futures_util::StreamExt;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tessera_image::{Layers, Library, WHOLE_ARCHIVE};
use tessera_node as guest;
use tokio::io::AsyncWriteExt;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio_util::io::ReaderStream;
use tracing::debug;

use super::Settings;
use super::engine::{Config, Engine, EngineError, route};
use crate::DriverError;
use crate::error::{Context, Result};

/// The property that marks an upload as this site's. Its value is `SITE_NAME_VERSION`.
const LABEL: &str = "tessera";

static GUEST: LazyLock<String> = LazyLock::new(|| digest(guest::BINARY));

pub struct Images {
    engine: Arc<Engine>,
    library: Library,
    site: String,
    scratch: PathBuf,
    id_shift: Option<u32>,
    /// Fingerprints, by label.
    uploaded: Mutex<HashMap<String, Arc<OnceCell<String>>>>,
}

pub struct Uploaded {
    pub fingerprint: String,
    /// Whether its nodes need their member's `/usr`.
    pub on_host: bool,
    /// Whether the image may hold another version's in-node program.
    pub has_own_guest: bool,
}

enum Source {
    BuiltIn,
    Folder(PathBuf),
    Archive(PathBuf),
}

#[derive(Deserialize)]
struct Listed {
    fingerprint: String,
    properties: Option<Config>,
}

impl Images {
    pub fn new(engine: Arc<Engine>, library: Library, settings: &Settings) -> Self {
        Self {
            engine,
            library,
            site: settings.site.clone(),
            scratch: settings.scratch.clone(),
            id_shift: settings.id_shift,
            uploaded: Mutex::default(),
        }
    }

    /// Makes sure that the engine has an image of the library. Only the first call asks it.
    pub async fn get(&self, name: &str) -> Result<Uploaded> {
        let action = format!("find the files of the image {name:?}");
        let layers = self.library.layers(name).doing(&action)?;
        let source = Source::of(name, &layers)?;
        let label = format!("{}_{name}_{}", self.site, source.version().doing(&action)?);
        let has_own_guest = matches!(source, Source::Archive(_));
        let cell = Arc::clone(self.uploaded.lock().entry(label.clone()).or_default());
        let fingerprint = cell.get_or_try_init(|| self.upload_if_absent(name, &label, source));
        Ok(Uploaded {
            fingerprint: fingerprint.await?.clone(),
            on_host: layers.on_host,
            has_own_guest,
        })
    }

    /// Makes the next [`Self::get`] ask the engine again.
    pub fn invalidate(&self, fingerprint: &str) {
        let mut uploaded = self.uploaded.lock();
        uploaded.retain(|_, cell| cell.get().is_none_or(|it| it != fingerprint));
    }

    /// Saves `INSTANCE/SNAPSHOT` in the new folder `to`, as an image's `files`.
    pub async fn save(&self, snapshot: &str, to: &Path) -> Result<()> {
        let label = format!("{}_{snapshot}", self.site);
        let body = json!({
            "source": {"type": "snapshot", "name": snapshot},
            "compression_algorithm": "none",
            "properties": {LABEL: label},
        });
        let publish = self.engine.post(route(["images"]), &body);
        let created = self.find_created(&label, publish).await;
        let fingerprint = created.doing("make an image of the snapshot")?;
        let copied = self.download(&fingerprint, to).await;
        self.discard(&fingerprint).await;
        copied.doing("copy the node's files")
    }

    pub async fn remove_all(&self) -> Result<()> {
        for (_, fingerprint) in self.list().await.doing("list the engine's images")? {
            let deleted = self.engine.delete(route(["images", &fingerprint])).await;
            deleted.doing("delete an image")?;
        }
        Ok(())
    }

    async fn upload_if_absent(&self, name: &str, label: &str, source: Source) -> Result<String> {
        let listed = self.list().await.doing("list the engine's images")?;
        if let Some(fingerprint) = listed.get(label) {
            return Ok(fingerprint.clone());
        }
        for (other, fingerprint) in &listed {
            let of = other.split_once('_').and_then(|it| it.1.rsplit_once('_'));
            if of.is_some_and(|(of, _)| of == name || self.library.layers(of).is_err()) {
                self.discard(fingerprint).await;
            }
        }
        let action = format!("give the engine the image {name:?}");
        let (scratch, shift, own) = (self.scratch.clone(), self.id_shift, label.to_owned());
        let packed = spawn_blocking(move || source.archive(&own, &scratch, shift)).await;
        let file = tokio::fs::File::from_std(packed.doing(&action)?.doing(&action)?);
        let body = Body::from_stream(ReaderStream::with_capacity(file, 1 << 20));
        let properties = format!("{LABEL}={label}");
        let headers = [("properties", properties.as_str())];
        let upload = self.engine.upload(route(["images"]), &headers, body);
        self.find_created(label, upload).await.doing(action)
    }

    /// Runs `creation`, and returns the image's fingerprint. The image exists even if the operation
    /// failed because it could not be copied to a lost member.
    async fn find_created<T>(
        &self,
        label: &str,
        creation: impl Future<Output = std::result::Result<T, EngineError>>,
    ) -> io::Result<String> {
        let created = creation.await.map(drop);
        match self.list().await?.remove(label) {
            Some(fingerprint) => Ok(fingerprint),
            None => Err(created.map_or_else(Into::into, |()| io::ErrorKind::NotFound.into())),
        }
    }

    /// The site's fingerprints, by label.
    async fn list(&self) -> io::Result<HashMap<String, String>> {
        let listed: Vec<Listed> = self.engine.get(route(["images"]).recursive()).await?;
        let own = |image: Listed| {
            let label = image.properties?.remove(LABEL)?;
            (label.starts_with(&self.site)).then_some((label, image.fingerprint))
        };
        Ok(listed.into_iter().filter_map(own).collect())
    }

    /// A failure is only logged: the engine deletes no image while a member is lost, and a leftover
    /// only uses space.
    async fn discard(&self, fingerprint: &str) {
        if let Err(error) = self.engine.delete(route(["images", fingerprint])).await {
            debug!(fingerprint, %error, "cannot delete an image");
        }
    }

    async fn download(&self, fingerprint: &str, to: &Path) -> io::Result<()> {
        let export = route(["images", fingerprint, "export"]);
        let mut chunks = self.engine.download(export).await?.into_data_stream();
        tokio::fs::create_dir(to).await?;
        let mut file = tokio::fs::File::create(to.join(WHOLE_ARCHIVE)).await?;
        while let Some(chunk) = chunks.next().await {
            file.write_all(&chunk.map_err(io::Error::other)?).await?;
        }
        file.flush().await
    }
}

impl Source {
    fn of(name: &str, layers: &Layers) -> Result<Self> {
        match layers.folders.as_slice() {
            [] => Ok(Self::BuiltIn),
            [top, ..] if layers.is_archive() => Ok(Self::Archive(top.join(WHOLE_ARCHIVE))),
            [only] if !layers.on_host => Ok(Self::Folder(only.join("root"))),
            _ => Err(DriverError::saved_elsewhere(name)),
        }
    }

    /// Identifies the image's files. They never change, but the image's name can be given to other
    /// files.
    fn version(&self) -> io::Result<String> {
        let identity = |path: &Path| {
            let found = path.metadata()?;
            io::Result::Ok(format!(
                "{} {}.{}",
                found.ino(),
                found.ctime(),
                found.ctime_nsec()
            ))
        };
        let identifier = match self {
            Self::BuiltIn => format!("{} {}", pack::built_in_version()?, *GUEST),
            Self::Folder(path) => format!("{} {}", identity(path)?, *GUEST),
            Self::Archive(path) => identity(path)?,
        };
        Ok(digest(identifier.as_bytes()))
    }

    /// Opens or builds the archive to upload. This blocks.
    fn archive(&self, label: &str, scratch: &Path, id_shift: Option<u32>) -> io::Result<File> {
        let mut file = match self {
            Self::Archive(path) => return File::open(path),
            Self::BuiltIn => pack::built_in(label, scratch)?,
            Self::Folder(root) => pack::folder(label, root, id_shift, scratch)?,
        };
        file.rewind().map(|()| file)
    }
}

fn digest(bytes: &[u8]) -> String {
    let [a, b, c, d, e, f, g, h, ..] = openssl::sha::sha256(bytes);
    format!("{:016x}", u64::from_be_bytes([a, b, c, d, e, f, g, h]))
}
