//! Links made of Linux network devices, for any driver: the [`fabric`], and work on its frames.
//!
//! Frames reach user space through packet sockets. Unlike TAP devices they need no device file,
//! which an ordinary user may be refused, and they act on the namespace that they were opened in,
//! whoever holds them.

pub mod capabilities;
pub mod egress;
pub mod fabric;
pub mod packet;
pub mod pcap;
pub mod relay;
