//! The filter for the system calls that a node may not make. It kills programs that were built for
//! another architecture.

use std::collections::BTreeMap;
use std::io;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use crate::denied_syscalls::{CALLS, IOCTLS, SOCKETS};
use crate::local::ids::Ids;
use crate::local::sys;

/// On x86-64 each call has a second number, with this bit set.
const X32: i64 = 0x4000_0000;
/// Unlike the other refused calls, `ioctl` has a number of its own there.
const X32_IOCTL: i64 = X32 | 514;

type Rules = BTreeMap<i64, Vec<SeccompRule>>;

/// Filters this process and all that it starts.
pub fn install(ids: Ids) -> io::Result<()> {
    let deny_rules = deny_rules().and_then(|rules| compile(rules, libc::EPERM));
    sys::install_filter(&deny_rules.map_err(io::Error::other)?)?;
    if ids == Ids::Single {
        // The kernel forbids `setgroups` here, and programs that shed privilege give up if it
        // fails. There is only one group, so it succeeds and does nothing.
        let no_op = compile([(libc::SYS_setgroups, Vec::new())].into(), 0);
        sys::install_filter(&no_op.map_err(io::Error::other)?)?;
    }
    Ok(())
}

fn deny_rules() -> Result<Rules, BackendError> {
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
    let mut rules: Rules = CALLS.iter().map(|call| (call.1, Vec::new())).collect();
    rules.insert(libc::SYS_socket, with_argument(0, &SOCKETS)?);
    rules.insert(libc::SYS_ioctl, with_argument(1, &IOCTLS)?);
    if cfg!(target_arch = "x86_64") {
        rules.extend(
            rules
                .clone()
                .into_iter()
                .map(|(call, rules)| (call | X32, rules)),
        );
        rules.insert(X32_IOCTL, with_argument(1, &IOCTLS)?);
    }
    Ok(rules)
}

fn compile(rules: Rules, errno: i32) -> Result<BpfProgram, BackendError> {
    let matched = SeccompAction::Errno(errno.cast_unsigned());
    let architecture = std::env::consts::ARCH.try_into()?;
    SeccompFilter::new(rules, SeccompAction::Allow, matched, architecture)?.try_into()
}
