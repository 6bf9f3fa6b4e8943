//! Matches a call's credentials with its caller, its target and the privileges that it needs.
//!
//! The required privileges are a type parameter, so an operation that takes a `Grant<Control>`
//! cannot be reached with a credential that was only checked for reading.

use std::marker::PhantomData;
use std::sync::Arc;

use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;

use super::chain::Chain;
use super::credential::Privilege;
use super::refusal::Refusal;
use super::roots::Roots;
use super::verified::{Entitlement, Peer, Verified};

const MAX_CREDENTIALS: usize = 32;

type Verification = Result<Arc<Verified>, Refusal>;

/// Proof that one credential gives `user` the privileges that `P` requires on `target`.
#[derive(Clone, Debug)]
pub struct Grant<P> {
    user: Peer,
    tool: Option<Urn>,
    entitlement: Entitlement,
    need: PhantomData<P>,
}

/// What the credential must be for.
#[derive(Clone, Copy, Debug)]
pub enum Target<'a> {
    Any,
    OneOf(&'a [Urn]),
}

pub trait Need {
    /// Any one of these privileges is enough. With `None`, any valid credential is enough.
    const PRIVILEGES: Option<&'static [&'static str]>;
}

/// Needs a valid credential, whatever its privileges.
#[derive(Clone, Copy, Debug)]
pub struct Any;

/// Needs the right to see the target's state.
#[derive(Clone, Copy, Debug)]
pub struct Read;

/// Needs the right to change the target.
#[derive(Clone, Copy, Debug)]
pub struct Control;

impl Need for Any {
    const PRIVILEGES: Option<&'static [&'static str]> = None;
}

// Federations use different names for privileges. These lists are the union of gcf's and Emulab's.
impl Need for Read {
    const PRIVILEGES: Option<&'static [&'static str]> = Some(&[
        "*",
        "info",
        "control",
        "embed",
        "instantiate",
        "pi",
        "sa",
        "authority",
    ]);
}

impl Need for Control {
    const PRIVILEGES: Option<&'static [&'static str]> = Some(&[
        "*",
        "control",
        "embed",
        "instantiate",
        "pi",
        "sa",
        "authority",
    ]);
}

impl Roots {
    /// Finds the longest-lived credential that passes on its own: privileges are not pooled.
    pub fn authorize<P: Need>(
        &self,
        peer: &Peer,
        credentials: &[String],
        speaking_for: Option<&Urn>,
        target: Target<'_>,
        now: Timestamp,
    ) -> Result<Grant<P>, Refusal> {
        let results = self.verify_all(credentials, now)?;
        let (user, tool) = match speaking_for.filter(|user| *user != peer.urn()) {
            Some(user) => (spoken_for(&results, user, peer)?, Some(peer.urn().clone())),
            None => (peer, None),
        };
        let mut refusal = Refusal::NoCredential;
        let mut best: Option<&Entitlement> = None;
        for result in &results {
            match result.as_deref() {
                Ok(Verified::Privileges(found)) => {
                    match check_entitlement::<P>(found, user.urn(), target) {
                        Ok(()) if best.is_some_and(|best| best.expires >= found.expires) => {}
                        Ok(()) => best = Some(found),
                        Err(reason) => refusal = refusal.most_relevant(reason),
                    }
                }
                Ok(Verified::SpeaksFor { .. }) | Err(Refusal::NotSpeaksFor(_)) => {
                    refusal = refusal.most_relevant(Refusal::WrongType("abac".to_owned()));
                }
                Err(reason) => refusal = refusal.most_relevant(reason.clone()),
            }
        }
        Ok(Grant {
            user: user.clone(),
            tool,
            entitlement: best.ok_or(refusal)?.clone(),
            need: PhantomData,
        })
    }

    /// The peer, or the user that it speaks for, for calls that need no privilege.
    pub fn acting_user(
        &self,
        peer: &Peer,
        credentials: &[String],
        speaking_for: Option<&Urn>,
        now: Timestamp,
    ) -> Result<Peer, Refusal> {
        match speaking_for.filter(|user| *user != peer.urn()) {
            Some(user) => spoken_for(&self.verify_all(credentials, now)?, user, peer).cloned(),
            None => Ok(peer.clone()),
        }
    }

    fn verify_all(
        &self,
        credentials: &[String],
        now: Timestamp,
    ) -> Result<Vec<Verification>, Refusal> {
        if credentials.len() > MAX_CREDENTIALS {
            return Err(Refusal::TooManyCredentials(MAX_CREDENTIALS));
        }
        Ok(credentials
            .iter()
            .map(|text| self.verify(text, now))
            .collect())
    }
}

impl<P> Grant<P> {
    /// The caller, or the user that the caller speaks for.
    pub fn user(&self) -> &Peer {
        &self.user
    }

    /// The caller, if it speaks for someone else.
    pub fn tool(&self) -> Option<&Urn> {
        self.tool.as_ref()
    }

    pub fn target(&self) -> &Chain {
        &self.entitlement.target
    }

    /// The authority that issued the credential, before any delegation.
    pub fn signer(&self) -> &Urn {
        &self.entitlement.signer
    }

    /// When the credential, or a certificate that it depends on, expires.
    pub fn expires(&self) -> Timestamp {
        self.entitlement.expires
    }

    pub fn privileges(&self) -> &[Privilege] {
        &self.entitlement.privileges
    }
}

pub(super) fn permits<P: Need>(privileges: &[Privilege]) -> bool {
    P::PRIVILEGES.is_none_or(|names| {
        names
            .iter()
            .any(|name| privileges.iter().any(|held| held.covers(name)))
    })
}

fn check_entitlement<P: Need>(
    found: &Entitlement,
    user: &Urn,
    target: Target<'_>,
) -> Result<(), Refusal> {
    if let Target::OneOf(wanted) = target
        && !wanted.contains(found.target.urn())
    {
        let wanted: Vec<_> = wanted.iter().map(Urn::to_string).collect();
        return Err(Refusal::WrongTarget {
            target: found.target.leaf().subject(),
            wanted: wanted.join(" or "),
        });
    }
    if found.owner != *user {
        return Err(Refusal::NotOwner {
            owner: found.owner.clone().into(),
            caller: user.clone().into(),
        });
    }
    if !permits::<P>(&found.privileges) {
        return Err(Refusal::NoPrivilege(P::PRIVILEGES.unwrap_or_default()));
    }
    Ok(())
}

/// The user `wanted`, if one of the credentials lets `tool` speak for them.
fn spoken_for<'a>(
    results: &'a [Verification],
    wanted: &Urn,
    tool: &Peer,
) -> Result<&'a Peer, Refusal> {
    let tool = tool.chain().leaf();
    let mut refusal = Refusal::NoSpeaksFor(wanted.clone().into());
    for result in results {
        let reason = match result.as_deref() {
            Ok(Verified::Privileges(_)) => continue,
            Ok(Verified::SpeaksFor { user, .. }) if user.urn() != wanted => {
                Refusal::SpeaksForOtherUser {
                    signer: user.chain().leaf().subject(),
                    user: wanted.clone().into(),
                }
            }
            Ok(Verified::SpeaksFor { tool_key, .. }) if tool_key != tool.key_id() => {
                Refusal::SpeaksForOtherTool(tool.subject())
            }
            Ok(Verified::SpeaksFor { user, .. }) => return Ok(user),
            Err(reason) => reason.clone(),
        };
        refusal = refusal.most_relevant(reason);
    }
    Err(refusal)
}
