//! Reads nodes' resource usage from outside, so that a node cannot delay or forge it. Everything
//! here blocks.
//!
//! A node's cgroup has exact figures. Where it has none, as without root, they are summed over the
//! descendants of its init, which leaves out processes that have ended unless their parent lives.

use std::cell::LazyCell;
use std::collections::HashMap;
use std::fs;
use std::time::Duration;

use tessera_model::ids::NodeRef;
use tessera_model::metrics::NodeCounters;

use super::machine::Machine;
use super::node::Node;
use crate::error::Result;

pub fn read(machine: &Machine, nodes: &[NodeRef]) -> Result<HashMap<NodeRef, NodeCounters>> {
    let processes = LazyCell::new(Processes::scan);
    let mut readings = HashMap::new();
    for &at in nodes {
        let Some(init) = Node::new(machine, at).init_pid()? else {
            continue;
        };
        let Ok(table) = fs::read(format!("/proc/{init}/net/dev")) else {
            continue;
        };
        let (received_bytes, sent_bytes) = traffic(&String::from_utf8_lossy(&table));
        let summed = LazyCell::new(|| processes.sum_of_tree(init));
        let reading = NodeCounters {
            cpu: machine.cgroups.cpu_time(at).unwrap_or_else(|| summed.cpu()),
            memory_bytes: machine
                .cgroups
                .memory_bytes(at)
                .unwrap_or_else(|| summed.memory_bytes()),
            received_bytes,
            sent_bytes,
        };
        readings.insert(at, reading);
    }
    Ok(readings)
}

/// Every process of the host.
#[derive(Default)]
struct Processes {
    usage: HashMap<i32, Usage>,
    children: HashMap<i32, Vec<i32>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Usage {
    /// CPU time, including that of the children that the process has waited for.
    ticks: u64,
    pages: u64,
}

impl Processes {
    fn scan() -> Self {
        let mut all = Self::default();
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        for pid in entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
            let line = fs::read(format!("/proc/{pid}/stat")).unwrap_or_default();
            if let Some((parent, usage)) = parse_stat(&String::from_utf8_lossy(&line)) {
                all.usage.insert(pid, usage);
                all.children.entry(parent).or_default().push(pid);
            }
        }
        all
    }

    fn sum_of_tree(&self, init: i32) -> Usage {
        let (mut sum, mut left) = (Usage::default(), vec![init]);
        while let Some(pid) = left.pop() {
            let usage = self.usage.get(&pid).copied().unwrap_or_default();
            sum.ticks = sum.ticks.saturating_add(usage.ticks);
            sum.pages = sum.pages.saturating_add(usage.pages);
            // A scan is not atomic, so reused ids could form a cycle.
            left.extend(
                self.children
                    .get(&pid)
                    .into_iter()
                    .flatten()
                    .filter(|it| **it != init),
            );
        }
        sum
    }
}

impl Usage {
    fn cpu(&self) -> Duration {
        Duration::from_millis(
            self.ticks.saturating_mul(1000) / rustix::param::clock_ticks_per_second(),
        )
    }

    fn memory_bytes(&self) -> u64 {
        self.pages.saturating_mul(rustix::param::page_size() as u64)
    }
}

/// A process chooses its own name, so fields are counted from the last parenthesis.
fn parse_stat(line: &str) -> Option<(i32, Usage)> {
    let fields = Vec::from_iter(line.rsplit_once(')')?.1.split_whitespace());
    let times = fields
        .get(11..15)?
        .iter()
        .filter_map(|it| it.parse::<u64>().ok());
    let usage = Usage {
        ticks: times.fold(0, u64::saturating_add),
        pages: fields.get(21)?.parse().ok()?,
    };
    Some((fields.get(1)?.parse().ok()?, usage))
}

/// The bytes received and sent by all interfaces but loopback.
fn traffic(table: &str) -> (u64, u64) {
    let rows = table.lines().filter_map(|line| line.split_once(':'));
    let counts = rows
        .filter(|(name, _)| name.trim() != "lo")
        .filter_map(|(_, row)| {
            let mut counts = row.split_whitespace().map(str::parse::<u64>);
            Some((counts.next()?.ok()?, counts.nth(7)?.ok()?))
        });
    counts.fold((0, 0), |(a, b), (received, sent)| {
        (a.saturating_add(received), b.saturating_add(sent))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_kernels_tables() {
        let stat = "7 (a) S 9 9) R 3 7 7 0 -1 4194304 90 0 0 0 10 20 30 40 20 0 1 0 5150 2200 55 1";
        assert_eq!(
            parse_stat(stat),
            Some((
                3,
                Usage {
                    ticks: 100,
                    pages: 55
                }
            ))
        );
        let table = "Inter-| Receive\n lo: 5 1 0 0 0 0 0 0 5 1\neth1: 70 1 0 0 0 0 0 0 90 1\neth2:1 1 0 0 0 0 0 0 2 1";
        assert_eq!(traffic(table), (71, 92));
    }
}
