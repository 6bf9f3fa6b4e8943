//! Why a certificate, a credential or a ticket could not be made.

use openssl::error::ErrorStack;
use tessera_model::urn::Urn;

use super::certificate::CertificateError;
use super::refusal::Malformed;

#[derive(Debug, thiserror::Error)]
pub enum SignError {
    #[error("{signer} is not an authority over {subject}, so it cannot vouch for it")]
    OutsideNamespace { signer: Box<Urn>, subject: Box<Urn> },
    #[error(
        "{0:?} is not a user name: use a letter, then at most 7 letters, digits or underscores"
    )]
    UserName(String),
    #[error("{0:?} is not an email address: write it in ASCII, as in mira@lab.example")]
    Email(String),
    #[error("the document cannot be signed: {0}")]
    Document(#[from] Malformed),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error("the built-in certificate profiles are invalid: {0}")]
    Profiles(String),
    #[error("OpenSSL failed: {0}")]
    OpenSsl(#[from] ErrorStack),
}
