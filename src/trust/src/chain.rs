//! A certificate, with the issuers that were sent with it.

use std::iter;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tessera_model::urn::Urn;

use super::certificate::{Certificate, CertificateError};
use super::encoding;

const MAX_LENGTH: usize = 8;

/// A leaf, then its issuers. It is serialised as PEM.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Chain {
    leaf: Certificate,
    issuers: Arc<[Certificate]>,
}

impl Chain {
    /// Reads PEM, skipping keys and text between the blocks, or one certificate in bare base64.
    pub fn parse(text: &str) -> Result<Self, CertificateError> {
        let blocks = if text.contains("-----BEGIN ") || text.trim().is_empty() {
            encoding::pem_blocks(text, "CERTIFICATE")
        } else {
            encoding::from_base64(text).map(|der| vec![der])
        };
        Self::from_der(&blocks.ok_or(CertificateError::Unreadable)?)
    }

    pub fn from_der(list: &[impl AsRef<[u8]>]) -> Result<Self, CertificateError> {
        if list.len() > MAX_LENGTH {
            return Err(CertificateError::TooMany(MAX_LENGTH));
        }
        let mut parsed = list.iter().map(|der| Certificate::from_der(der.as_ref()));
        Ok(Self {
            leaf: parsed.next().ok_or(CertificateError::Missing)??,
            issuers: parsed.collect::<Result<_, _>>()?,
        })
    }

    pub fn leaf(&self) -> &Certificate {
        &self.leaf
    }

    /// The leaf's URN.
    pub fn urn(&self) -> &Urn {
        self.leaf.urn()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Certificate> {
        iter::once(&self.leaf).chain(self.issuers.iter())
    }

    pub fn to_pem(&self) -> String {
        self.iter().map(Certificate::to_pem).collect()
    }

    pub(super) fn new(leaf: Certificate, issuers: impl IntoIterator<Item = Certificate>) -> Self {
        Self {
            leaf,
            issuers: issuers.into_iter().collect(),
        }
    }

    /// The form for a credential. ProtoGENI's is bare base64, but only PEM can carry the issuers
    /// that another site's verifier needs.
    ///
    /// Emulab compares this text with what it stored for a slice, so the form must not change.
    pub(super) fn gid(&self) -> String {
        if self.issuers.is_empty() {
            self.leaf.gid()
        } else {
            self.to_pem()
        }
    }
}

impl TryFrom<String> for Chain {
    type Error = CertificateError;

    fn try_from(text: String) -> Result<Self, CertificateError> {
        Self::parse(&text)
    }
}

impl From<Chain> for String {
    fn from(chain: Chain) -> Self {
        chain.to_pem()
    }
}
