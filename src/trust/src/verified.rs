//! The results of verifying a certificate chain or a credential. Only this crate can make them.

use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;

use super::chain::Chain;
use super::credential::Privilege;

/// The subject of a chain that leads to a trusted root.
#[derive(Clone, Debug)]
pub struct Peer {
    pub(super) chain: Chain,
    pub(super) local: bool,
}

pub enum Verified {
    Privileges(Entitlement),
    SpeaksFor { user: Peer, tool_key: String },
}

/// What a valid credential grants to its outermost owner.
#[derive(Clone, Debug)]
pub struct Entitlement {
    pub owner: Urn,
    pub target: Chain,
    /// The authority that signed the innermost credential.
    pub signer: Urn,
    pub privileges: Vec<Privilege>,
    /// The earliest expiry among the credential's levels and certificates.
    pub expires: Timestamp,
}

impl Peer {
    pub fn urn(&self) -> &Urn {
        self.chain.urn()
    }

    /// The path that was verified, without its root.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// Whether the chain leads to this site's own root.
    pub fn is_local(&self) -> bool {
        self.local
    }
}
