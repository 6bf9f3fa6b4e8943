//! Who a node's users are on the host.

use std::fs;

use serde::{Deserialize, Serialize};

/// How many user and group ids a node has when the server is root.
const RANGE: u32 = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ids {
    /// The server is root, and a node's ids are a range that nothing on the host uses.
    Range { first: u32 },
    /// A node has one id, its root, which is the server's own user.
    Single,
}

impl Ids {
    /// The range from `first`, if this process may hand it out.
    pub fn available(first: u32) -> Self {
        let covered = |map| fs::read_to_string(map).is_ok_and(|map| covers(&map, first));
        let root = rustix::process::geteuid().is_root();
        if root && covered("/proc/self/uid_map") && covered("/proc/self/gid_map") {
            Self::Range { first }
        } else {
            Self::Single
        }
    }

    /// A node's root, as user and as group, in the keeper's user namespace.
    pub fn root(self) -> u32 {
        match self {
            Self::Range { first } => first,
            Self::Single => 0,
        }
    }

    pub fn count(self) -> u32 {
        match self {
            Self::Range { .. } => RANGE,
            Self::Single => 1,
        }
    }

    /// A node's `uid_map`, which is also its `gid_map`.
    pub fn map(self) -> String {
        format!("0 {} {}", self.root(), self.count())
    }
}

fn covers(map: &str, first: u32) -> bool {
    let (first, count) = (u64::from(first), u64::from(RANGE));
    map.lines().any(|line| {
        let fields: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
        matches!(fields[..], [from, _, length] if from <= first && first + count <= from + length)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_must_lie_wholly_within_the_servers_own_ids() {
        assert!(covers("         0          0 4294967295\n", 2_000_000_000));
        assert!(covers("0 1000 1\n1 100000 131071\n", 65_536));
        assert!(!covers("0 1000 1\n1 100000 131070\n", 65_536));
        assert!(!covers("0 1000 1\n", 65_536));
        assert!(!covers("0 0 4294967295\n", u32::MAX - 10));
    }
}
