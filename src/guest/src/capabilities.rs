//! The capability exchange, which lets a server and an agent of different versions work together.
//!
//! A capability is a message that its holder can handle: a [`Request`] variant for an agent, and a
//! [`Callback`] variant for a server. Each end appends its set to its first frame on a connection,
//! so the exchange costs no round trip. The first release sends no set and ignores the bytes after
//! a message, so an end that sends none has the base set.
//!
//! The set describes the running agent. The node's copy of the program may be of another version.
//!
//! [`Request`]: crate::protocol::Request
//! [`Callback`]: crate::protocol::Callback

use crate::wire::{Tagged, Wire};

/// A set of one enum's variants. Bit `n` stands for the variant whose tag is `n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capabilities(pub u64);

impl Capabilities {
    /// The requests that every agent serves: tags 0 to 12.
    pub const BASE_AGENT: Self = Self(0x1fff);
    /// The callbacks that every server handles: tags 0 and 1.
    pub const BASE_SERVER: Self = Self(0b11);

    /// All the variants of `T` in this version. It does not compile if a tag is over 63.
    pub const fn all<T: Tagged>() -> Self {
        const {
            let (mut bits, mut tags) = (0, T::TAGS);
            while let [tag, rest @ ..] = tags {
                (bits, tags) = (bits | 1 << *tag, rest);
            }
            Self(bits)
        }
    }

    pub fn contains(self, tag: u8) -> bool {
        self.0.unbounded_shr(tag.into()) & 1 == 1
    }
}

/// An end's first message on a connection, followed by that end's capabilities.
#[derive(Debug, PartialEq, Eq)]
pub struct Handshake<T> {
    pub message: T,
    /// `None` from an end of the first release.
    pub capabilities: Option<Capabilities>,
}

impl<T: Wire> Wire for Handshake<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.message.put(out);
        self.capabilities.inspect(|set| set.0.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            message: T::take(input)?,
            capabilities: u64::take(input).map(Capabilities),
        })
    }
}
