//! Warnings about what was ignored, guessed or corrected in an accepted request.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum Warning {
    #[error("ignored <{element}> of {namespace:?}, which is not supported")]
    Unsupported { namespace: String, element: String },
    #[error("ignored the extension {namespace:?}, which does not affect the network")]
    Decoration { namespace: String },
    #[error("ignored <{element}> in <{parent}>, which is not supported")]
    UnknownElement { parent: String, element: String },
    #[error("ignored the link attribute {key:?}, which is not supported")]
    LinkAttribute { key: String },
    #[error("the root has no RSpec namespace, so it was read as version {0}")]
    GuessedVersion(super::Version),
    #[error("ignored the expiry {0:?}, which is not a time")]
    UnreadableExpiry(String),
    #[error("nodes of {manager:?} are built here")]
    Adopted { manager: String },
    #[error("nodes of {manager:?} are left to that aggregate")]
    LeftOut { manager: String },
    #[error("the name {old:?} is used twice, so the later {kind} is called {new:?}")]
    Renamed {
        kind: &'static str,
        old: String,
        new: String,
    },
    #[error("node {node:?} has several sliver types, of which the last counts")]
    SeveralSliverTypes { node: String },
    #[error("the interface {interface:?} is declared more than once")]
    DuplicateInterface { interface: String },
    #[error("{interface:?} is on a link already, so link {link:?} has {new:?} instead")]
    InterfaceReused {
        link: String,
        interface: String,
        new: String,
    },
    #[error("a link names {new:?}, which is taken to mean the unlinked interface {old:?}")]
    InterfaceMatched { old: String, new: String },
    #[error("link {link:?} lacks its member {interface:?}, which belongs to another aggregate")]
    MemberElsewhere { link: String, interface: String },
    #[error("ignored link {link:?}, which has no members")]
    EmptyLink { link: String },
    #[error("the tunnel {link:?} is built as an ordinary link")]
    Tunnel { link: String },
    #[error("an address with no netmask is given 255.255.255.0")]
    MissingNetmask,
    #[error("ignored the address {address:?}: an interface is given one address, in IPv4")]
    ExtraAddress { address: String },
    #[error(
        "ignored the address {address:?} of {interface:?} of node {node:?}, which is on no link: \
         the address or its netmask is not one that a host can have"
    )]
    UnusedAddress {
        node: String,
        interface: String,
        address: String,
    },
    #[error(
        "{interface:?} of node {node:?} cannot be {device:?}, and gets a free device: \
         a node's devices are eth1 and upwards, one for each interface"
    )]
    Device {
        node: String,
        interface: String,
        device: String,
    },
    #[error(
        "{interface:?} of node {node:?} cannot have the MAC address {mac:?}, and gets another: \
         write a unicast address, such as 02:aa:00:00:00:01"
    )]
    Mac {
        node: String,
        interface: String,
        mac: String,
    },
    #[error(
        "the capacity {text:?} is read as {} Mbit/s, in bits and not bytes: \
         for bytes, write {}mbit",
        *.kbit as f64 / 1e3,
        *.kbit as f64 * 8.0 / 1e3
    )]
    CapacityInBits { text: String, kbit: u64 },
    #[error("the address {0} is used more than once")]
    DuplicateAddress(Ipv4Addr),
    #[error(
        "{address} on link {link:?} cannot reach the other members, as its netmask leaves them \
         out: give them all one subnet, such as with 255.255.255.0"
    )]
    LoneAddress { link: String, address: Ipv4Net },
    #[error("ignored a property of link {link:?} whose ends are not on that link")]
    StrayProperty { link: String },
    #[error("link {link:?} cannot shape each pair apart, so a sender's first setting counts")]
    PairwiseShaping { link: String },
    #[error("{node:?} is an ordinary node: a delay node needs two links of its own, one unshared")]
    DelayNotFolded { node: String },
    #[error("ignored an <{element}> of node {node:?} that has nothing to do")]
    EmptyService { node: String, element: String },
    #[error("ignored a blockstore of node {node:?} that has no mount point")]
    UnmountedBlockstore { node: String },
    #[error("the dataset {dataset:?} is replaced by empty storage (node {node:?})")]
    Dataset { node: String, dataset: String },
    #[error("each node on the link of blockstore {node:?} gets storage of its own")]
    UnsharedBlockstore { node: String },
}

impl Warning {
    /// Whether the user gets less than they asked for, which a strict site refuses.
    pub fn fails_strict(&self) -> bool {
        match self {
            Self::Unsupported { .. }
            | Self::UnknownElement { .. }
            | Self::LinkAttribute { .. }
            | Self::UnreadableExpiry(_)
            | Self::Renamed { .. }
            | Self::DuplicateInterface { .. }
            | Self::InterfaceReused { .. }
            | Self::InterfaceMatched { .. }
            | Self::MemberElsewhere { .. }
            | Self::ExtraAddress { .. }
            | Self::UnusedAddress { .. }
            | Self::StrayProperty { .. }
            | Self::PairwiseShaping { .. }
            | Self::DelayNotFolded { .. }
            | Self::UnmountedBlockstore { .. }
            | Self::Dataset { .. }
            | Self::UnsharedBlockstore { .. } => true,
            Self::Decoration { .. }
            | Self::GuessedVersion(_)
            | Self::Adopted { .. }
            | Self::LeftOut { .. }
            | Self::SeveralSliverTypes { .. }
            | Self::EmptyLink { .. }
            | Self::Tunnel { .. }
            | Self::MissingNetmask
            | Self::DuplicateAddress(_)
            | Self::Device { .. }
            | Self::Mac { .. }
            | Self::CapacityInBits { .. }
            | Self::LoneAddress { .. }
            | Self::EmptyService { .. } => false,
        }
    }
}

/// Distinct warnings, in the order in which they were found.
#[derive(Default)]
pub(super) struct Warnings {
    list: Vec<Warning>,
    // The two classes are limited separately, so harmless warnings cannot displace serious ones.
    harmless: HashSet<Warning>,
    serious: HashSet<Warning>,
}

impl Warnings {
    const MAX_PER_CLASS: usize = 100;

    pub fn add(&mut self, warning: Warning) {
        let seen = if warning.fails_strict() {
            &mut self.serious
        } else {
            &mut self.harmless
        };
        if seen.len() < Self::MAX_PER_CLASS && seen.insert(warning.clone()) {
            self.list.push(warning);
        }
    }

    pub fn into_vec(self) -> Vec<Warning> {
        self.list
    }
}
