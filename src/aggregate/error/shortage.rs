//! The request does not fit.

use crate::model::ledger::{Resource, Scope};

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
