//! The settings of the host's kernel that all nodes share, and the values that suit a testbed.
//!
//! Tessera only reads them. The package sets them, from the text that this module writes.

use std::fs;

/// The TCP congestion controls that labs usually compare.
pub const CONGESTION_CONTROLS: [&str; 4] = ["reno", "cubic", "bbr", "vegas"];
/// The modules of those that distributions do not build in. A node may not load a module.
pub const MODULES: [&str; 2] = ["tcp_bbr", "tcp_vegas"];
/// A node can choose only a congestion control that this sysctl of the host lists.
pub const ALLOWED_CONGESTION_CONTROL: &str = "net.ipv4.tcp_allowed_congestion_control";

/// Enough for the largest LAN, on which each of 1,023 members knows all the others.
const NEIGHBOURS: u64 = 1 << 20;
/// A broadcast on that LAN queues a frame for each member.
const BACKLOG: u64 = 4096;

/// The kernel has one table of neighbours for each version of IP, for all network namespaces.
#[derive(Clone, Copy)]
pub struct NeighbourTable {
    pub protocol: &'static str,
    sysctls: &'static str,
    statistics: &'static str,
}

impl NeighbourTable {
    pub const IPV4: Self = Self {
        protocol: "IPv4",
        sysctls: "net.ipv4.neigh.default",
        statistics: "/proc/net/stat/arp_cache",
    };
    pub const IPV6: Self = Self {
        protocol: "IPv6",
        sysctls: "net.ipv6.neigh.default",
        statistics: "/proc/net/stat/ndisc_cache",
    };
    pub const ALL: [Self; 2] = [Self::IPV4, Self::IPV6];

    /// The most entries that it takes. Only the host's own network namespace shows this.
    pub fn limit(self) -> Option<u64> {
        let limits = numbers(&format!("{}.gc_thresh3", self.sysctls));
        limits.first().copied()
    }

    /// Whether its limit is below the one that [`Self::remedy`] sets.
    pub fn is_small(self) -> bool {
        self.limit().is_some_and(|limit| limit < NEIGHBOURS)
    }

    /// How often an entry was refused since the host booted.
    pub fn overflows(self) -> u64 {
        let table = fs::read_to_string(self.statistics).unwrap_or_default();
        column_sum(&table, "table_fulls")
    }

    /// The command that makes room for any lab.
    pub fn remedy(self) -> String {
        let settings = self.settings().map(|(name, to)| format!("{name}={to}"));
        format!("sudo sysctl -w {}", settings.join(" "))
    }

    /// Above `gc_thresh2`, the kernel evicts entries that are 5 seconds old, and the new lookups
    /// would show in measurements.
    fn settings(self) -> [(String, u64); 2] {
        ["gc_thresh2", "gc_thresh3"].map(|name| (format!("{}.{name}", self.sysctls), NEIGHBOURS))
    }
}

/// A file for `sysctl.d`.
pub fn sysctl_conf() -> String {
    let neighbours = NeighbourTable::ALL.iter().flat_map(|it| it.settings());
    let neighbours = String::from_iter(neighbours.map(|(name, to)| format!("{name} = {to}\n")));
    format!(
        "# All of Tessera's nodes share the host's tables of neighbours.\n{neighbours}\n\
         # A broadcast on a LAN queues a frame for each member.\n\
         net.core.netdev_max_backlog = {BACKLOG}\n\n\
         # A node can choose only a congestion control that is loaded, and listed here.\n\
         {ALLOWED_CONGESTION_CONTROL} = {}\n",
        CONGESTION_CONTROLS.join(" ")
    )
}

/// A file for `modules-load.d`.
pub fn modules_conf() -> String {
    format!(
        "# Tessera's nodes cannot load these congestion controls themselves.\n{}\n",
        MODULES.join("\n")
    )
}

/// A sysctl's words, or none if this kernel does not show it.
pub fn words(name: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/")));
    let text = text.unwrap_or_default();
    text.split_whitespace().map(str::to_owned).collect()
}

/// A sysctl's numbers, or none if this kernel does not show it.
pub fn numbers(name: &str) -> Vec<u64> {
    words(name).iter().flat_map(|word| word.parse()).collect()
}

/// Adds up a column of a file in `/proc/net/stat`, which has a row in hexadecimal for each CPU.
fn column_sum(table: &str, heading: &str) -> u64 {
    let mut rows = table.lines().map(str::split_whitespace);
    let Some(column) = rows
        .next()
        .and_then(|mut it| it.position(|it| it == heading))
    else {
        return 0;
    };
    rows.filter_map(|mut row| u64::from_str_radix(row.nth(column)?, 16).ok())
        .fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overflows_are_added_up_over_all_cpus() {
        let table =
            "entries  allocs table_fulls\n00000400 0000ffff 0000001a\n00000400 1 00000002\n";
        assert_eq!(column_sum(table, "table_fulls"), 28);
        assert_eq!(column_sum(table, "another"), 0);
        assert_eq!(column_sum("", "table_fulls"), 0);
    }
}
