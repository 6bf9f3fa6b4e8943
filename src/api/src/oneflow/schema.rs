//! Parses a template's JSON, in the 6.x or the 7.x spelling, into a [`ServiceSpec`].
//!
//! Only keys and types are checked here. Each part keeps its JSON, so that it is returned as sent.

use std::collections::BTreeMap;

use chrono::DateTime;
use serde_json::Value;
use tessera_aggregate::Result;
use tessera_model::service::{
    Adjustment, Amount, Contents, ElasticityPolicy, Expression, Inputs, Network, RoleSpec,
    ScheduledPolicy, ServiceSettings, ServiceSpec, Source, When,
};
use tessera_model::time;

use super::fields::{Fields, integer, malformed};
use super::text;
use crate::json::scalar;

pub(super) const TEMPLATE: [&str; 2] = ["vm_template", "template_id"];
pub(super) const CONTENTS: [&str; 2] = ["vm_template_contents", "template_contents"];
pub(super) const INPUTS: [&str; 2] = ["custom_attrs", "user_inputs"];
pub(super) const VALUES: [&str; 2] = ["custom_attrs_values", "user_inputs_values"];
pub(super) const NETWORKS: [&str; 2] = ["networks_values", "network_values"];

/// The keys that the server adds to a service, a role and a policy. They are dropped from requests.
pub(super) const SERVICE_READ_ONLY: [&str; 5] = [
    "state",
    "log",
    "start_time",
    "registration_time",
    "sched_actions",
];
pub(super) const ROLE_READ_ONLY: [&str; 3] = ["state", "nodes", "last_vmname"];
const POLICY_READ_ONLY: [&str; 3] = ["last_eval", "true_evals", "expression_evaluated"];

const MAX_BYTES: usize = 256 << 10;
/// A template is stored nested in a record, which must stay within the JSON parser's depth limit.
const MAX_DEPTH: usize = 32;

pub(super) fn service(body: Source) -> Result<ServiceSpec> {
    let mut fields = checked_fields(body, &SERVICE_READ_ONLY)?;
    let name = fields.required_text("name")?;
    fields.required("roles", fields.get("roles"))?;
    let roles = fields.array("roles")?.iter().cloned();
    let roles = roles.map(|it| role(Fields::of(it, "KEY: 'roles' ")?.source));
    let roles = roles.collect::<Result<_>>()?;
    fields.source.remove("roles");

    let deployment = fields
        .choice("deployment", &["none", "straight"])?
        .unwrap_or("none");
    let description = fields.text("description")?.unwrap_or_default().to_owned();
    fields.source.insert("deployment".into(), deployment.into());
    fields
        .source
        .insert("description".into(), description.into());
    let outline = ServiceSettings {
        name,
        in_order: deployment == "straight",
        hard_shutdown: is_hard(&fields)?.unwrap_or(false),
        gated: fields.flag("ready_status_gate")?,
        on_hold: fields.flag("on_hold")?,
        transient: fields.flag("automatic_deletion")?,
        inputs: inputs(&fields)?,
        networks: networks(&fields)?,
        source: fields.source,
    };
    Ok(ServiceSpec {
        settings: outline,
        roles,
    })
}

pub(super) fn role(body: Source) -> Result<RoleSpec> {
    let mut fields = checked_fields(body, &ROLE_READ_ONLY)?;
    let name = fields.required_text("name")?;
    fields.location = format!("Role '{name:.64}': ");
    fields.choice("type", &["vm"])?;
    let parents = fields.array("parents")?.iter();
    let parents = parents.map(|it| it.as_str().map(str::to_owned));
    let parents = parents.collect::<Option<_>>();
    Ok(RoleSpec {
        parents: parents.ok_or_else(|| fields.invalid("parents", "must be an array of strings"))?,
        template: fields.required_integer(fields.spelling(TEMPLATE), 0)?,
        cardinality: fields.integer("cardinality", 0)?.unwrap_or(1),
        contents: contents(&fields)?,
        min: fields.integer("min_vms", 0)?,
        max: fields.integer("max_vms", 0)?,
        cooldown: fields.integer("cooldown", 0)?,
        hard_shutdown: is_hard(&fields)?,
        on_hold: fields.flag("on_hold")?,
        inputs: inputs(&fields)?,
        elastic: policies(&mut fields, "elasticity_policies", elastic)?,
        scheduled: policies(&mut fields, "scheduled_policies", scheduled)?,
        name,
        source: fields.source,
    })
}

/// Refuses a body, or a part of one, that is too large to be stored.
pub(super) fn check_size(body: &Value) -> Result<()> {
    if body.to_string().len() > MAX_BYTES || depth(body) > MAX_DEPTH {
        return Err(malformed(format_args!(
            "a template can have {MAX_BYTES} bytes, nested {MAX_DEPTH} deep: shorten it"
        )));
    }
    Ok(())
}

fn checked_fields(mut body: Source, read_only: &[&str]) -> Result<Fields> {
    body.retain(|key, _| !read_only.contains(&key.as_str()));
    let body = Value::Object(body);
    check_size(&body)?;
    Fields::of(body, "")
}

fn depth(value: &Value) -> usize {
    let inner = match value {
        Value::Array(items) => items.iter().map(depth).max(),
        Value::Object(members) => members.values().map(depth).max(),
        _ => None,
    };
    inner.map_or(0, |inner| inner + 1)
}

fn is_hard(fields: &Fields) -> Result<Option<bool>> {
    let actions = ["terminate", "terminate-hard", "shutdown", "shutdown-hard"];
    Ok(fields
        .choice("shutdown_action", &actions)?
        .map(|it| it.ends_with("-hard")))
}

/// A declaration is `M|type|description|options|default`, with `O` for one that is optional.
fn inputs(fields: &Fields) -> Result<Inputs> {
    let mut inputs = Inputs::new();
    for key in INPUTS {
        for (name, declared) in fields.object(key)?.into_iter().flatten() {
            let declared = declared.as_str().unwrap_or_default();
            let default = default_of(declared).or(declared.starts_with("O|").then_some(""));
            inputs.insert(name.clone(), default.map(str::to_owned));
        }
    }
    for key in VALUES {
        let values = fields.object(key)?.into_iter().flatten();
        for (name, value) in values.filter(|(_, value)| !value.is_null()) {
            let value = scalar(value).ok_or_else(|| fields.invalid(key, "must hold strings"))?;
            inputs.insert(name.clone(), Some(value));
        }
    }
    Ok(inputs)
}

fn default_of(declared: &str) -> Option<&str> {
    declared
        .splitn(5, '|')
        .nth(4)
        .filter(|it| !it.trim().is_empty())
}

fn networks(fields: &Fields) -> Result<BTreeMap<String, Network>> {
    let mut networks = BTreeMap::new();
    for (name, declared) in fields.object("networks")?.into_iter().flatten() {
        let default = declared.as_str().and_then(default_of);
        let network = match default.and_then(|it| it.trim().split_once(':')) {
            Some(("id", id)) => id
                .trim_end_matches(':')
                .parse()
                .map_or(Network::Unchosen, Network::Numbered),
            Some(("template_id" | "reserve_from", _)) => Network::New,
            _ => Network::Unchosen,
        };
        networks.insert(name.clone(), network);
    }
    for key in NETWORKS {
        let invalid = || {
            fields.invalid(
                key,
                r#"must be like [{"Private": {"id": "0"}}], with id, template_id or reserve_from"#,
            )
        };
        for entry in fields.array(key)? {
            for (name, value) in entry.as_object().ok_or_else(invalid)? {
                networks.insert(name.clone(), network(value).ok_or_else(invalid)?);
            }
        }
    }
    Ok(networks)
}

fn network(value: &Value) -> Option<Network> {
    match value.get("id") {
        Some(id) => integer(id)?.try_into().ok().map(Network::Numbered),
        None => value
            .get("template_id")
            .or(value.get("reserve_from"))
            .map(|_| Network::New),
    }
}

/// Plain attributes and those in `CONTEXT` become the VM's attributes. `NIC` is the only other
/// vector that is used.
fn contents(fields: &Fields) -> Result<Contents> {
    let mut contents = Contents::default();
    for key in CONTENTS.into_iter().rev() {
        let given = match fields.get(key) {
            Some(Value::String(text)) => text::parse(text)
                .map_err(|it| fields.invalid(key, format_args!("cannot be read: {it}")))?,
            _ => fields.object(key)?.cloned().unwrap_or_default(),
        };
        for (name, value) in &given {
            let vectors = value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice);
            let vectors = vectors.iter().filter_map(Value::as_object).map(scalars);
            match name.to_ascii_uppercase().as_str() {
                "CONTEXT" => contents.attributes.extend(vectors.flatten()),
                "NIC" => {
                    let named =
                        vectors.map(|mut nic| nic.remove("NETWORK_ID").or(nic.remove("NETWORK")));
                    let named = named.collect::<Option<_>>();
                    contents.networks = named.ok_or_else(|| {
                        fields.invalid(key, "has a NIC without NETWORK_ID or NETWORK")
                    })?;
                }
                name => contents
                    .attributes
                    .extend(scalar(value).map(|value| (name.to_owned(), value))),
            }
        }
    }
    Ok(contents)
}

fn scalars(vector: &Source) -> BTreeMap<String, String> {
    let members = vector.iter();
    members
        .filter_map(|(name, value)| Some((name.to_ascii_uppercase(), scalar(value)?)))
        .collect()
}

fn policies<P>(role: &mut Fields, key: &str, read: fn(&mut Fields) -> Result<P>) -> Result<Vec<P>> {
    let (mut policies, mut sources) = (Vec::new(), Vec::new());
    for (index, policy) in role.array(key)?.iter().enumerate() {
        let mut fields = Fields::of(
            policy.clone(),
            &format!("{}{key} #{index}: ", role.location),
        )?;
        fields
            .source
            .retain(|key, _| !POLICY_READ_ONLY.contains(&key.as_str()));
        policies.push(read(&mut fields)?);
        sources.push(Value::Object(fields.source));
    }
    if !sources.is_empty() {
        role.source.insert(key.to_owned(), sources.into());
    }
    Ok(policies)
}

fn adjustment(fields: &mut Fields) -> Result<Adjustment> {
    let kind = fields.choice("type", &["CHANGE", "CARDINALITY", "PERCENTAGE_CHANGE"])?;
    let kind = fields.required("type", kind)?;
    let adjust = fields.required_integer("adjust", i64::MIN)?;
    let least_step = fields.integer("min_adjust_step", 1)?.unwrap_or(1);
    let amount = match kind {
        "CHANGE" => Amount::By(adjust),
        "CARDINALITY" => Amount::To(adjust),
        _ => Amount::Percent {
            percent: adjust,
            least_step,
        },
    };
    let cooldown = fields.integer("cooldown", 0)?;
    Ok(Adjustment { amount, cooldown })
}

fn elastic(fields: &mut Fields) -> Result<ElasticityPolicy> {
    let adjustment = adjustment(fields)?;
    let expression = Expression::parse(&fields.required_text("expression")?);
    Ok(ElasticityPolicy {
        adjustment,
        expression: expression
            .map_err(|it| fields.invalid("expression", format_args!("cannot be read: {it}")))?,
        period: fields.integer("period", 0)?.unwrap_or(0),
        periods: fields.integer("period_number", 0)?.unwrap_or(0),
    })
}

fn scheduled(fields: &mut Fields) -> Result<ScheduledPolicy> {
    let adjustment = adjustment(fields)?;
    let given =
        |key| Ok::<_, tessera_aggregate::Error>(fields.text(key)?.filter(|it| !it.is_empty()));
    let (key, when) = match (given("start_time")?, given("recurrence")?) {
        (Some(time), None) => ("start_time", once(time)),
        (None, Some(cron)) => ("recurrence", When::recurring(cron)),
        _ => return Err(fields.invalid("start_time", "or 'recurrence' is required, and not both")),
    };
    Ok(ScheduledPolicy {
        adjustment,
        when: when.map_err(|it| fields.invalid(key, format_args!("cannot be read: {it}")))?,
        done_until: None,
    })
}

fn once(text: &str) -> Result<When, String> {
    let unix = text
        .trim()
        .parse()
        .ok()
        .and_then(|seconds| DateTime::from_timestamp(seconds, 0));
    let at = unix
        .filter(|at| *at <= time::NEVER && at.timestamp() >= 0)
        .map_or_else(|| time::parse(text), Ok);
    at.map(When::Once).map_err(|error| error.to_string())
}
