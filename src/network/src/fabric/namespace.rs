//! The sysctls of the fabric's network namespace.

use std::time::Duration;
use std::{fs, io};

/// How often a process in the fabric must call [`disable_filtering`].
pub const FILTERING_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Makes the calling process's network namespace send no frames of its own, and filter none.
pub fn prepare_namespace() -> io::Result<()> {
    set("ipv6/conf/default/disable_ipv6", "1")?;
    disable_filtering()
}

/// Loading `br_netfilter`, as Docker does, makes every bridge on the machine check and filter IP
/// packets. The sysctls that turn this off exist only from then on. The kernel tells no container
/// of a new module, so they are written periodically.
pub fn disable_filtering() -> io::Result<()> {
    let mut families = ["arptables", "iptables", "ip6tables"].into_iter();
    families.try_for_each(|family| set(&format!("bridge/bridge-nf-call-{family}"), "0"))
}

fn set(name: &str, value: &str) -> io::Result<()> {
    match fs::write(format!("/proc/sys/net/{name}"), value) {
        // The sysctl belongs to a feature that this kernel lacks.
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        written => written,
    }
}
