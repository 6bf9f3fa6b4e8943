//! The file systems that nodes can start from, beside the built-in one.

use serde::{Deserialize, Serialize};

use super::time::Timestamp;

pub const MAX_IMAGE_NAME: usize = 64;
/// How many images can be stacked. The overlay's mount option has room for only so many paths.
pub const MAX_LAYERS: usize = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Image {
    pub name: String,
    pub system: System,
    /// A description of where the image came from.
    pub source: String,
    /// For an image saved from a node, that node's image. This one holds only the differences.
    pub base: Option<String>,
    pub created: Timestamp,
}

/// `ID` and `VERSION_ID` of an image's `os-release`, as in `debian` and `12`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct System {
    pub os: String,
    pub version: Option<String>,
}

/// The image of nodes that ask for none, if it is not the built-in one.
#[derive(Serialize, Deserialize)]
pub struct DefaultImage {
    pub name: String,
}

impl System {
    pub fn from_os_release(text: &str) -> Self {
        let value = |key: &str| {
            let found = text
                .lines()
                .find_map(|line| line.trim().strip_prefix(key))?;
            let found = found.trim_matches(['"', '\'']);
            is_image_name(found).then(|| found.to_owned())
        };
        Self {
            os: value("ID=").unwrap_or_else(|| "linux".to_owned()),
            version: value("VERSION_ID="),
        }
    }
}

/// A valid image name is safe in a path, a URN and a mount option.
pub fn is_image_name(name: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    name.len() <= MAX_IMAGE_NAME
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(is_allowed)
}
