//! What to write to which file, in order, for each version of cgroups.

use std::io::ErrorKind;

use tessera_model::plan::Size;

use super::{Controller, Hierarchy, Version};

/// The kernel's default scheduling period, in microseconds.
const PERIOD: u64 = 100_000;
/// The kernel takes no higher process limit.
const MAX_PROCESSES: u64 = 4 * 1024 * 1024;
/// Swap accounting and CPU caps can be left out of a kernel.
const IF_PRESENT: &[ErrorKind] = &[ErrorKind::NotFound];

pub struct Setting {
    pub file: &'static str,
    pub value: String,
    pub tolerated: &'static [ErrorKind],
}

pub fn outer(hierarchy: &Hierarchy, memory_mib: u64, processes: Option<u64>) -> Vec<Setting> {
    let mut settings = Vec::new();
    for controller in &hierarchy.controllers {
        match (controller, hierarchy.version) {
            (Controller::Memory, Version::V1) => settings.extend([
                required("memory.use_hierarchy", 1),
                // The kernel refuses a limit below current use. Running nodes must still be adopted
                // and removed then.
                Setting {
                    tolerated: &[ErrorKind::ResourceBusy],
                    ..required("memory.limit_in_bytes", bytes(memory_mib))
                },
                socket_buffers(memory_mib),
            ]),
            (Controller::Memory, Version::V2) => {
                settings.push(required("memory.max", bytes(memory_mib)))
            }
            (Controller::Pids, _) => settings.extend(processes.map(process_limit)),
            (Controller::Cpu | Controller::Freezer, _) => {}
        }
    }
    if hierarchy.version == Version::V2 {
        settings.extend(
            subtree_control(hierarchy).map(|list| required("cgroup.subtree_control", list)),
        );
    }
    settings
}

/// The value for a version 2 cgroup's `cgroup.subtree_control`. Freezing needs no controller there.
pub fn subtree_control(hierarchy: &Hierarchy) -> Option<String> {
    let controllers = hierarchy
        .controllers
        .iter()
        .filter(|it| **it != Controller::Freezer);
    let list: Vec<_> = controllers.map(|it| format!("+{}", it.name())).collect();
    (!list.is_empty()).then(|| list.join(" "))
}

/// The limits of a new cgroup.
pub fn node(hierarchy: &Hierarchy, size: Size) -> Vec<Setting> {
    let mut settings = Vec::new();
    for controller in &hierarchy.controllers {
        match (controller, hierarchy.version) {
            (Controller::Memory, Version::V1) => settings.extend([
                required("memory.limit_in_bytes", bytes(size.memory_mib)),
                memory_and_swap(size),
                socket_buffers(size.memory_mib),
            ]),
            (Controller::Memory, Version::V2) => settings.extend([
                required("memory.max", bytes(size.memory_mib)),
                optional("memory.swap.max", bytes(size.swap_mib)),
            ]),
            (Controller::Cpu, version) => {
                settings.extend(size.cpu_percent.map(|cap| cpu(version, Some(cap))))
            }
            (Controller::Pids, _) => settings.push(process_limit(size.processes.into())),
            (Controller::Freezer, _) => {}
        }
    }
    settings
}

/// The writes that change the limits of an existing cgroup.
pub fn resized(hierarchy: &Hierarchy, size: Size) -> Vec<Setting> {
    let has = |controller| hierarchy.controllers.contains(&controller);
    // Version 1 refuses a memory limit above the combined memory and swap limit, so the combined
    // limit is written first if possible. It is never lifted meanwhile, because the kernel may then
    // refuse to lower it below current use.
    let raise = (hierarchy.version == Version::V1 && has(Controller::Memory)).then(|| Setting {
        tolerated: &[ErrorKind::NotFound, ErrorKind::InvalidInput],
        ..memory_and_swap(size)
    });
    let uncap =
        (has(Controller::Cpu) && size.cpu_percent.is_none()).then(|| cpu(hierarchy.version, None));
    raise
        .into_iter()
        .chain(uncap)
        .chain(node(hierarchy, size))
        .collect()
}

pub fn freeze(version: Version, frozen: bool) -> Setting {
    match (version, frozen) {
        (Version::V1, true) => required("freezer.state", "FROZEN"),
        (Version::V1, false) => optional("freezer.state", "THAWED"),
        (Version::V2, true) => required("cgroup.freeze", 1),
        (Version::V2, false) => optional("cgroup.freeze", 0),
    }
}

fn cpu(version: Version, percent: Option<u32>) -> Setting {
    let quota = percent.map(|percent| (u64::from(percent.max(1)) * PERIOD / 100).to_string());
    match version {
        // The kernel refuses a quota above the server's own, which then applies to the node too.
        Version::V1 => Setting {
            file: "cpu.cfs_quota_us",
            value: quota.unwrap_or_else(|| "-1".into()),
            tolerated: &[ErrorKind::NotFound, ErrorKind::InvalidInput],
        },
        Version::V2 => optional(
            "cpu.max",
            format!("{} {PERIOD}", quota.as_deref().unwrap_or("max")),
        ),
    }
}

fn memory_and_swap(size: Size) -> Setting {
    let together = size.memory_mib.saturating_add(size.swap_mib);
    optional("memory.memsw.limit_in_bytes", bytes(together))
}

/// Version 1 leaves socket buffers out of a cgroup's memory, and counts them only once they have a
/// limit. The file is deprecated, so a kernel may refuse it.
fn socket_buffers(memory_mib: u64) -> Setting {
    Setting {
        tolerated: &[
            ErrorKind::NotFound,
            ErrorKind::Unsupported,
            ErrorKind::ResourceBusy,
        ],
        ..required("memory.kmem.tcp.limit_in_bytes", bytes(memory_mib))
    }
}

fn process_limit(processes: u64) -> Setting {
    required("pids.max", processes.min(MAX_PROCESSES))
}

fn bytes(mib: u64) -> u64 {
    mib.saturating_mul(1 << 20)
}

fn required(file: &'static str, value: impl ToString) -> Setting {
    Setting {
        file,
        value: value.to_string(),
        tolerated: &[],
    }
}

fn optional(file: &'static str, value: impl ToString) -> Setting {
    Setting {
        tolerated: IF_PRESENT,
        ..required(file, value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: Size = Size {
        memory_mib: 2,
        swap_mib: 1,
        cpu_percent: Some(150),
        processes: 64,
        disk_mib: 1,
    };

    fn all(version: Version) -> Hierarchy {
        Hierarchy {
            version,
            dir: "/".into(),
            controllers: Controller::ALL.into(),
        }
    }

    fn lines(settings: Vec<Setting>) -> Vec<String> {
        settings
            .iter()
            .map(|it| format!("{} {}", it.file, it.value))
            .collect()
    }

    #[test]
    fn version_2_counts_swap_apart_from_memory() {
        assert_eq!(
            lines(node(&all(Version::V2), SIZE)),
            [
                "memory.max 2097152",
                "memory.swap.max 1048576",
                "cpu.max 150000 100000",
                "pids.max 64"
            ]
        );
    }

    #[test]
    fn version_1_counts_them_together_and_keeps_that_limit_while_resizing() {
        assert_eq!(
            lines(resized(
                &all(Version::V1),
                Size {
                    cpu_percent: None,
                    ..SIZE
                }
            )),
            [
                "memory.memsw.limit_in_bytes 3145728",
                "cpu.cfs_quota_us -1",
                "memory.limit_in_bytes 2097152",
                "memory.memsw.limit_in_bytes 3145728",
                "memory.kmem.tcp.limit_in_bytes 2097152",
                "pids.max 64"
            ]
        );
    }

    #[test]
    fn the_outer_version_2_cgroup_delegates_its_controllers() {
        assert_eq!(
            lines(outer(&all(Version::V2), 1, Some(9))),
            [
                "memory.max 1048576",
                "pids.max 9",
                "cgroup.subtree_control +memory +cpu +pids"
            ]
        );
    }
}
