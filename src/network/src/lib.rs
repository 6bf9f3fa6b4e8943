//! Links made of Linux network devices, for any driver: the [`fabric`] of bridges, the [`relay`]
//! that delays frames, capture, and [`egress`].
//!
//! Frames reach user space through packet sockets. Unlike TAP devices, these need no device file,
//! which an ordinary user may be refused. They also act on the namespace in which they were opened,
//! whichever process holds them.

pub mod capabilities;
pub mod egress;
pub mod fabric;
pub mod packet;
pub mod pcap;
pub mod relay;
