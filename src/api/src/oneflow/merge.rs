//! Merging one body into another, for `merge_template` at instantiation and for service updates.
//!
//! Sizes are validated only after the merge, so its cost must stay proportional to the input.

use std::collections::{HashMap, HashSet};

use serde_json::Value;
use tessera_aggregate::{Invalid, Result};
use tessera_model::service::{MAX_ROLES, Service, ServiceError, Source, at_most};

use super::fields::{integer, malformed};
use super::schema::{
    self, CONTENTS, INPUTS, NETWORKS, ROLE_READ_ONLY, SERVICE_READ_ONLY, TEMPLATE, VALUES,
};

/// Merges objects key by key. Arrays of objects merge entry by entry: by name if an existing entry
/// has the same name, and otherwise by position. Any other value is replaced.
pub(super) fn merge(body: &mut Source, overlay: Source) {
    for (key, value) in overlay {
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

/// Like [`merge`], but top-level template contents are added to those of every role.
pub(super) fn merge_template(body: &mut Source, mut overlay: Source) -> Result<()> {
    let extras = CONTENTS.map(|key| overlay.remove(key).map(|extra| (key, extra)));
    if overlay
        .get("name")
        .is_some_and(|name| name == "" || name.is_null())
    {
        overlay.remove("name");
    }
    merge(body, overlay);
    for (key, extra) in extras.into_iter().flatten() {
        schema::check_size(&extra)?;
        for role in roles(body)? {
            match (role.get_mut(key), &extra) {
                (Some(Value::String(own)), Value::String(extra)) => own.extend(["\n", extra]),
                (_, Value::String(_) | Value::Object(_)) => merge_member(role, key, extra.clone()),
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

/// Returns the replacement body of a running service, with any immutable keys that it omits
/// restored from `old`.
pub(super) fn replace(mut old: Source, mut new: Source) -> Result<Source> {
    const IMMUTABLE: [&str; 5] = [
        "name",
        "deployment",
        "ready_status_gate",
        "networks",
        "roles",
    ];
    const IMMUTABLE_IN_ROLES: [&str; 2] = ["cardinality", "parents"];
    check_read_only(&old, &new, &SERVICE_READ_ONLY[..4])?;
    let earlier = Vec::from_iter(roles(&mut old)?.map(|role| role.clone()));
    for role in roles(&mut new)? {
        if let Some(earlier) = earlier.iter().find(|it| it.get("name") == role.get("name")) {
            check_read_only(earlier, role, &ROLE_READ_ONLY)?;
            carry_over(
                earlier,
                role,
                &[&IMMUTABLE_IN_ROLES[..], &TEMPLATE, &INPUTS, &VALUES].concat(),
            );
        }
    }
    carry_over(
        &old,
        &mut new,
        &[&IMMUTABLE[..], &INPUTS, &VALUES, &NETWORKS].concat(),
    );
    Ok(new)
}

/// Restores the references in contents that a client sends back unchanged. Contents are `shown`
/// with their references substituted, and parsing those values again could change or break them.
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

/// Refuses a new value for any of the `read_only` keys, which the server maintains.
pub(super) fn check_read_only(
    old: &Source,
    new: &Source,
    read_only: &[&'static str],
) -> Result<()> {
    let is_changed = |key: &&&str| match (old.get(**key), new.get(**key)) {
        (Some(old), Some(new)) => {
            old != new && integer(old).is_none_or(|old| Some(old) != integer(new))
        }
        _ => false,
    };
    match read_only.iter().find(is_changed) {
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

fn merge_member(body: &mut Source, key: &str, value: Value) {
    merge(body, Source::from_iter([(key.to_owned(), value)]));
}

fn merge_entries(old: &mut Vec<Value>, new: Vec<Value>) {
    let name = |entry: &Value| entry.get("name").cloned();
    let indexes = old.iter().enumerate().rev();
    let indexes: HashMap<_, _> = indexes
        .filter_map(|(index, it)| Some((name(it)?, index)))
        .collect();
    for (position, entry) in new.into_iter().enumerate() {
        let named = name(&entry).and_then(|name| indexes.get(&name).copied());
        match (old.get_mut(named.unwrap_or(position)), entry) {
            (Some(Value::Object(old)), Value::Object(new)) => merge(old, new),
            (_, entry) => old.push(entry),
        }
    }
}

/// Returns the other spelling of `key` if `body` has only that one, and otherwise `key`.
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
