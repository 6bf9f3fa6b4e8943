//! Strict parsing of a credential's claims. Nothing here is verified yet.
//!
//! Parsing is separate from verification so that `inspect` can describe a refused credential.

use std::collections::HashSet;
use std::iter;

use serde::{Deserialize, Serialize};
use tessera_model::time::{self, Timestamp};
use tessera_model::urn::Urn;

use super::certificate::Certificate;
use super::chain::Chain;
use super::dsig::{self, Signature};
use super::markup::Limits;
use super::refusal::{Malformed, Refusal, excerpt};
use super::xml::{Element, Xml};

pub(super) const LIMITS: Limits = Limits {
    bytes: 256 * 1024,
    depth: 48,
    elements: 8192,
    weight: 8192,
};
const MAX_DELEGATIONS: usize = 8;
const MAX_PRIVILEGES: usize = 64;
const COMMON_FIELDS: [&str; 10] = [
    "type",
    "serial",
    "owner_gid",
    "owner_urn",
    "target_gid",
    "target_urn",
    "uuid",
    "expires",
    "extensions",
    "parent",
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Privilege {
    pub name: String,
    pub can_delegate: bool,
}

impl Privilege {
    /// `*`, delegable: what an authority grants to a slice's member.
    pub fn all() -> Self {
        Self {
            name: "*".to_owned(),
            can_delegate: true,
        }
    }

    pub(super) fn covers(&self, name: &str) -> bool {
        self.name == "*" || self.name.eq_ignore_ascii_case(name)
    }
}

pub(super) enum Credential {
    Privileges {
        /// The credential that an authority issued.
        original: Level<Rights>,
        /// Each delegation is made from the one before it.
        delegations: Vec<Level<Rights>>,
    },
    SpeaksFor(Level<Statement>),
}

/// One `credential` element with its signature.
pub(super) struct Level<T> {
    pub claim: T,
    pub expires: Timestamp,
    pub signature: Signature,
    /// Whether the element has the digest that its signature states.
    pub intact: bool,
}

pub(super) struct Rights {
    pub owner: Chain,
    pub target: Chain,
    pub privileges: Vec<Privilege>,
}

/// The ABAC statement "`tool_key` has the role `role` of `user_key`".
pub(super) struct Statement {
    pub user_key: String,
    pub role: String,
    pub tool_key: String,
}

impl Credential {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let xml = Xml::parse(text, &LIMITS)?;
        let (outermost, signatures) = dsig::envelope(&xml)?;
        xml.root()?.check_unique_ids(&mut HashSet::new())?;
        let mut elements = with_ancestors(outermost)?;
        if signatures.len() > MAX_DELEGATIONS + 1 {
            return Err(Malformed::TooMany("signatures").into());
        }
        let signatures = signatures
            .into_iter()
            .map(|signature| Signature::read(signature, |id| delegator(&elements, id)));
        let mut signatures = signatures.collect::<Result<Vec<_>, _>>()?;
        check_references(&signatures, &elements)?;

        if outermost.one("type")?.text()? == "abac" {
            if elements.len() > 1 {
                return Err(Refusal::NotSpeaksFor(
                    "has a parent, but cannot be delegated",
                ));
            }
            return Level::read(outermost, &mut signatures, statement).map(Self::SpeaksFor);
        }
        elements.reverse();
        let mut levels = elements
            .into_iter()
            .map(|e| Level::read(e, &mut signatures, rights));
        Ok(Self::Privileges {
            original: levels.next().ok_or(Malformed::Missing("credential"))??,
            delegations: levels.collect::<Result<_, _>>()?,
        })
    }

    /// Every certificate in the document: any of them may be an intermediate that another lacks.
    pub fn certificates(&self) -> Vec<&Certificate> {
        match self {
            Self::Privileges {
                original,
                delegations,
            } => iter::once(original)
                .chain(delegations)
                .flat_map(|l| [&l.signature.certificates, &l.claim.owner, &l.claim.target])
                .flat_map(Chain::iter)
                .collect(),
            Self::SpeaksFor(level) => level.signature.certificates.iter().collect(),
        }
    }
}

impl<T> Level<T> {
    /// The enclosed certificate whose key made the signature.
    pub fn signer(&self) -> Option<&Certificate> {
        let mut candidates = self.signature.certificates.iter();
        candidates.find(|candidate| self.signature.is_signed_by(candidate))
    }

    fn read(
        element: Element<'_>,
        signatures: &mut Vec<Signature>,
        claim: fn(Element<'_>) -> Result<T, Refusal>,
    ) -> Result<Self, Refusal> {
        let claim = claim(element)?;
        element.optional("serial")?;
        element.optional("uuid")?;
        let id = element.id().ok_or(Malformed::Missing("xml:id"))?;
        let mut own = signatures.extract_if(.., |signature| signature.refers_to(id));
        let signature = own.next().ok_or_else(|| Malformed::Unsigned(excerpt(id)))?;
        if own.next().is_some() {
            return Err(Malformed::SignedTwice(excerpt(id)).into());
        }
        Ok(Self {
            claim,
            expires: element.value("expires", |text| time::parse(text).ok())?,
            intact: signature.covers(element)?,
            signature,
        })
    }
}

/// A credential and its ancestors, outermost first.
fn with_ancestors(outermost: Element<'_>) -> Result<Vec<Element<'_>>, Malformed> {
    let mut elements = vec![outermost];
    let mut current = outermost;
    while let Some(parent) = current.optional("parent")? {
        if elements.len() > MAX_DELEGATIONS {
            return Err(Malformed::TooMany("delegations"));
        }
        current = parent.allow_only(&["credential"])?.one("credential")?;
        elements.push(current);
    }
    Ok(elements)
}

/// The owner of the parent of the level `id`, who alone may sign that level. Emulab's `delegate.py`
/// puts no certificate in its signature.
fn delegator(levels: &[Element<'_>], id: &str) -> Option<Chain> {
    let parent = levels.iter().skip_while(|it| it.id() != Some(id)).nth(1)?;
    principal(*parent, "owner_gid", "owner_urn").ok()
}

fn check_references(signatures: &[Signature], levels: &[Element<'_>]) -> Result<(), Malformed> {
    let ids = || levels.iter().filter_map(|level| level.id());
    match signatures.iter().find(|s| !ids().any(|id| s.refers_to(id))) {
        Some(unmatched) => Err(Malformed::StraySignature(excerpt(&unmatched.uri))),
        None => Ok(()),
    }
}

/// Returns the one element that is specific to this type of credential.
fn body<'a>(credential: Element<'a>, name: &'static str) -> Result<Element<'a>, Malformed> {
    let fields = [COMMON_FIELDS.as_slice(), &[name]].concat();
    credential.allow_only(&fields)?.one(name)
}

fn rights(credential: Element<'_>) -> Result<Rights, Refusal> {
    let kind = credential.one("type")?.text()?;
    if kind != "privilege" {
        return Err(Refusal::WrongType(excerpt(&kind)));
    }
    let list = body(credential, "privileges")?.allow_only(&["privilege"])?;
    if list.children().count() > MAX_PRIVILEGES {
        return Err(Malformed::TooMany("privileges").into());
    }
    Ok(Rights {
        owner: principal(credential, "owner_gid", "owner_urn")?,
        target: principal(credential, "target_gid", "target_urn")?,
        privileges: list.children().map(privilege).collect::<Result<_, _>>()?,
    })
}

fn principal(
    credential: Element<'_>,
    gid: &'static str,
    urn: &'static str,
) -> Result<Chain, Malformed> {
    let chain = Chain::parse(&credential.one(gid)?.text()?)
        .map_err(|source| Malformed::Certificate { field: gid, source })?;
    let stated = credential.optional(urn)?.map(Element::text).transpose()?;
    match stated.filter(|text| !text.is_empty()) {
        Some(text) if text.parse::<Urn>().as_ref() != Ok(chain.urn()) => {
            Err(Malformed::UrnMismatch {
                field: urn,
                certified: chain.leaf().subject(),
            })
        }
        _ => Ok(chain),
    }
}

fn privilege(element: Element<'_>) -> Result<Privilege, Malformed> {
    element.allow_only(&["name", "can_delegate"])?;
    Ok(Privilege {
        name: element.value("name", |name| {
            is_privilege_name(name).then(|| name.to_owned())
        })?,
        can_delegate: element.value("can_delegate", |flag| match flag {
            "1" | "true" => Some(true),
            "0" | "false" => Some(false),
            _ => None,
        })?,
    })
}

/// Names are shown to people and copied into credentials, so they must be plain.
pub(super) fn is_privilege_name(name: &str) -> bool {
    (1..=128).contains(&name.len()) && name.bytes().all(|b| b == b' ' || b.is_ascii_graphic())
}

fn statement(credential: Element<'_>) -> Result<Statement, Refusal> {
    let rule = body(credential, "abac")?.allow_only(&["rt0"])?.one("rt0")?;
    rule.allow_only(&["version", "head", "tail"])?;
    rule.value("version", |version| (version == "1.1").then_some(()))?;
    if rule.all("tail").count() > 1 {
        return Err(Refusal::NotSpeaksFor(
            "has several tails, but must name one tool",
        ));
    }
    let tail = rule.one("tail")?;
    if tail.allow_only(&["ABACprincipal"]).is_err() {
        return Err(Refusal::NotSpeaksFor(
            "has a role in its tail, which must be the tool's key",
        ));
    }
    let head = rule.one("head")?.allow_only(&["ABACprincipal", "role"])?;
    Ok(Statement {
        user_key: key_id(head)?,
        role: head.one("role")?.text()?,
        tool_key: key_id(tail)?,
    })
}

fn key_id(term: Element<'_>) -> Result<String, Malformed> {
    term.one("ABACprincipal")?.value("keyid", |id| {
        (id.len() == 40 && id.bytes().all(|b| b.is_ascii_hexdigit())).then(|| id.to_lowercase())
    })
}
