//! Handling frames in user space, for any driver whose links are Linux network devices.
//!
//! All of it works through packet sockets. Unlike TAP devices they need no device file, which an
//! ordinary user may be refused, and they act on the namespace that they were opened in, whoever
//! holds them.

pub mod egress;
pub mod packet;
pub mod pcap;
pub mod relay;
