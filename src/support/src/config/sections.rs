//! Every setting with its default, and the values that are derived from each section.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::{NonZeroU32, NonZeroU64};
use std::path::PathBuf;

use chrono::TimeDelta;
use ipnet::Ipv4Net;
use serde::Deserialize;
use tessera_model::pattern::{NameTable, Pattern};
use tessera_model::plan::Size;
use tessera_model::ssh_key::SshKey;
use tessera_model::urn::Urn;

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
    /// With this table, nodes run on an LXD or Incus cluster.
    pub lxd: Option<Lxd>,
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
        #[derive(Clone, Debug, PartialEq, Deserialize)]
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
    /// The timeout for the TLS handshake, and separately for each request's headers.
    header_seconds: NonZeroU32 = count(15),
    body_seconds: NonZeroU32 = count(30),
    idle_seconds: NonZeroU32 = count(600),
});

section!(Web {
    /// A second listener, which asks for no client certificate.
    listen: Option<SocketAddr> = None,
    /// That listener's PEM chain and key. Without them it serves plain HTTP.
    certificate: Option<PathBuf> = None,
    key: Option<PathBuf> = None,
});

section!(Gateway {
    /// The gateway's address. By default, it is the one that the server listens on.
    listen: Option<IpAddr> = None,
    /// The first and last of the ports that nodes are given.
    ports: (u16, u16) = (22001, 25999),
    /// The port for `ssh -J`. 0 disables it.
    jump_port: u16 = 22000,
});

section!(Capacity {
    /// `nodes`, `links` and `memory_mib` apply to each machine.
    nodes: u64 = 2000,
    links: u64 = 8000,
    /// The memory that all nodes together may use. By default, it is three quarters of the
    /// machine's.
    memory_mib: Option<NonZeroU64> = None,
    /// The nodes' memory limits may add up to this multiple of `memory_mib`.
    overcommit: NonZeroU32 = count(32),
    /// The limit on the total size of all volumes and scratch disks.
    storage_mib: Option<u64> = None,
    /// The machines that an `exclusive` node may have to itself. `*` stands for any characters.
    exclusive: Vec<String> = Vec::new(),
});

section!(Nodes {
    memory_mib: NonZeroU32 = count(512),
    cpu_percent: Option<NonZeroU32> = None,
    processes: NonZeroU32 = count(1024),
    disk_mib: NonZeroU32 = count(4096),
    /// The upper bounds on the sizes that a request can ask for with Xen's attributes.
    max_memory_mib: NonZeroU32 = count(16_384),
    max_cores: NonZeroU32 = count(64),
    max_disk_mib: NonZeroU32 = count(102_400),
});

section!(Storage {
    /// Keep nodes' files in a btrfs pool with a quota for each, where the machine can.
    quotas: bool = true,
    /// The pool's size. By default, it is half of the space that is free when the pool is made.
    pool_mib: Option<u64> = None,
    /// Make `fsync` on a node's own files reach the disk.
    fsync: bool = true,
});

section!(Lxd {
    socket: Option<PathBuf> = None,
    /// `HOST:PORT` of some of the members, in place of `socket`.
    addresses: Vec<String> = Vec::new(),
    certificate: Option<PathBuf> = None,
    key: Option<PathBuf> = None,
    server_certificate: Option<PathBuf> = None,
    project: String = "tessera".to_owned(),
    pool: String = "default".to_owned(),
    /// The engine's network that spans the members, over which links cross between them.
    network: Option<String> = None,
    /// A pool that all members can mount at once, for volumes.
    shared_pool: Option<String> = None,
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
    /// Let every node reach outside hosts.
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
    /// 0 disables NFS.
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
    slices_per_user: u64 = 1000,
    /// Slices of the built-in authority that one user has made, with or without nodes.
    registrations_per_user: u64 = 25_000,
    snapshots_per_node: usize = 8,
    tokens_per_user: u64 = 100,
    storage_mib_per_user: u64 = 4 << 20,
});

section!(Services {
    /// How long a VM's processes have between SIGTERM and SIGKILL.
    grace_seconds: u32 = 30,
    per_user: usize = 100,
    /// The limit applies to service templates and node templates separately.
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

impl Capacity {
    /// The memory that nodes may use on a machine that has `installed_mib`.
    pub fn real_memory_mib(&self, installed_mib: u64) -> u64 {
        let usual = installed_mib.saturating_mul(3) / 4;
        self.memory_mib.map_or(usual, NonZeroU64::get)
    }

    pub fn admitted_memory_mib(&self, installed_mib: u64) -> u64 {
        self.real_memory_mib(installed_mib)
            .saturating_mul(self.overcommit.get().into())
    }

    pub fn offers_whole(&self, machine: &str) -> bool {
        (self.exclusive.iter()).any(|names| Pattern::new(names).matches(machine))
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
