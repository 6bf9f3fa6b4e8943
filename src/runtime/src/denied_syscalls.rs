//! The system calls that a node may not make, under any driver.
//!
//! A node's root has to mount, make namespaces and trace, as on any machine, and its user namespace
//! confines all that. The calls denied here are not namespaced, or have often been used to exploit
//! the kernel.

macro_rules! named {
    ($($call:ident,)*) => { &[$((stringify!($call), libc::$call)),*] };
}

/// The denied calls, each as the name of its constant and its number.
pub const CALLS: &[(&str, i64)] = named![
    SYS_acct,
    SYS_add_key,
    SYS_bpf,
    SYS_delete_module,
    SYS_finit_module,
    SYS_init_module,
    SYS_io_uring_enter,
    SYS_io_uring_register,
    SYS_io_uring_setup,
    SYS_kexec_file_load,
    SYS_kexec_load,
    SYS_keyctl,
    SYS_open_by_handle_at,
    SYS_perf_event_open,
    SYS_quotactl,
    SYS_quotactl_fd,
    SYS_request_key,
    SYS_swapoff,
    SYS_swapon,
    SYS_syslog,
    SYS_userfaultfd,
];
/// The denied socket families. `AF_VSOCK` reaches the hypervisor from any network namespace.
pub const SOCKETS: [i32; 2] = [libc::AF_VSOCK, libc::AF_ALG];
/// The requests that make a btrfs subvolume or snapshot, which would lie outside a volume's quota.
pub const IOCTLS: [i32; 4] = [0x5000_9401, 0x5000_940e, 0x5000_9417, 0x5000_9418];
