//! Packages: named, versioned sizes for nodes.
//!
//! A package is a map of attributes, not a struct. Most attributes are only stored and searched. An
//! administrator may store a package that breaks the [`rules`], so readers must be lenient.

pub mod rules;
pub mod search;

use semver::Version;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::plan::Size;

pub const OWNERS: &str = "owner_uuids";

pub type Attributes = Map<String, Value>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Package {
    pub uuid: Uuid,
    /// A number that increases in order of creation.
    pub number: u64,
    /// These include `uuid`, `v`, `created_at` and `updated_at`.
    pub attributes: Attributes,
}

impl Package {
    pub fn text(&self, attribute: &str) -> Option<&str> {
        self.attributes.get(attribute)?.as_str()
    }

    pub fn is_active(&self) -> bool {
        self.attributes.get("active") == Some(&Value::Bool(true))
    }

    /// Whether it is public, or `user` is among its owners.
    pub fn is_open_to(&self, user: Option<&str>) -> bool {
        admits(self.attributes.get(OWNERS), user)
    }

    /// `None` for a package that was stored without a usable size.
    pub fn size(&self) -> Option<Size> {
        let number = |name: &str| self.attributes.get(name)?.as_u64().filter(|n| *n > 0);
        let small = |name| number(name).map(|n| u32::try_from(n).unwrap_or(u32::MAX));
        let memory_mib = number("max_physical_memory")?;
        Some(Size {
            memory_mib,
            // As in Triton, `max_swap` bounds memory and swap together.
            swap_mib: number("max_swap").unwrap_or(0).saturating_sub(memory_mib),
            cpu_percent: small("cpu_cap"),
            processes: small("max_lwps")?,
            disk_mib: number("quota")?,
        })
    }

    /// A sort key for packages of one name: the semantic version (`2` and `2.1` are accepted too),
    /// and then the order of creation.
    pub fn version_order(&self) -> (Option<Version>, u64) {
        let version = self
            .text("version")
            .unwrap_or_default()
            .trim_start_matches('v');
        let parse = |zeros| Version::parse(&format!("{version}{zeros}")).ok();
        (["", ".0", ".0.0"].into_iter().find_map(parse), self.number)
    }
}

/// The packages that a new site starts with.
pub fn default_packages() -> impl Iterator<Item = Attributes> {
    let sizes = [
        ("tiny", 256, 50, 512, 2),
        ("small", 1024, 100, 2048, 8),
        ("medium", 2048, 200, 4096, 16),
        ("large", 4096, 400, 8192, 32),
    ];
    sizes
        .into_iter()
        .map(|(name, memory_mib, cpu_percent, processes, disk_gib)| {
            let description = format!(
                "{memory_mib} MiB of memory, {cpu_percent}% of a core, {disk_gib} GiB of disk"
            );
            let attributes = [
                ("name", json!(name)),
                ("version", json!("1.0.0")),
                ("active", json!(true)),
                ("group", json!("Standard")),
                ("description", json!(description)),
                ("max_physical_memory", json!(memory_mib)),
                ("max_swap", json!(memory_mib * 2)),
                ("cpu_cap", json!(cpu_percent)),
                ("max_lwps", json!(processes)),
                ("quota", json!(disk_gib * 1024)),
                ("zfs_io_priority", json!(100)),
            ];
            attributes
                .into_iter()
                .map(|(name, value)| (name.to_owned(), value))
                .collect()
        })
}

fn admits(owners: Option<&Value>, user: Option<&str>) -> bool {
    owners.is_none_or(|owners| {
        let mut owners = owners.as_array().into_iter().flatten();
        user.is_some_and(|user| owners.any(|owner| owner == user))
    })
}
