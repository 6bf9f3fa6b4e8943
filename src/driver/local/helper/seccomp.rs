//! The system calls that a node may not make.
//!
//! A node's root has to mount, make namespaces and trace, as on any machine, and its user
//! namespace confines all that. What is refused is what namespaces do not divide, or what has
//! often been a way into the kernel. Programs built for another architecture are killed.

use std::collections::BTreeMap;
use std::io;

use seccompiler::{BackendError, BpfProgram, SeccompAction, SeccompFilter, SeccompRule};
use seccompiler::{SeccompCmpArgLen, SeccompCmpOp, SeccompCondition};

use crate::driver::local::ids::Ids;
use crate::driver::local::sys;

const REFUSED: &[i64] = &[
    libc::SYS_acct,
    libc::SYS_add_key,
    libc::SYS_bpf,
    libc::SYS_delete_module,
    libc::SYS_finit_module,
    libc::SYS_init_module,
    libc::SYS_io_uring_enter,
    libc::SYS_io_uring_register,
    libc::SYS_io_uring_setup,
    libc::SYS_kexec_file_load,
    libc::SYS_kexec_load,
    libc::SYS_keyctl,
    libc::SYS_open_by_handle_at,
    libc::SYS_perf_event_open,
    libc::SYS_quotactl,
    libc::SYS_quotactl_fd,
    libc::SYS_request_key,
    libc::SYS_swapoff,
    libc::SYS_swapon,
    libc::SYS_syslog,
    libc::SYS_userfaultfd,
];
/// The first leads out of any network namespace, to the hypervisor.
const REFUSED_SOCKETS: [i32; 2] = [libc::AF_VSOCK, libc::AF_ALG];
/// The requests that make a btrfs subvolume or snapshot, which would lie outside a volume's quota.
const REFUSED_IOCTLS: [i32; 4] = [0x5000_9401, 0x5000_940e, 0x5000_9417, 0x5000_9418];
/// On x86-64 each call has a second number, with this bit set.
const X32: i64 = 0x4000_0000;
/// Unlike the other refused calls, `ioctl` has a number of its own there.
const X32_IOCTL: i64 = X32 | 514;

type Rules = BTreeMap<i64, Vec<SeccompRule>>;

/// Filters this process and all that it starts.
pub fn install(ids: Ids) -> io::Result<()> {
    let refusals = refusals().and_then(|rules| compile(rules, libc::EPERM));
    sys::install_filter(&refusals.map_err(io::Error::other)?)?;
    if ids == Ids::Single {
        // The kernel forbids `setgroups` here, and programs that shed privilege give up if it
        // fails. There is only one group, so it succeeds and does nothing.
        let pretence = compile([(libc::SYS_setgroups, Vec::new())].into(), 0);
        sys::install_filter(&pretence.map_err(io::Error::other)?)?;
    }
    Ok(())
}

fn refusals() -> Result<Rules, BackendError> {
    let with_argument = |index, values: &[i32]| {
        let rule = |value: &i32| {
            let (length, equals) = (SeccompCmpArgLen::Dword, SeccompCmpOp::Eq);
            SeccompRule::new(vec![SeccompCondition::new(
                index,
                length,
                equals,
                *value as u64,
            )?])
        };
        values.iter().map(rule).collect::<Result<_, _>>()
    };
    let mut rules: Rules = REFUSED.iter().map(|call| (*call, Vec::new())).collect();
    rules.insert(libc::SYS_socket, with_argument(0, &REFUSED_SOCKETS)?);
    rules.insert(libc::SYS_ioctl, with_argument(1, &REFUSED_IOCTLS)?);
    if cfg!(target_arch = "x86_64") {
        rules.extend(
            rules
                .clone()
                .into_iter()
                .map(|(call, rules)| (call | X32, rules)),
        );
        rules.insert(X32_IOCTL, with_argument(1, &REFUSED_IOCTLS)?);
    }
    Ok(rules)
}

fn compile(rules: Rules, errno: i32) -> Result<BpfProgram, BackendError> {
    let matched = SeccompAction::Errno(errno.cast_unsigned());
    let architecture = std::env::consts::ARCH.try_into()?;
    SeccompFilter::new(rules, SeccompAction::Allow, matched, architecture)?.try_into()
}
