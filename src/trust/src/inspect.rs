//! Describes what a credential claims, and whether this aggregate accepts it.
//!
//! The verdict comes from the verifier that serves real calls, so the two cannot disagree.

use std::{fmt, iter};

use serde::Serialize;
use tessera_model::time::{self, Timestamp};
use tessera_model::urn::Urn;

use super::credential::{Credential, Level, Privilege, Rights};
use super::grant::{Control, Read, permits};
use super::roots::Roots;

#[derive(Debug, Serialize)]
pub struct Report {
    /// What the document claims, true or not, from the original to the last delegation.
    pub steps: Vec<Step>,
    #[serde(flatten)]
    pub verdict: Verdict,
    pub checked_at: Timestamp,
}

#[derive(Debug, Serialize)]
pub struct Step {
    /// `None` if no enclosed certificate made the signature.
    pub signer: Option<Urn>,
    pub expires: Timestamp,
    #[serde(flatten)]
    pub claim: Claim,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Claim {
    Privileges {
        owner: Urn,
        target: Urn,
        privileges: Vec<Privilege>,
    },
    SpeaksFor {
        tool_key_id: String,
    },
}

#[derive(Debug, Serialize)]
#[serde(tag = "verdict", rename_all = "snake_case")]
pub enum Verdict {
    Accepted { until: Timestamp },
    Refused { reason: String },
}

pub fn inspect(roots: &Roots, xml: &str, now: Timestamp) -> Report {
    let credential = Credential::parse(xml);
    let steps = credential.as_ref().map(steps).unwrap_or_default();
    let verdict = match credential.and_then(|parsed| roots.verify_parsed(&parsed, now)) {
        Ok((_, validity)) => Verdict::Accepted {
            until: validity.until,
        },
        Err(refusal) => Verdict::Refused {
            reason: refusal.to_string(),
        },
    };
    Report {
        steps,
        verdict,
        checked_at: now,
    }
}

impl Report {
    pub fn is_accepted(&self) -> bool {
        matches!(self.verdict, Verdict::Accepted { .. })
    }

    fn when(&self, at: Timestamp) -> String {
        let (date, left) = (time::format(at), at - self.checked_at);
        if at > self.checked_at {
            format!("{date} (in {})", time::in_words(left))
        } else {
            format!("{date} ({} ago)", time::in_words(-left))
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, step) in self.steps.iter().enumerate() {
            let signer = step
                .signer
                .as_ref()
                .map_or("an unknown key".to_owned(), Urn::to_string);
            match index {
                0 => writeln!(f, "Issued by {signer}")?,
                _ => writeln!(f, "Delegated by {signer}")?,
            }
            writeln!(
                f,
                "{}  until       {}\n",
                step.claim,
                self.when(step.expires)
            )?;
        }
        match &self.verdict {
            Verdict::Refused { reason } => write!(f, "This aggregate refuses it: {reason}."),
            Verdict::Accepted { until } => {
                write!(f, "This aggregate accepts it until {}.", self.when(*until))?;
                if self.steps.iter().all(|step| step.expires > *until) {
                    write!(f, " A certificate that it rests on ends then.")?;
                }
                Ok(())
            }
        }
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Privileges {
                owner,
                target,
                privileges,
            } => {
                let names: Vec<_> = privileges.iter().map(privilege_in_words).collect();
                let names = if names.is_empty() {
                    "none".to_owned()
                } else {
                    names.join(", ")
                };
                writeln!(f, "  to          {owner}")?;
                writeln!(f, "  for         {target}")?;
                writeln!(f, "  who may     {}", allowed_actions(target, privileges))?;
                writeln!(f, "  privileges  {names}")
            }
            Self::SpeaksFor { tool_key_id } => {
                writeln!(f, "  to          the tool whose key id is {tool_key_id}")?;
                writeln!(
                    f,
                    "  who may     speak for the signer, with the signer's credentials"
                )
            }
        }
    }
}

fn steps(credential: &Credential) -> Vec<Step> {
    match credential {
        Credential::Privileges {
            original,
            delegations,
        } => {
            let claim = |rights: &Rights| Claim::Privileges {
                owner: rights.owner.urn().clone(),
                target: rights.target.urn().clone(),
                privileges: rights.privileges.clone(),
            };
            let levels = iter::once(original).chain(delegations);
            levels
                .map(|level| step(level, claim(&level.claim)))
                .collect()
        }
        Credential::SpeaksFor(level) => {
            let tool_key_id = level.claim.tool_key.clone();
            vec![step(level, Claim::SpeaksFor { tool_key_id })]
        }
    }
}

fn step<T>(level: &Level<T>, claim: Claim) -> Step {
    Step {
        signer: level.signer().map(|signer| signer.urn().clone()),
        expires: level.expires,
        claim,
    }
}

fn allowed_actions(target: &Urn, privileges: &[Privilege]) -> &'static str {
    if !target.is("slice") && !target.is("sliver") {
        "list this aggregate's resources, but act on no slice"
    } else if permits::<Control>(privileges) {
        "see, create, change, renew and delete its slivers"
    } else if permits::<Read>(privileges) {
        "see its slivers, but not change them"
    } else {
        "list this aggregate's resources, but neither see nor change the slivers"
    }
}

fn privilege_in_words(privilege: &Privilege) -> String {
    let note = if privilege.can_delegate {
        " (delegable)"
    } else {
        ""
    };
    format!("{}{note}", privilege.name)
}
