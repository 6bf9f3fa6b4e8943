//! An authority's key, and the certificates and credentials that it makes.

use std::fmt;

use openssl::error::ErrorStack;
use openssl::pkey::{HasPublic, PKey, Private, Public};
use tessera_model::time::{self, Timestamp};
use tessera_model::urn::Urn;
use uuid::Uuid;

use super::certificate::Certificate;
use super::chain::Chain;
use super::credential::{self, Privilege};
use super::dsig;
use super::profile::{Profile, Subject, profiles};
use super::refusal::{Malformed, excerpt};
use super::sign_error::SignError;

#[derive(Clone)]
pub struct Signer {
    pub(super) chain: Chain,
    pub(super) key: PKey<Private>,
    /// The public key of certificates that only name an object, such as a slice. Its private key
    /// was discarded.
    pub(super) name_key: PKey<Public>,
}

/// The certificate chain and key of a TLS client.
pub struct Identity {
    pub chain: Chain,
    /// Unencrypted PKCS #8.
    pub key_pem: String,
}

impl Signer {
    pub fn urn(&self) -> &Urn {
        self.chain.urn()
    }

    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The certificate of a slice, a sliver or a node. It lasts as long as this signer's own.
    pub fn name(&self, urn: &Urn, uuid: Uuid, now: Timestamp) -> Result<Chain, SignError> {
        let subject = Subject::Geni {
            urn,
            uuid,
            email: &contact(self.urn()),
            common_name: &uuid.to_string(),
        };
        self.certify(&profiles()?.name, &subject, &self.name_key, now)
    }

    /// A signed credential, in ASCII, that gives `owner` these privileges on `target`.
    pub fn credential(
        &self,
        owner: &Chain,
        target: &Chain,
        privileges: &[Privilege],
        expires: Timestamp,
    ) -> Result<String, SignError> {
        self.check_authority_over(target.urn())?;
        let privileges = privileges
            .iter()
            .map(privilege_xml)
            .collect::<Result<String, _>>()?;
        let uuid = Uuid::new_v4();
        let fields = format!(
            "<type>privilege</type>\n<serial>{serial}</serial>\n\
             <owner_gid>{owner_gid}</owner_gid>\n<owner_urn>{owner_urn}</owner_urn>\n\
             <target_gid>{target_gid}</target_gid>\n<target_urn>{target_urn}</target_urn>\n\
             <uuid>{uuid}</uuid>\n<expires>{expires}</expires>\n\
             <privileges>\n{privileges}</privileges>\n",
            serial = uuid.as_fields().0,
            owner_gid = owner.gid(),
            owner_urn = escape(&owner.urn().to_string()),
            target_gid = target.gid(),
            target_urn = escape(&target.urn().to_string()),
            expires = time::format(expires),
        );
        dsig::sign(&fields, &self.chain, &self.key, &credential::LIMITS)
    }

    /// This signer's own certificate and key, for calling others in its name.
    pub fn export(&self) -> Result<Identity, SignError> {
        Ok(Identity {
            chain: self.chain.clone(),
            key_pem: key_pem(&self.key)?,
        })
    }

    pub(super) fn certify(
        &self,
        profile: &Profile,
        subject: &Subject<'_>,
        key: &PKey<impl HasPublic>,
        now: Timestamp,
    ) -> Result<Chain, SignError> {
        if let Subject::Geni { urn, .. } = subject {
            self.check_authority_over(urn)?;
        }
        let der = profile.issue(subject, key, Some(self.chain.leaf()), &self.key, now)?;
        Ok(Chain::new(
            Certificate::from_der(&der)?,
            self.chain.iter().cloned(),
        ))
    }

    fn check_authority_over(&self, subject: &Urn) -> Result<(), SignError> {
        if self.urn().is_authority_over(subject) {
            return Ok(());
        }
        Err(SignError::OutsideNamespace {
            signer: self.chain.leaf().subject(),
            subject: subject.clone().into(),
        })
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signer({})", self.urn())
    }
}

/// GENI asks for an email address in every certificate; this is the one that a URN implies.
pub(super) fn contact(urn: &Urn) -> String {
    let domain = urn.authority().split(':').next().unwrap_or_default();
    format!("{}@{domain}", urn.name())
}

pub(super) fn key_pem(key: &PKey<Private>) -> Result<String, ErrorStack> {
    Ok(String::from_utf8_lossy(&key.private_key_to_pem_pkcs8()?).into_owned())
}

fn privilege_xml(Privilege { name, can_delegate }: &Privilege) -> Result<String, Malformed> {
    if !credential::is_privilege_name(name) {
        return Err(Malformed::Value {
            field: "name",
            value: excerpt(name),
        });
    }
    let (name, flag) = (escape(name), u8::from(*can_delegate));
    Ok(format!(
        "<privilege><name>{name}</name><can_delegate>{flag}</can_delegate></privilege>\n"
    ))
}

fn escape(text: &str) -> std::borrow::Cow<'_, str> {
    quick_xml::escape::escape(text)
}
