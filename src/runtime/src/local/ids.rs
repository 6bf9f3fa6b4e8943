//! Maps a node's user and group ids to the host's.

use std::fs;

use serde::{Deserialize, Serialize};

use crate::DriverError;
use crate::error::Result;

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
    /// Returns the range from `first` if this process may map it, or else the process's own id.
    pub fn available(first: u32) -> Result<Self> {
        let read = |map| fs::read_to_string(map).unwrap_or_default();
        let root = rustix::process::geteuid().is_root();
        Self::choose(
            first,
            root,
            &read("/proc/self/uid_map"),
            &read("/proc/self/gid_map"),
        )
    }

    /// The user and group id of a node's root, in the holder's user namespace.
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

    fn choose(first: u32, root: bool, users: &str, groups: &str) -> Result<Self> {
        if root && first >= RANGE && covers(users, first) && covers(groups, first) {
            Ok(Self::Range { first })
        } else if root && ranges(users).any(|[inside, outside, _]| inside == 0 && outside == 0) {
            Err(DriverError::Unsupported(format!(
                "{RANGE} ids from {first} cannot be given to nodes here, and a node's root must \
                 not be the host's: choose unused ids, or run Tessera as an ordinary user"
            )))
        } else {
            Ok(Self::Single)
        }
    }
}

fn covers(map: &str, first: u32) -> bool {
    let (first, count) = (u64::from(first), u64::from(RANGE));
    ranges(map).any(|[from, _, length]| from <= first && first + count <= from + length)
}

/// Each line of an id map: first id inside, first id outside, length.
fn ranges(map: &str) -> impl Iterator<Item = [u64; 3]> {
    let numbers = |line: &str| Vec::from_iter(line.split_whitespace().flat_map(str::parse));
    map.lines()
        .filter_map(move |line| numbers(line).try_into().ok())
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

    #[test]
    fn a_nodes_root_is_never_the_hosts() {
        let choose = |first, root, map| Ids::choose(first, root, map, map).ok();
        let (host, first) = ("0 0 4294967295", 1 << 30);
        assert_eq!(choose(first, true, host), Some(Ids::Range { first }));
        assert_eq!(choose(first, false, host), Some(Ids::Single));
        assert_eq!(choose(first, true, "0 100000 65536"), Some(Ids::Single));
        assert_eq!(choose(first, true, "0 0 1"), None);
        assert_eq!(choose(0, true, host), None);
    }
}
