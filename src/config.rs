//! The data folder's layout, and the settings in its `tessera.toml`.
//!
//! Every setting is optional, and an unknown one is an error: a misspelt limit must not be a
//! limit that silently does not apply.

mod live;

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::{NonZeroU32, NonZeroU64};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use chrono::TimeDelta;
use ipnet::Ipv4Net;
use serde::Deserialize;

pub use self::live::Live;
use crate::model::account::SshKey;
use crate::model::pattern::NameTable;
use crate::model::plan::Size;
use crate::model::pool::is_pool_name;
use crate::model::urn::Urn;

/// The folder that holds all of a site's state.
#[derive(Clone, Debug)]
pub struct DataFolder(PathBuf);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub server: Server,
    pub web: Web,
    pub gateway: Gateway,
    pub capacity: Capacity,
    pub nodes: Nodes,
    pub packages: Packages,
    pub substitute: Substitute,
    pub storage: Storage,
    pub links: Links,
    pub egress: Egress,
    pub volumes: Volumes,
    pub pools: BTreeMap<String, Pool>,
    pub vmpooler: Vmpooler,
    pub services: Services,
    pub limits: Limits,
    pub leases: Leases,
    pub history: History,
    pub audit: Audit,
    pub rspec: Rspec,
    pub trust: Trust,
}

/// Declares a table of the settings file, with each key's default beside it.
macro_rules! section {
    ($name:ident { $($(#[$doc:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        #[derive(Debug, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $($(#[$doc])* pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

section!(Server {
    listen: SocketAddr = (Ipv4Addr::LOCALHOST, 12369).into(),
    /// The name in URLs, manifests and the server's certificate, if not the one given to `init`.
    hostname: Option<String> = None,
    max_connections: NonZeroU32 = count(4096),
    max_body_mib: NonZeroU32 = count(8),
    /// For the TLS handshake, and again for each request's headers.
    header_seconds: NonZeroU32 = count(15),
    body_seconds: NonZeroU32 = count(30),
    idle_seconds: NonZeroU32 = count(600),
});

section!(Web {
    /// A second listener, which asks for no client certificate.
    listen: Option<SocketAddr> = None,
    /// Its PEM chain and key. Without them it speaks plain HTTP.
    certificate: Option<PathBuf> = None,
    key: Option<PathBuf> = None,
});

section!(Gateway {
    /// By default, the address that the server listens on.
    listen: Option<IpAddr> = None,
    /// The first and last of the ports that nodes are given.
    ports: (u16, u16) = (22001, 25999),
    /// The port for `ssh -J`; 0 is none.
    jump_port: u16 = 22000,
});

section!(Capacity {
    nodes: u64 = 2000,
    links: u64 = 8000,
    /// What all nodes together may really use. By default, three quarters of the machine's.
    memory_mib: Option<NonZeroU64> = None,
    /// How many times that the nodes' caps may add up to.
    overcommit: NonZeroU32 = count(32),
    /// What the sizes of all volumes and scratch disks may add up to.
    storage_mib: Option<u64> = None,
});

section!(Nodes {
    memory_mib: NonZeroU32 = count(512),
    cpu_percent: Option<NonZeroU32> = None,
    processes: NonZeroU32 = count(1024),
    disk_mib: NonZeroU32 = count(4096),
    /// The most that a request's own Xen sizes can give.
    max_memory_mib: NonZeroU32 = count(16_384),
    max_cores: NonZeroU32 = count(64),
    max_disk_mib: NonZeroU32 = count(102_400),
});

section!(Storage {
    /// Keep nodes' files in a btrfs pool with a quota for each, where the machine can.
    quotas: bool = true,
    /// By default, half of the space that is free when the pool is made.
    pool_mib: Option<u64> = None,
});

section!(Links {
    /// The shared VLANs that any slice may join.
    shared_vlans: Vec<String> = Vec::new(),
});

section!(Packages {
    /// Let a package have no `cpu_cap`.
    ignore_cpu_cap: bool = false,
});

section!(Substitute {
    sliver_types: NameTable = NameTable::default(),
    hardware_types: NameTable = NameTable::default(),
    machines: NameTable = NameTable::default(),
    images: NameTable = NameTable::default(),
});

section!(Egress {
    /// Give every node a way out.
    enabled: bool = false,
    /// The private ranges that nodes may reach.
    allow: Vec<Ipv4Net> = Vec::new(),
    deny: Vec<Ipv4Net> = Vec::new(),
});

section!(Volumes {
    /// By default 1 GiB, then 10 to 100 GiB by tens, then up to 1,000 GiB by hundreds.
    sizes_mib: Vec<NonZeroU32> = [1].into_iter()
        .chain((10..100).step_by(10))
        .chain((100..=1000).step_by(100))
        .map(|gib| count(gib << 10))
        .collect(),
    reservation_seconds: NonZeroU32 = count(7200),
    nfs_listen: IpAddr = Ipv4Addr::LOCALHOST.into(),
    /// 0 is no NFS.
    nfs_port: u16 = 12049,
});

section!(Pool {
    size: u32 = 0,
    image: Option<String> = None,
    package: Option<String> = None,
    aliases: Vec<String> = Vec::new(),
    lifetime_hours: Option<NonZeroU32> = None,
    max_lifetime_hours: Option<NonZeroU32> = None,
});

section!(Vmpooler {
    lifetime_hours: NonZeroU32 = count(24),
    max_lifetime_hours: Option<NonZeroU32> = None,
    max_on_demand: u32 = 10,
    on_demand_seconds: NonZeroU32 = count(300),
    anonymous_reads: bool = true,
    anonymous_checkout: bool = false,
    anonymous_tags: bool = false,
    /// The keys that log in to a VM that was checked out anonymously.
    anonymous_keys: Vec<SshKey> = Vec::new(),
});

section!(Limits {
    nodes_per_slice: u64 = 1000,
    nodes_per_user: u64 = 1000,
    nodes_per_authority: Option<u64> = None,
    slices_per_user: u64 = 100,
    snapshots_per_node: usize = 8,
    tokens_per_user: u64 = 100,
    storage_mib_per_user: u64 = 4 << 20,
});

section!(Services {
    /// How long a VM's processes have between SIGTERM and SIGKILL.
    grace_seconds: u32 = 30,
    per_user: usize = 100,
    /// Of each kind.
    templates_per_user: usize = 500,
});

section!(Leases {
    /// How long a slice of the built-in authority lasts unless it asks otherwise.
    slice_days: NonZeroU32 = count(7),
    max_days: NonZeroU32 = count(90),
    min_seconds: u32 = 300,
    ticket_seconds: NonZeroU32 = count(600),
    /// How far ahead a reservation can be renewed to.
    max_ticket_seconds: NonZeroU32 = count(7200),
});

section!(History {
    days: NonZeroU32 = count(90),
    tickets: NonZeroU32 = count(1000),
});

section!(Audit {
    days: NonZeroU32 = count(365),
    entries: NonZeroU32 = count(100_000),
});

section!(Rspec {
    /// Build nodes that were written for other aggregates, as `tessera up` does.
    adopt: bool = false,
    /// Refuse a request rather than substitute or ignore any of it.
    strict: bool = false,
});

section!(Trust {
    allow_weak_certificates: bool = false,
    /// Outside authorities that may list usage and shut slices down.
    clearinghouses: Vec<Urn> = Vec::new(),
    /// A PEM chain and key from an outside federation, for the aggregate to sign with.
    aggregate_certificate: Option<PathBuf> = None,
    aggregate_key: Option<PathBuf> = None,
});

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("neither HOME nor XDG_DATA_HOME is set: name a data folder with --data")]
    NoHome,
    #[error("cannot use {path}: {source}")]
    File { path: PathBuf, source: io::Error },
    #[error("{path} is wrong: {problem}")]
    Invalid { path: PathBuf, problem: String },
}

impl DataFolder {
    /// The folder that was named, or the user's own.
    pub fn locate(named: Option<PathBuf>) -> Result<Self, ConfigError> {
        let variable = |name| {
            std::env::var_os(name)
                .filter(|v| !v.is_empty())
                .map(PathBuf::from)
        };
        let path = named
            .or_else(|| Some(variable("XDG_DATA_HOME")?.join("tessera")))
            .or_else(|| Some(std::env::home_dir()?.join(".local/share/tessera")))
            .ok_or(ConfigError::NoHome)?;
        std::path::absolute(&path)
            .map(Self)
            .map_err(|source| ConfigError::File { path, source })
    }

    /// Makes the folder if need be, and closes it to other users: it holds the site's keys.
    pub fn create(&self) -> Result<(), ConfigError> {
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.0);
        made.and_then(|()| fs::set_permissions(&self.0, fs::Permissions::from_mode(0o700)))
            .map_err(|source| ConfigError::File {
                path: self.0.clone(),
                source,
            })
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn settings(&self) -> PathBuf {
        self.0.join("tessera.toml")
    }

    pub fn store(&self) -> PathBuf {
        self.0.join("store")
    }

    pub fn keys(&self) -> PathBuf {
        self.0.join("keys")
    }

    /// Holds the host name that `init` was given.
    pub fn hostname(&self) -> PathBuf {
        self.0.join("hostname")
    }

    pub fn host_key(&self) -> PathBuf {
        self.0.join("ssh_host_key")
    }

    pub fn trusted(&self) -> PathBuf {
        self.0.join("trusted")
    }

    pub fn images(&self) -> PathBuf {
        self.0.join("images")
    }

    pub fn nodes(&self) -> PathBuf {
        self.0.join("nodes")
    }

    /// The user folder that experimenters' commands act as without `--as`.
    pub fn own_user(&self) -> PathBuf {
        self.0.join("user")
    }

    /// Where `restore` puts a site together. It exists only until that is whole.
    pub fn restoring(&self) -> Self {
        Self(self.0.join(".restoring"))
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("server.log")
    }
}

impl Settings {
    pub fn load(data: &DataFolder) -> Result<Self, ConfigError> {
        let path = data.settings();
        match fs::read(&path) {
            Ok(bytes) => {
                Self::parse(&bytes).map_err(|problem| ConfigError::Invalid { path, problem })
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(source) => Err(ConfigError::File { path, source }),
        }
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        // Editors on Windows add a byte-order mark, or save as UTF-16.
        let (text, _, damaged) = encoding_rs::UTF_8.decode(bytes);
        // A comment in another encoding does no harm.
        let is_intact =
            |table: toml::Table| !table.to_string().contains(char::REPLACEMENT_CHARACTER);
        if damaged && !text.parse().is_ok_and(is_intact) {
            return Err("it is not UTF-8: save it as UTF-8".to_owned());
        }
        let settings: Self = toml::from_str(&text).map_err(|error| error.to_string())?;
        settings.check()?;
        Ok(settings)
    }

    fn check(&self) -> Result<(), &'static str> {
        let (first, last) = self.gateway.ports;
        if first == 0 || first > last {
            return Err("gateway.ports must be [first, last], as in [22001, 25999]");
        }
        if (first..=last).contains(&self.gateway.jump_port) {
            return Err("gateway.jump_port must lie outside gateway.ports");
        }
        if self.web.certificate.is_some() != self.web.key.is_some() {
            return Err("web.certificate and web.key go together");
        }
        if self.web.key.is_none() && self.web.listen.is_some_and(|at| !at.ip().is_loopback()) {
            return Err(
                "web.listen would carry passwords in the clear: use a loopback address, or set web.certificate and web.key",
            );
        }
        if self.trust.aggregate_certificate.is_some() != self.trust.aggregate_key.is_some() {
            return Err("trust.aggregate_certificate and trust.aggregate_key go together");
        }
        let mut pool_names = self
            .pools
            .iter()
            .flat_map(|(name, pool)| pool.aliases.iter().chain([name]));
        if !pool_names.all(|name| is_pool_name(name)) {
            return Err(
                "a pool's name or alias must be up to 100 letters, digits, '_', '.' and '-', and not ok, domain, job_id, message, ready or request_id",
            );
        }
        if self.leases.max_days.get().max(self.history.days.get()) > 36_500 {
            return Err("leases.max_days and history.days can be 36500 at most");
        }
        Ok(())
    }
}

impl Capacity {
    pub fn real_memory_mib(&self) -> u64 {
        let machine = || {
            let info = rustix::system::sysinfo();
            (info.totalram as u64).saturating_mul(info.mem_unit.into()) >> 20
        };
        self.memory_mib
            .map_or_else(|| machine() * 3 / 4, NonZeroU64::get)
    }

    pub fn admitted_memory_mib(&self) -> u64 {
        self.real_memory_mib()
            .saturating_mul(self.overcommit.get().into())
    }
}

impl Nodes {
    pub fn size(&self) -> Size {
        Size {
            memory_mib: self.memory_mib.get().into(),
            swap_mib: 0,
            cpu_percent: self.cpu_percent.map(NonZeroU32::get),
            processes: self.processes.get(),
            disk_mib: self.disk_mib.get().into(),
        }
    }
}

impl Volumes {
    pub fn nfs_address(&self) -> Option<SocketAddr> {
        (self.nfs_port != 0).then(|| (self.nfs_listen, self.nfs_port).into())
    }
}

impl Leases {
    pub fn slice(&self) -> TimeDelta {
        TimeDelta::days(self.slice_days.min(self.max_days).get().into())
    }

    pub fn max(&self) -> TimeDelta {
        TimeDelta::days(self.max_days.get().into())
    }

    pub fn min(&self) -> TimeDelta {
        TimeDelta::seconds(self.min_seconds.into())
    }

    pub fn ticket(&self) -> TimeDelta {
        TimeDelta::seconds(self.ticket_seconds.get().into())
    }

    pub fn max_ticket(&self) -> TimeDelta {
        TimeDelta::seconds(
            self.max_ticket_seconds
                .max(self.ticket_seconds)
                .get()
                .into(),
        )
    }
}

fn count(value: u32) -> NonZeroU32 {
    NonZeroU32::new(value).unwrap_or(NonZeroU32::MIN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_key_is_named() {
        let problem = Settings::parse(b"[limits]\nnodes_per_slise = 3\n").unwrap_err();
        assert!(
            problem.contains("nodes_per_slise") && problem.contains("line 2"),
            "{problem}"
        );
    }

    #[test]
    fn a_legacy_encoding_is_refused_only_where_it_changes_a_value() {
        assert!(
            Settings::parse(b"# R\xe9glages\nrspec.strict = true")
                .unwrap()
                .rspec
                .strict
        );
        let problem = Settings::parse(b"links.shared_vlans = ['caf\xe9']").unwrap_err();
        assert!(problem.contains("UTF-8"), "{problem}");
    }

    #[test]
    fn windows_encodings_read_the_same() {
        let text = "\u{feff}[limits]\r\nnodes_per_slice = 3\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(Settings::parse(bytes).unwrap().limits.nodes_per_slice, 3);
        }
    }

    #[test]
    fn plain_http_is_for_loopback_only() {
        assert!(Settings::parse(b"web.listen = '127.0.0.1:8080'").is_ok());
        let problem = Settings::parse(b"web.listen = '0.0.0.0:8080'").unwrap_err();
        assert!(problem.contains("in the clear"), "{problem}");
    }

    #[test]
    fn a_backwards_port_range_is_refused() {
        let problem = Settings::parse(b"gateway.ports = [30, 20]").unwrap_err();
        assert!(problem.starts_with("gateway.ports"), "{problem}");
    }
}
