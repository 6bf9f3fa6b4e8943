//! Authentication, and the built-in authority with its keys, users, tokens and slice names.

mod members;
mod names;
mod permits;
pub(crate) mod registry;
mod roots;
mod sessions;
mod sign_in;
mod tokens;
mod users;

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tessera_trust::{Chain, Roots, Site as SiteKeys, TrustFolder};

pub use self::sign_in::Secret;
pub use self::tokens::TokenInfo;
pub use self::users::{Enrolment, NewUser};
use crate::site::Site;
use crate::{Error, Result};

pub struct Authority {
    site: Arc<Site>,
    pub(crate) keys: SiteKeys,
    trust_folder: TrustFolder,
    /// A change of trust replaces this whole value, which also drops every cached verification.
    roots: ArcSwap<Roots>,
    reloading_roots: Mutex<()>,
    throttle: sign_in::Throttle,
    sessions: sessions::Sessions,
    tokens: tokens::Tokens,
}

/// The site's public certificates.
pub struct Certificates<'a> {
    pub aggregate: &'a Chain,
    pub slice_authority: &'a Chain,
    pub clearinghouse: &'a Chain,
}

impl Authority {
    pub(crate) fn open(site: Arc<Site>, keys: SiteKeys, trust_folder: TrustFolder) -> Result<Self> {
        Ok(Self {
            roots: ArcSwap::from_pointee(roots::load_roots(
                &site.store,
                &site.settings(),
                &keys,
                &trust_folder,
            )?),
            tokens: tokens::Tokens::new(keys.vault().map_err(Error::internal)?),
            site,
            keys,
            trust_folder,
            reloading_roots: Mutex::default(),
            throttle: sign_in::Throttle::default(),
            sessions: sessions::Sessions::default(),
        })
    }

    /// The authority part of every URN that this site issues.
    pub fn name(&self) -> &str {
        self.keys.root().urn().authority()
    }

    pub fn root_pem(&self) -> String {
        self.keys.root().to_pem()
    }

    pub fn certificates(&self) -> Certificates<'_> {
        Certificates {
            aggregate: self.keys.aggregate().chain(),
            slice_authority: self.keys.slice_authority().chain(),
            clearinghouse: self.keys.clearinghouse().chain(),
        }
    }
}
