//! The sysctls of the fabric's network namespace.
//!
//! Loading `br_netfilter`, as Docker does, makes every bridge on the machine check and filter IP
//! packets. The sysctls that turn this off exist only once the module is loaded, so they must be
//! set again then.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::{fs, io};

use rustix::io::Errno;
use rustix::net::netlink::{KOBJECT_UEVENT, SocketAddrNetlink};
use rustix::net::{self, AddressFamily, RecvFlags, SocketFlags, SocketType};

/// The multicast group of the kernel's own device events.
const KERNEL_EVENTS: u32 = 1;

/// The kernel's device events, which announce each module that is loaded.
pub struct ModuleEvents(OwnedFd);

/// Makes the calling process's network namespace send no frames of its own, and filter none.
pub fn prepare_namespace() -> io::Result<()> {
    const SYSCTLS: [(&str, &str); 4] = [
        ("ipv6/conf/default/disable_ipv6", "1"),
        ("bridge/bridge-nf-call-arptables", "0"),
        ("bridge/bridge-nf-call-iptables", "0"),
        ("bridge/bridge-nf-call-ip6tables", "0"),
    ];
    SYSCTLS.iter().try_for_each(|(name, value)| {
        match fs::write(format!("/proc/sys/net/{name}"), value) {
            // The sysctl belongs to a feature that this kernel lacks.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            written => written,
        }
    })
}

impl ModuleEvents {
    /// Call this in the host's network namespace, as an unprivileged one gets no events.
    pub fn subscribe() -> io::Result<Self> {
        let (family, flags) = (AddressFamily::NETLINK, SocketFlags::CLOEXEC);
        let socket = net::socket_with(family, SocketType::DGRAM, flags, Some(KOBJECT_UEVENT))?;
        net::bind(&socket, &SocketAddrNetlink::new(0, KERNEL_EVENTS))?;
        Ok(Self(socket))
    }

    /// Takes the next event if there is one, and returns whether a module may have been loaded.
    pub fn has_new_module(&self) -> bool {
        let mut start = [0; 32];
        match net::recv(&self.0, &mut start, RecvFlags::DONTWAIT) {
            Ok(_) => start.starts_with(b"add@/module/"),
            // This error means that events were lost.
            Err(error) => error == Errno::NOBUFS,
        }
    }
}

impl AsFd for ModuleEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
