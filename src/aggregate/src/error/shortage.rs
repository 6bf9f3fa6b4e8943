//! The request exceeds the free capacity or a limit.

use tessera_model::ledger::{Resource, Scope};

#[derive(Debug, thiserror::Error)]
pub enum Shortage {
    #[error(
        "{pool} has {ready} VMs ready, not {wanted}: try again in a moment, or order them on demand"
    )]
    Pool {
        pool: String,
        wanted: u32,
        ready: usize,
    },
    #[error("the request needs {needed} more {resource}, and {} {free} free of {limit}: ask for fewer, or free some", who(.scope))]
    Capacity {
        scope: Scope,
        resource: Resource,
        needed: u64,
        free: u64,
        limit: u64,
    },
    #[error(
        "no machine that is online has room for node {node:?}, of {memory_mib} MiB: ask for fewer or smaller nodes, or try again later"
    )]
    NoMachine { node: String, memory_mib: u64 },
    #[error(
        "no whole machine is free for the exclusive node {0:?}: let it share one, or try again later"
    )]
    NoWholeMachine(String),
    #[error(
        "the machine {machine} cannot take the request, as {obstacle}: choose another from the advertisement, or name none"
    )]
    Machine { machine: String, obstacle: Obstacle },
    #[error(
        "node {node:?} mounts a volume, and with no shared pool only the machine {machine} can, but {obstacle}: try again later, or ask the operator for the setting lxd.shared_pool"
    )]
    VolumeMachine {
        node: String,
        machine: String,
        obstacle: Obstacle,
    },
    #[error("nothing more can be placed, as the cluster cannot be reached ({0}): try again later")]
    Outage(String),
    #[error("the slice would have {nodes} nodes, and the limit is {limit}: ask for fewer")]
    SliceSize { nodes: u64, limit: u64 },
    #[error("a node can have {limit} snapshots: delete one first")]
    Snapshots { limit: usize },
    #[error("a user can have {limit} tokens: remove one with `tessera token rm`")]
    Tokens { limit: u64 },
    #[error("there can be {limit} {what}: remove some first")]
    Count { what: &'static str, limit: usize },
    #[error(
        "no port is left for another node's SSH login: ask for fewer nodes, or widen gateway.ports"
    )]
    Ports,
}

/// The reason why a machine cannot take more nodes.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    #[error("it is no longer in the cluster")]
    Gone,
    #[error("it is offline ({0})")]
    Offline(String),
    #[error("it takes no new nodes ({0})")]
    Closed(String),
    #[error("it is not offered to exclusive nodes")]
    NotOfferedWhole,
    #[error("an exclusive node has it")]
    Taken,
    #[error("other nodes are on it")]
    Shared,
    #[error("it has room for {free} more {resource}, and {needed} are needed")]
    Full {
        resource: Resource,
        needed: u64,
        free: u64,
    },
}

fn who(scope: &Scope) -> String {
    match scope {
        Scope::Site => "this aggregate has".to_owned(),
        Scope::Authority(name) => format!("the users of {name} have"),
        Scope::User(urn) => format!("{urn} has"),
        Scope::Creator(urn) => {
            format!("{urn}, whose slice names count until a day after they expire, has")
        }
        Scope::Owner(uuid) => format!("the owner {uuid} has"),
    }
}
