//! Unpacks the layers of an OCI or Docker image, from a folder or a registry.
//!
//! Every blob is checked against the digest that names it, as it is read. A damaged layer has by
//! then been unpacked, but only into a folder that the failure removes.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use indicatif::ProgressBar;
use openssl::sha::Sha256;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::compression::decompress;
use super::error::{Context, ImportError, Result, malformed};
use super::library::read_in;
use super::owners::Owners;
use super::unpack::{Kind, unpack};

const MAX_DOCUMENT: u64 = 16 << 20;
/// How deeply indexes may list other indexes.
const MAX_NESTING: usize = 4;

pub trait Blobs {
    fn blob(&mut self, digest: &Digest) -> Result<Box<dyn Read>>;

    fn manifest(&mut self, digest: &Digest) -> Result<Box<dyn Read>> {
        self.blob(digest)
    }
}

/// A SHA-256 digest, as 64 hex digits.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Digest(String);

/// An index, which lists manifests, or a manifest, which lists layers.
#[derive(Deserialize)]
pub struct Document {
    manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    #[serde(default)]
    layers: Vec<Descriptor>,
}

/// Where layers are unpacked to, and how.
pub struct Target<'a> {
    pub root: &'a Path,
    pub owners: Owners,
    pub progress: &'a ProgressBar,
}

#[derive(Deserialize)]
struct Descriptor {
    digest: Digest,
    size: u64,
    platform: Option<Platform>,
}

#[derive(Deserialize)]
struct Platform {
    os: String,
    architecture: String,
}

#[derive(Deserialize)]
struct Config {
    #[serde(flatten)]
    platform: Platform,
    rootfs: RootFs,
}

#[derive(Deserialize)]
struct RootFs {
    /// The digests of the layers once they are decompressed.
    diff_ids: Vec<Digest>,
}

/// One image in the `manifest.json` that `docker save` wrote before it took up the OCI layout.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct DockerManifest {
    config: String,
    layers: Vec<String>,
}

struct Layout<'a>(&'a File);

/// A stream that is hashed as it is read.
struct HashingReader<R>(R, Sha256);

/// Whether a folder is an OCI layout, or what `docker save` writes.
pub fn is_layout(folder: &File) -> bool {
    ["oci-layout", "manifest.json"]
        .iter()
        .any(|name| read_in(folder, name).is_ok())
}

/// Parses a JSON document, which must have the digest if one is given.
pub fn parse<T: DeserializeOwned>(
    stream: impl Read,
    what: &str,
    digest: Option<&Digest>,
) -> Result<T> {
    let (mut stream, mut bytes) = (HashingReader::new(stream.take(MAX_DOCUMENT)), Vec::new());
    let read = stream.read_to_end(&mut bytes);
    read.doing(format_args!("read {what}"))?;
    digest.map_or(Ok(()), |digest| stream.check(digest))?;
    serde_json::from_slice(&bytes).map_err(|problem| malformed(what, problem))
}

impl Target<'_> {
    pub fn unpack_layout(&self, folder: &File) -> Result<()> {
        if let Ok(index) = read_in(folder, "index.json") {
            return self.unpack_image(&mut Layout(folder), parse(index, "index.json", None)?);
        }
        let open = |name: &str| read_in(folder, name).doing(format_args!("read {name:?}"));
        let saved: Vec<DockerManifest> = parse(open("manifest.json")?, "manifest.json", None)?;
        let [saved] = saved.as_slice() else {
            return Err(ImportError::SeveralImages(saved.len()));
        };
        let config: Config = parse(open(&saved.config)?, "the configuration", None)?;
        config.platform.check()?;
        if config.rootfs.diff_ids.len() != saved.layers.len() {
            return Err(malformed(
                "manifest.json",
                "its layers are not the configuration's",
            ));
        }
        for (name, digest) in saved.layers.iter().zip(&config.rootfs.diff_ids) {
            let file = open(name)?;
            self.progress
                .inc_length(file.metadata().map_or(0, |found| found.len()));
            let stream = decompress(self.progress.wrap_read(file));
            self.layer(stream.map_err(ImportError::Archive)?, digest)?;
        }
        Ok(())
    }

    pub fn unpack_image(&self, blobs: &mut dyn Blobs, mut document: Document) -> Result<()> {
        for _ in 0..MAX_NESTING {
            let Some(manifests) = &document.manifests else {
                break;
            };
            let digest = choose(manifests)?;
            document = parse(blobs.manifest(digest)?, "the manifest", Some(digest))?;
        }
        let config = document.config;
        let Descriptor { digest, .. } =
            config.ok_or_else(|| malformed("the manifest", "it has no `config`"))?;
        let config: Config = parse(blobs.blob(&digest)?, "the configuration", Some(&digest))?;
        config.platform.check()?;
        let sizes = document.layers.iter().map(|layer| layer.size);
        self.progress.inc_length(sizes.fold(0, u64::saturating_add));
        for layer in &document.layers {
            let stream = blobs.blob(&layer.digest)?.take(layer.size);
            self.layer(self.progress.wrap_read(stream), &layer.digest)?;
        }
        Ok(())
    }

    fn layer(&self, stream: impl Read, digest: &Digest) -> Result<()> {
        let mut stream = HashingReader::new(stream);
        let unpacked = decompress(&mut stream)
            .map_err(ImportError::Archive)
            .and_then(|tar| unpack(tar, self.root, Kind::Layer, self.owners));
        // A wrong digest would explain a failure to unpack, so it is reported first.
        io::copy(&mut stream, &mut io::sink()).doing(format_args!("read {digest}"))?;
        stream.check(digest).and(unpacked)
    }
}

/// Chooses the first manifest for this machine's platform, or else the only one that names none.
fn choose(manifests: &[Descriptor]) -> Result<&Digest> {
    let fits = |it: &&Descriptor| it.platform.as_ref().is_some_and(|it| it.check().is_ok());
    if let Some(found) = manifests.iter().find(fits) {
        return Ok(&found.digest);
    }
    let unlabelled = manifests.iter().filter(|it| it.platform.is_none());
    let mut unlabelled = Vec::from_iter(unlabelled.map(|it| &it.digest));
    unlabelled.dedup();
    match unlabelled[..] {
        [only] => Ok(only),
        [] if !manifests.is_empty() => {
            let offered = manifests.iter().filter_map(|it| it.platform.as_ref());
            Err(ImportError::Platform {
                offered: Vec::from_iter(offered.map(Platform::to_string)).join(", "),
                needed: Platform::host().to_string(),
            })
        }
        _ => Err(ImportError::SeveralImages(unlabelled.len())),
    }
}

impl Platform {
    fn host() -> Self {
        let architecture = match std::env::consts::ARCH {
            "x86_64" => "amd64",
            "aarch64" => "arm64",
            same => same,
        };
        Self {
            os: "linux".to_owned(),
            architecture: architecture.to_owned(),
        }
    }

    fn check(&self) -> Result<()> {
        let (offered, needed) = (self.to_string(), Self::host().to_string());
        if offered == needed {
            Ok(())
        } else {
            Err(ImportError::Platform { offered, needed })
        }
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.os, self.architecture)
    }
}

impl Blobs for Layout<'_> {
    fn blob(&mut self, digest: &Digest) -> Result<Box<dyn Read>> {
        let file = read_in(self.0, format!("blobs/sha256/{}", digest.0));
        Ok(Box::new(file.doing(format_args!("read {digest}"))?))
    }
}

impl TryFrom<String> for Digest {
    type Error = String;

    fn try_from(text: String) -> std::result::Result<Self, String> {
        let is_hex = |hex: &&str| {
            hex.bytes()
                .all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
        };
        match text.strip_prefix("sha256:").filter(is_hex) {
            Some(hex) if hex.len() == 64 => Ok(Self(hex.to_owned())),
            _ => Err(format!("{text:?} is not a SHA-256 digest")),
        }
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:{}", self.0)
    }
}

impl<R: Read> HashingReader<R> {
    fn new(stream: R) -> Self {
        Self(stream, Sha256::new())
    }

    fn check(self, expected: &Digest) -> Result<()> {
        let found = Digest(self.1.finish().map(|byte| format!("{byte:02x}")).concat());
        if found == *expected {
            return Ok(());
        }
        Err(ImportError::Digest {
            expected: expected.to_string(),
            found: found.to_string(),
        })
    }
}

impl<R: Read> Read for HashingReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.update(buffer.get(..length).unwrap_or_default());
        Ok(length)
    }
}
