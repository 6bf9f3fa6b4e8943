//! A service as its author defined it, and the rules that a definition must keep.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::ServiceError;
use super::contents::{Contents, check_attributes, is_word_character};
use super::limits::{MAX_NETWORKS, MAX_POLICIES, MAX_ROLE_NAME, MAX_ROLES};
use super::policy::{ElasticityPolicy, ScheduledPolicy};
use crate::ownership::Header;
use crate::time::Timestamp;

const DEFAULT_COOLDOWN: u32 = 300;

/// The definition's original JSON, including unknown keys. The model never reads it.
pub type Source = serde_json::Map<String, serde_json::Value>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServiceTemplate {
    pub header: Header,
    pub registered: Timestamp,
    pub spec: ServiceSpec,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ServiceSpec {
    #[serde(rename = "outline")]
    pub settings: ServiceSettings,
    pub roles: Vec<RoleSpec>,
}

/// The parts of a definition that apply to the whole service.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ServiceSettings {
    pub name: String,
    /// Roles start after their parents, and stop before them.
    pub in_order: bool,
    pub hard_shutdown: bool,
    /// A VM counts as running only once it has reported that it is ready.
    pub gated: bool,
    pub on_hold: bool,
    /// The service deletes itself when its last VM is gone.
    pub transient: bool,
    pub inputs: Inputs,
    pub networks: BTreeMap<String, Network>,
    pub source: Source,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RoleSpec {
    pub name: String,
    pub template: u64,
    pub cardinality: u32,
    pub contents: Contents,
    pub parents: Vec<String>,
    pub min: Option<u32>,
    pub max: Option<u32>,
    pub cooldown: Option<u32>,
    pub hard_shutdown: Option<bool>,
    pub on_hold: bool,
    pub inputs: Inputs,
    pub elastic: Vec<ElasticityPolicy>,
    pub scheduled: Vec<ScheduledPolicy>,
    pub source: Source,
}

/// Custom attributes, each with its value or else its default, if it has either.
pub type Inputs = BTreeMap<String, Option<String>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Network {
    Unchosen,
    New,
    /// Networks of one service that have the same number are the same link.
    Numbered(u32),
}

impl ServiceSpec {
    pub fn check(&self) -> Result<(), ServiceError> {
        at_most(
            self.settings.networks.len(),
            MAX_NETWORKS,
            "networks in a service",
        )?;
        check_roles(&Vec::from_iter(&self.roles))?;
        let mut roles = self.roles.iter();
        roles.try_for_each(|role| role.check_size(role.cardinality))
    }

    /// Makes the choices that a template leaves open, or says which it cannot make.
    pub(super) fn resolve(&mut self) -> Result<(), ServiceError> {
        for role in &mut self.roles {
            role.resolve(&self.settings)?;
        }
        if let Some((name, _)) = self
            .settings
            .inputs
            .iter()
            .find(|(_, value)| value.is_none())
        {
            return Err(ServiceError::NoValue(name.clone()));
        }
        let taken = Vec::from_iter(self.settings.networks.values().copied());
        let mut unused = (1..)
            .map(Network::Numbered)
            .filter(|it| !taken.contains(it));
        for (name, network) in &mut self.settings.networks {
            match network {
                Network::Unchosen => return Err(ServiceError::NoNetwork(name.clone())),
                Network::New => *network = unused.next().unwrap_or(Network::New),
                Network::Numbered(_) => {}
            }
        }
        Ok(())
    }
}

impl ServiceSettings {
    /// What `$name` stands for in a role: a custom attribute's value, or a network's number.
    pub fn value_of(&self, role: &RoleSpec, name: &str) -> Option<String> {
        let input = [&role.inputs, &self.inputs]
            .into_iter()
            .find_map(|it| it.get(name)?.clone());
        input.or_else(|| match self.networks.get(name)? {
            Network::Numbered(number) => Some(number.to_string()),
            Network::Unchosen | Network::New => None,
        })
    }
}

impl RoleSpec {
    pub fn cooldown(&self) -> u32 {
        self.cooldown.unwrap_or(DEFAULT_COOLDOWN)
    }

    pub(super) fn check_size(&self, size: u32) -> Result<(), ServiceError> {
        match (self.min, self.max) {
            (Some(min), _) if size < min => Err(ServiceError::BelowMinimum(self.name.clone(), min)),
            (_, Some(max)) if size > max => Err(ServiceError::AboveMaximum(self.name.clone(), max)),
            _ => Ok(()),
        }
    }

    pub(super) fn resolve(&mut self, settings: &ServiceSettings) -> Result<(), ServiceError> {
        for (name, value) in self.inputs.iter_mut().filter(|(_, value)| value.is_none()) {
            let shared = settings.inputs.get(name).cloned().flatten();
            *value = Some(shared.ok_or_else(|| ServiceError::NoValue(name.clone()))?);
        }
        Ok(())
    }

    fn check(&self) -> Result<(), ServiceError> {
        let name = &self.name;
        if !(1..=MAX_ROLE_NAME).contains(&name.len()) || !name.chars().all(is_word_character) {
            return Err(ServiceError::RoleName(name.chars().take(64).collect()));
        }
        let policies = self.elastic.len() + self.scheduled.len();
        at_most(policies, MAX_POLICIES, "policies in a role")?;
        at_most(self.contents.networks.len(), MAX_NETWORKS, "NICs in a role")?;
        match self.min.zip(self.max) {
            None if policies > 0 => Err(ServiceError::PolicyWithoutLimits(name.clone())),
            Some((min, max)) if min > max => Err(ServiceError::CrossedLimits(name.clone())),
            _ => check_attributes(&self.contents.attributes),
        }
    }
}

/// Checks every rule except the cardinality limits, which a forced scaling may have exceeded.
pub(super) fn check_roles(roles: &[&RoleSpec]) -> Result<(), ServiceError> {
    at_most(roles.len(), MAX_ROLES, "roles in a service")?;
    let mut names = HashSet::new();
    for role in roles {
        role.check()?;
        // Role names become host names, which ignore case.
        if !names.insert(role.name.to_ascii_lowercase()) {
            return Err(ServiceError::RepeatedRole(role.name.clone()));
        }
        let is_unknown = |parent: &&String| roles.iter().all(|role| role.name != **parent);
        if let Some(parent) = role.parents.iter().find(is_unknown) {
            return Err(ServiceError::UnknownParent {
                role: role.name.clone(),
                parent: parent.chars().take(64).collect(),
            });
        }
    }
    parents_first(roles).map(drop)
}

/// The roles' indexes in topological order, with each role after all its parents.
pub(super) fn parents_first(roles: &[&RoleSpec]) -> Result<Vec<usize>, ServiceError> {
    let mut waiting: Vec<(usize, &RoleSpec)> = roles.iter().copied().enumerate().collect();
    let mut order = Vec::new();
    while !waiting.is_empty() {
        let names: HashSet<&String> = waiting.iter().map(|(_, role)| &role.name).collect();
        let before = order.len();
        let is_free = |role: &RoleSpec| !role.parents.iter().any(|it| names.contains(it));
        let free = waiting.extract_if(.., |(_, role)| is_free(role));
        order.extend(free.map(|(index, _)| index));
        if order.len() == before {
            let names = waiting.iter().map(|(_, role)| role.name.clone());
            return Err(ServiceError::Cycle(names.collect()));
        }
    }
    Ok(order)
}

pub fn at_most(count: usize, limit: usize, what: &'static str) -> Result<(), ServiceError> {
    if count > limit {
        let limit = limit as u64;
        return Err(ServiceError::TooMany { what, limit });
    }
    Ok(())
}
