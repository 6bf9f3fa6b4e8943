//! Who is calling and what they may do: certificates, credentials, and the keys that sign them.
//!
//! Verification yields a type. [`Roots::authenticate`] is the only source of a [`Peer`] and
//! [`Roots::authorize`] the only source of a [`Grant`], so a forgotten check does not compile.
//! Everything here is synchronous, and the time is always passed in.

mod cache;
mod certificate;
mod chain;
mod credential;
mod dsig;
mod encoding;
pub mod files;
mod folder;
mod grant;
mod handshake;
mod inspect;
mod markup;
mod path;
mod profile;
mod refusal;
mod roots;
mod rules;
mod sign_error;
mod signer;
mod site;
mod ticket;
mod vault;
mod verified;
mod verify;
mod xml;

pub use certificate::CertificateError;
pub use chain::Chain;
pub use credential::Privilege;
pub use folder::{Entry, FolderError, TrustFolder};
pub use grant::{Any, Control, Grant, Need, Read, Target};
pub use handshake::{HANDSHAKE_SCHEMES, verify_handshake};
pub use inspect::{Report, inspect};
pub use refusal::{Refusal, RefusalKind};
pub use roots::{Policy, Roots};
pub use sign_error::SignError;
pub use signer::Identity;
pub use site::{Site, SiteError, TlsIdentity};
pub use ticket::TicketError;
pub use vault::Vault;
pub use verified::Peer;

#[cfg(test)]
mod tests;
