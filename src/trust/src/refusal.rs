//! Every reason to refuse a credential, with its evidence.

use tessera_model::time::{self, Timestamp};
use tessera_model::urn::Urn;

use super::certificate::CertificateError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("no credential was sent: get one from your slice authority")]
    NoCredential,
    #[error("a call may carry {0} credentials at most: send only those that it needs")]
    TooManyCredentials(usize),
    #[error("the credential is malformed: {0}")]
    Malformed(#[from] Malformed),
    #[error("a credential of type {0:?} grants nothing here: send one of type \"privilege\"")]
    WrongType(String),
    #[error("the credential was changed after it was signed: send it exactly as it was issued")]
    Altered,
    #[error("the credential's signature was made by none of the certificates that it carries")]
    BadSignature,
    #[error("the credential's {role} is refused: {source}")]
    Certificate {
        /// `signer`, `owner` or `target`.
        role: &'static str,
        source: CertificateError,
    },
    #[error("the credential expired at {}: get a new one", time::format(*.0))]
    Expired(Timestamp),
    #[error("{signer} signed the credential, but is not an authority over its target {target}")]
    SignerNotAuthority { signer: Box<Urn>, target: Box<Urn> },
    #[error("{signer} signed a delegation that only {owner}, the parent's owner, may sign")]
    DelegatorNotOwner { signer: Box<Urn>, owner: Box<Urn> },
    #[error("a delegation changes the target's certificate: it must keep its parent's")]
    DelegationChangesTarget,
    #[error("a delegation outlives its parent: have it expire by {}", time::format(*.0))]
    DelegationOutlivesParent(Timestamp),
    #[error("a delegation adds the privilege {0:?}, which its parent lacks")]
    DelegationAddsPrivilege(String),
    #[error("a delegation passes on the privilege {0:?}, which its parent marks as not delegable")]
    NotDelegable(String),
    #[error("the credential belongs to {owner}, not to {caller}: send one of your own")]
    NotOwner { owner: Box<Urn>, caller: Box<Urn> },
    #[error("the credential is for {target}: send one for {wanted}")]
    WrongTarget { target: Box<Urn>, wanted: String },
    #[error("the credential lacks the privilege for this call: it needs one of {}", .0.join(", "))]
    NoPrivilege(&'static [&'static str]),
    #[error("no speaks-for credential was sent: to speak for {0}, send one that this user signed")]
    NoSpeaksFor(Box<Urn>),
    #[error("the speaks-for credential is signed by {signer}, not by {user}, who is spoken for")]
    SpeaksForOtherUser { signer: Box<Urn>, user: Box<Urn> },
    #[error("the speaks-for credential is for another key than that of the caller, {0}")]
    SpeaksForOtherTool(Box<Urn>),
    #[error("the speaks-for credential {0}")]
    NotSpeaksFor(&'static str),
}

/// What is wrong with the form of a signed document.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("it has more than {0} bytes")]
    TooLarge(usize),
    #[error("it has too many {0}")]
    TooMany(&'static str),
    #[error("it is not well-formed XML without a DOCTYPE ({0:?})")]
    Xml(String),
    #[error("{found:?} does not belong in {parent:?}")]
    Unexpected { parent: String, found: String },
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error("{0} is repeated")]
    Repeated(&'static str),
    #[error("{field} cannot be {value:?}")]
    Value { field: &'static str, value: String },
    #[error("two elements have the xml:id {0:?}")]
    DuplicateId(String),
    #[error("the credential {0:?} has no signature")]
    Unsigned(String),
    #[error("the credential {0:?} has two signatures")]
    SignedTwice(String),
    #[error("a signature refers to {0:?}, which is no credential of this document")]
    StraySignature(String),
    #[error("its signature uses {0:?}; use Canonical XML 1.0 and RSA with SHA-1 or SHA-256")]
    Algorithm(String),
    #[error("in {field}, {source}")]
    Certificate {
        field: &'static str,
        source: CertificateError,
    },
    #[error("{field} is at odds with its certificate, which names {certified}")]
    UrnMismatch {
        field: &'static str,
        certified: Box<Urn>,
    },
}

/// What an API needs to know to choose its error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    Malformed,
    Expired,
    Forbidden,
}

impl Refusal {
    pub fn kind(&self) -> RefusalKind {
        match self {
            Self::NoCredential | Self::TooManyCredentials(_) | Self::Malformed(_) => {
                RefusalKind::Malformed
            }
            Self::Expired(_)
            | Self::Certificate {
                source: CertificateError::Expired { .. },
                ..
            } => RefusalKind::Expired,
            _ => RefusalKind::Forbidden,
        }
    }

    /// Returns whichever refusal is more likely to concern the credential that the caller meant.
    pub(super) fn most_relevant(self, other: Self) -> Self {
        if other.rank() > self.rank() {
            other
        } else {
            self
        }
    }

    /// A valid credential for another purpose ranks below a faulty one.
    fn rank(&self) -> u8 {
        match self {
            Self::NoCredential | Self::NoSpeaksFor(_) => 0,
            Self::WrongType(_) => 1,
            Self::Malformed(_) => 2,
            Self::WrongTarget { .. } | Self::SpeaksForOtherUser { .. } => 3,
            Self::NotOwner { .. } | Self::SpeaksForOtherTool(_) => 4,
            Self::Expired(_) => 6,
            Self::NoPrivilege(_) => 7,
            _ => 5,
        }
    }
}

/// Truncates a caller's text for an error message.
pub(super) fn excerpt(text: &str) -> String {
    text.chars().take(100).collect()
}
