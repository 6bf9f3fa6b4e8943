//! The checks on a credential that do not depend on who presents it, and so can be cached.

use std::sync::Arc;

use openssl::sha::sha256;
use tessera_model::time::Timestamp;

use super::cache::Validity;
use super::certificate::Certificate;
use super::credential::{Credential, Level, Privilege, Rights, Statement};
use super::refusal::Refusal;
use super::roots::Roots;
use super::verified::{Entitlement, Peer, Verified};

impl Roots {
    pub(super) fn verify(&self, text: &str, now: Timestamp) -> Result<Arc<Verified>, Refusal> {
        self.credentials
            .get_or_verify(sha256(text.as_bytes()), now, || {
                let (verified, validity) = self.verify_parsed(&Credential::parse(text)?, now)?;
                Ok((Arc::new(verified), validity))
            })
    }

    pub(super) fn verify_parsed(
        &self,
        credential: &Credential,
        now: Timestamp,
    ) -> Result<(Verified, Validity), Refusal> {
        let mut verifier = Verifier {
            roots: self,
            pool: credential.certificates(),
            now,
            validity: Validity::ALWAYS,
        };
        let verified = match credential {
            Credential::Privileges {
                original,
                delegations,
            } => Verified::Privileges(verifier.privileges(original, delegations)?),
            Credential::SpeaksFor(level) => verifier.speaks_for(level)?,
        };
        Ok((verified, verifier.validity))
    }
}

/// The state of one verification. Each certificate and level that it relies on narrows `validity`.
struct Verifier<'a> {
    roots: &'a Roots,
    pool: Vec<&'a Certificate>,
    now: Timestamp,
    validity: Validity,
}

impl Verifier<'_> {
    fn privileges(
        &mut self,
        original: &Level<Rights>,
        delegations: &[Level<Rights>],
    ) -> Result<Entitlement, Refusal> {
        let authority = self.signer(original)?;
        let target = self.validate("target", original.claim.target.leaf())?;
        if !authority.urn().is_authority_over(target.urn()) || target.local && !authority.local {
            return Err(Refusal::SignerNotAuthority {
                signer: authority.chain.leaf().subject(),
                target: target.chain.leaf().subject(),
            });
        }
        self.validate("owner", original.claim.owner.leaf())?;
        let mut parent = original;
        for child in delegations {
            check_delegation(parent, child, &self.signer(child)?)?;
            self.validate("owner", child.claim.owner.leaf())?;
            parent = child;
        }
        Ok(Entitlement {
            owner: parent.claim.owner.urn().clone(),
            target: target.chain,
            signer: authority.urn().clone(),
            privileges: parent.claim.privileges.clone(),
            expires: self.validity.until,
        })
    }

    fn speaks_for(&mut self, level: &Level<Statement>) -> Result<Verified, Refusal> {
        let user = self.signer(level)?;
        let (statement, key) = (&level.claim, user.chain.leaf().key_id());
        if statement.user_key != key {
            return Err(Refusal::NotSpeaksFor(
                "has another key in its head than its signer's",
            ));
        }
        if !statement
            .role
            .eq_ignore_ascii_case(&format!("speaks_for_{key}"))
        {
            return Err(Refusal::NotSpeaksFor(
                "grants another role than speaking for its signer",
            ));
        }
        let tool_key = statement.tool_key.clone();
        Ok(Verified::SpeaksFor { user, tool_key })
    }

    /// Returns the signer of a level, if the level is intact and unexpired and the signer is
    /// trusted.
    fn signer<T>(&mut self, level: &Level<T>) -> Result<Peer, Refusal> {
        if !level.intact {
            return Err(Refusal::Altered);
        }
        let signer = self.validate("signer", level.signer().ok_or(Refusal::BadSignature)?)?;
        if level.expires <= self.now {
            return Err(Refusal::Expired(level.expires));
        }
        self.validity = self.validity.intersect(Validity::until(level.expires));
        Ok(signer)
    }

    fn validate(&mut self, role: &'static str, leaf: &Certificate) -> Result<Peer, Refusal> {
        let validated = self.roots.validate(leaf, &self.pool, self.now);
        let (peer, validity) = validated.map_err(|source| Refusal::Certificate { role, source })?;
        self.validity = self.validity.intersect(validity);
        Ok(peer)
    }
}

fn check_delegation(
    parent: &Level<Rights>,
    child: &Level<Rights>,
    signer: &Peer,
) -> Result<(), Refusal> {
    if signer.urn() != parent.claim.owner.urn() {
        return Err(Refusal::DelegatorNotOwner {
            signer: signer.chain.leaf().subject(),
            owner: parent.claim.owner.leaf().subject(),
        });
    }
    if child.claim.target.leaf() != parent.claim.target.leaf() {
        return Err(Refusal::DelegationChangesTarget);
    }
    if child.expires > parent.expires {
        return Err(Refusal::DelegationOutlivesParent(parent.expires));
    }
    for Privilege { name, .. } in &child.claim.privileges {
        let held = || {
            parent
                .claim
                .privileges
                .iter()
                .filter(|held| held.covers(name))
        };
        if held().next().is_none() {
            return Err(Refusal::DelegationAddsPrivilege(name.clone()));
        }
        if !held().any(|held| held.can_delegate) {
            return Err(Refusal::NotDelegable(name.clone()));
        }
    }
    Ok(())
}
