//! Laying one body over another: `merge_template` at instantiation, and updates of a service.
//!
//! The result is judged afterwards, so the work here must stay in proportion to a body of any size.

use std::collections::{HashMap, HashSet};

use serde_json::Value;
use tessera_aggregate::{Invalid, Result};
use tessera_model::service::{MAX_ROLES, Service, ServiceError, Source, at_most};

use super::fields::{integer, malformed};
use super::schema::{
    self, CONTENTS, INPUTS, NETWORKS, ROLE_FACTS, SERVICE_FACTS, TEMPLATE, VALUES,
};

/// Objects merge key by key. Arrays of objects merge entry by entry: by name where an entry names
/// one that is there, and otherwise by position. Anything else is replaced.
pub(super) fn merge(body: &mut Source, over: Source) {
    for (key, value) in over {
        let key = spelling_in(body, key);
        match (body.get_mut(&key), value) {
            (Some(Value::Object(old)), Value::Object(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Array(new)) if NETWORKS.contains(&&*key) => {
                let names =
                    |entry: &Value| entry.as_object().and_then(|it| it.keys().next().cloned());
                let replaced: HashSet<_> = new.iter().map(names).collect();
                old.retain(|kept| !replaced.contains(&names(kept)));
                old.extend(new);
            }
            (Some(Value::Array(old)), Value::Array(new)) if is_objects(&new) => {
                merge_entries(old, new)
            }
            (_, value) => drop(body.insert(key, value)),
        }
    }
}

/// As [`merge`], but contents given at the top are added to those of every role.
pub(super) fn merge_template(body: &mut Source, mut over: Source) -> Result<()> {
    let extras = CONTENTS.map(|key| over.remove(key).map(|extra| (key, extra)));
    if over
        .get("name")
        .is_some_and(|name| name == "" || name.is_null())
    {
        over.remove("name");
    }
    merge(body, over);
    for (key, extra) in extras.into_iter().flatten() {
        schema::check_size(&extra)?;
        for role in roles(body)? {
            match (role.get_mut(key), &extra) {
                (Some(Value::String(own)), Value::String(extra)) => own.extend(["\n", extra]),
                (_, Value::String(_) | Value::Object(_)) => merge_exactly(role, key, extra.clone()),
                (_, Value::Null) => {}
                _ => {
                    return Err(malformed(format_args!(
                        "KEY: '{key}' must be a string or an object;"
                    )));
                }
            }
        }
    }
    Ok(())
}

/// A whole body for a running service, with what it leaves out of the fixed keys put back.
pub(super) fn replace(mut old: Source, mut new: Source) -> Result<Source> {
    const FIXED: [&str; 5] = [
        "name",
        "deployment",
        "ready_status_gate",
        "networks",
        "roles",
    ];
    const FIXED_IN_ROLES: [&str; 2] = ["cardinality", "parents"];
    check_facts(&old, &new, &SERVICE_FACTS[..4])?;
    let earlier = Vec::from_iter(roles(&mut old)?.map(|role| role.clone()));
    for role in roles(&mut new)? {
        if let Some(earlier) = earlier.iter().find(|it| it.get("name") == role.get("name")) {
            check_facts(earlier, role, &ROLE_FACTS)?;
            carry_over(
                earlier,
                role,
                &[&FIXED_IN_ROLES[..], &TEMPLATE, &INPUTS, &VALUES].concat(),
            );
        }
    }
    carry_over(
        &old,
        &mut new,
        &[&FIXED[..], &INPUTS, &VALUES, &NETWORKS].concat(),
    );
    Ok(new)
}

/// Contents are `shown` with their references filled in. Those that come back so keep the
/// references, as reading the values again could change or break them.
pub(super) fn keep_references(service: &Service, shown: &Source, new: &mut Source) -> Result<()> {
    let shown = shown.get("roles").and_then(Value::as_array);
    for role in roles(new)? {
        let mut known = shown.into_iter().flatten().zip(&service.roles);
        let Some((shown, kept)) = known.find(|(it, _)| it.get("name") == role.get("name")) else {
            continue;
        };
        for key in CONTENTS {
            if let Some(written) = kept.spec.source.get(key)
                && role.get(key) == shown.get(key)
            {
                role.insert(key.to_owned(), written.clone());
            }
        }
    }
    Ok(())
}

/// Refuses a new value for any of the `facts` that the server keeps.
pub(super) fn check_facts(old: &Source, new: &Source, facts: &[&'static str]) -> Result<()> {
    let is_changed = |key: &&&str| match (old.get(**key), new.get(**key)) {
        (Some(old), Some(new)) => {
            old != new && integer(old).is_none_or(|old| Some(old) != integer(new))
        }
        _ => false,
    };
    match facts.iter().find(is_changed) {
        Some(key) => Err(Invalid::from(ServiceError::Immutable(key)).into()),
        None => Ok(()),
    }
}

fn carry_over(old: &Source, new: &mut Source, keys: &[&str]) {
    let absent = keys
        .iter()
        .filter(|key| !new.contains_key(&spelling_in(new, key.to_string())));
    let kept =
        Vec::from_iter(absent.filter_map(|key| Some((key.to_string(), old.get(*key)?.clone()))));
    new.extend(kept);
}

fn merge_exactly(body: &mut Source, key: &str, value: Value) {
    merge(body, Source::from_iter([(key.to_owned(), value)]));
}

fn merge_entries(old: &mut Vec<Value>, new: Vec<Value>) {
    let name = |entry: &Value| entry.get("name").cloned();
    let places = old.iter().enumerate().rev();
    let places: HashMap<_, _> = places
        .filter_map(|(place, it)| Some((name(it)?, place)))
        .collect();
    for (position, entry) in new.into_iter().enumerate() {
        let named = name(&entry).and_then(|name| places.get(&name).copied());
        match (old.get_mut(named.unwrap_or(position)), entry) {
            (Some(Value::Object(old)), Value::Object(new)) => merge(old, new),
            (_, entry) => old.push(entry),
        }
    }
}

/// The spelling of `key` that `body` has, if it has but the other.
fn spelling_in(body: &Source, key: String) -> String {
    let pair = [TEMPLATE, INPUTS, VALUES, NETWORKS]
        .into_iter()
        .find(|pair| pair.contains(&&*key));
    let present = pair.into_iter().flatten().find(|it| body.contains_key(*it));
    match present {
        Some(present) if !body.contains_key(&key) => present.to_owned(),
        _ => key,
    }
}

fn is_objects(entries: &[Value]) -> bool {
    !entries.is_empty() && entries.iter().all(Value::is_object)
}

fn roles(body: &mut Source) -> Result<impl Iterator<Item = &mut Source>> {
    let roles = body.get_mut("roles").and_then(Value::as_array_mut);
    let count = roles.as_ref().map_or(0, |roles| roles.len());
    at_most(count, MAX_ROLES, "roles in a service").map_err(Invalid::from)?;
    Ok(roles.into_iter().flatten().filter_map(Value::as_object_mut))
}
