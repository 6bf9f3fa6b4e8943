//! Renders templates and services as OneFlow documents. Clients depend on which numbers are
//! strings.

use serde_json::{Value, json};
use tessera_model::ownership::{Class, Header, Right};
use tessera_model::service::{
    Batch, EvaluationStreaks, Inputs, Network, Reference, Role, RoleSpec, Service, ServiceSettings,
    ServiceSpec, ServiceTemplate, Source, Vm, substitute, with_size_limit,
};

use super::schema::{CONTENTS, INPUTS, NETWORKS, TEMPLATE, VALUES};
use super::text;

pub(super) fn template(template: &ServiceTemplate) -> Value {
    document(&template.header, "101", template_body(template))
}

pub(super) fn service(service: &Service, tallies: &EvaluationStreaks) -> Value {
    document(&service.header, "100", service_body(service, tallies))
}

pub(super) fn pool(documents: Vec<Value>) -> Value {
    if documents.is_empty() {
        json!({"DOCUMENT_POOL": {}})
    } else {
        json!({"DOCUMENT_POOL": {"DOCUMENT": documents}})
    }
}

/// No other key may be added here, because Terraform would treat it as a change to undo.
pub(super) fn template_body(template: &ServiceTemplate) -> Source {
    let ServiceSpec {
        settings: outline,
        roles,
    } = &template.spec;
    let roles = roles.iter().map(|role| Value::Object(role_spec(role)));
    let added = json!({
        "name": outline.name,
        "registration_time": template.registered.timestamp(),
        "roles": Value::from_iter(roles),
    });
    with(outline.source.clone(), added)
}

pub(super) fn service_body(service: &Service, tallies: &EvaluationStreaks) -> Source {
    let log = service.log.iter().map(|entry| {
        let severity = if entry.is_error { "E" } else { "I" };
        json!({"timestamp": entry.at.timestamp(), "severity": severity, "message": entry.message})
    });
    let roles = service
        .roles
        .iter()
        .map(|it| Value::Object(role(service, it, tallies)));
    let added = json!({
        "registration_time": service.registered.timestamp(),
        "start_time": service.started.timestamp(),
        "state": service.state.number(),
        "log": Value::from_iter(log),
        "roles": Value::from_iter(roles),
        "sched_actions": Value::from_iter(service.batches.iter().map(batch)),
    });
    let mut body = with(service.settings.source.clone(), added);
    add_inputs(&mut body, &service.settings.inputs);
    add_networks(&mut body, &service.settings);
    body
}

pub(super) fn batch(batch: &Batch) -> Value {
    json!({
        "id": batch.id,
        "role": batch.role,
        "perform": batch.name,
        "number": batch.rate.number,
        "period": batch.rate.period,
        "next_time": batch.next.timestamp(),
        "deploy_ids": batch.waiting,
    })
}

fn document(header: &Header, kind: &str, body: Source) -> Value {
    let mut permissions = Source::new();
    for (class, who) in [
        (Class::Owner, "OWNER"),
        (Class::Group, "GROUP"),
        (Class::Other, "OTHER"),
    ] {
        for (right, what) in [(Right::Use, "U"), (Right::Manage, "M"), (Right::Admin, "A")] {
            let bit = u8::from(header.mode.has(class, right));
            permissions.insert(format!("{who}_{what}"), bit.to_string().into());
        }
    }
    let added = json!({"TYPE": kind, "PERMISSIONS": permissions, "TEMPLATE": {"BODY": body}});
    with(identity(header, header.id, &header.name), added).into()
}

fn identity(header: &Header, id: u64, name: &str) -> Source {
    let identity = json!({
        "ID": id.to_string(),
        "NAME": name,
        "UID": header.owner.number.to_string(),
        "UNAME": header.owner.name(),
        "GID": header.group.number.to_string(),
        "GNAME": header.group.name,
    });
    with(Source::new(), identity)
}

fn role_spec(role: &RoleSpec) -> Source {
    let mut body = with(
        role.source.clone(),
        json!({"cardinality": role.cardinality}),
    );
    for key in TEMPLATE {
        body.entry(key).and_modify(|id| *id = role.template.into());
    }
    body.entry("parents")
        .and_modify(|parents| *parents = json!(role.parents));
    body
}

fn role(service: &Service, role: &Role, tallies: &EvaluationStreaks) -> Source {
    let node = |vm: &Vm| json!({"deploy_id": vm.id, "vm_info": {"VM": identity(&service.header, vm.id, &vm.name)}});
    let spec = &role.spec;
    let added = json!({
        "vm_template": spec.template,
        "template_id": spec.template,
        "cooldown": spec.cooldown(),
        "state": role.state().number_in_role(),
        "last_vmname": role.vms_made,
        "nodes": Value::from_iter(role.vms.iter().map(node)),
    });
    let mut body = with(role_spec(spec), added);
    add_inputs(&mut body, &spec.inputs);
    let value_of = |reference: Reference<'_>| match reference {
        Reference::Name(name) => service.settings.value_of(spec, name),
        Reference::Path(_) => None,
    };
    let value_of = with_size_limit(value_of);
    for key in CONTENTS {
        match body.get_mut(key) {
            Some(text @ Value::String(_)) => {
                substitute_all(text, &|it| Some(text::escape(&value_of(it)?)))
            }
            Some(object) => substitute_all(object, &value_of),
            None => {}
        }
    }
    for (index, policy) in entries(&mut body, "elasticity_policies").enumerate() {
        if let Some(tally) = tallies.get(&(spec.name.clone(), index)) {
            policy.insert("last_eval".into(), tally.at.timestamp().into());
            policy.insert("true_evals".into(), tally.in_a_row.into());
            policy.insert("expression_evaluated".into(), tally.shown.clone().into());
        }
    }
    for (policy, typed) in entries(&mut body, "scheduled_policies").zip(&spec.scheduled) {
        policy.insert(
            "last_eval".into(),
            typed.done_until.map(|at| at.timestamp()).into(),
        );
    }
    body
}

/// Replaces each `$NAME` with its value.
fn substitute_all(value: &mut Value, value_of: &dyn Fn(Reference<'_>) -> Option<String>) {
    match value {
        Value::String(text) => *text = substitute(text, value_of),
        Value::Array(items) => items
            .iter_mut()
            .for_each(|item| substitute_all(item, value_of)),
        Value::Object(members) => members
            .values_mut()
            .for_each(|member| substitute_all(member, value_of)),
        _ => {}
    }
}

/// Adds the effective input values, including defaults, in each spelling that the body uses.
fn add_inputs(body: &mut Source, inputs: &Inputs) {
    for (declared, values) in INPUTS.into_iter().zip(VALUES) {
        if body.contains_key(declared) || body.contains_key(values) {
            body.insert(values.to_owned(), json!(inputs));
        }
    }
}

/// Adds every network with its id, whether that was given, defaulted or created for the service.
fn add_networks(body: &mut Source, outline: &ServiceSettings) {
    let given = NETWORKS.map(|key| body.remove(key).unwrap_or_default());
    let given = Vec::from_iter(given.iter().filter_map(Value::as_array).flatten());
    let networks = outline.networks.iter().map(|(name, network)| {
        let entry = given
            .iter()
            .rev()
            .find_map(|entry| entry.get(name)?.as_object());
        let mut entry = entry.cloned().unwrap_or_default();
        if let Network::Numbered(id) = network {
            entry.entry("id").or_insert(json!(id));
        }
        json!({name: entry})
    });
    if !outline.networks.is_empty() {
        body.insert(NETWORKS[0].to_owned(), networks.collect());
    }
}

fn entries<'a>(body: &'a mut Source, key: &str) -> impl Iterator<Item = &'a mut Source> + use<'a> {
    let entries = body.get_mut(key).and_then(Value::as_array_mut);
    entries
        .into_iter()
        .flatten()
        .filter_map(Value::as_object_mut)
}

fn with(mut body: Source, added: Value) -> Source {
    if let Value::Object(added) = added {
        body.extend(added);
    }
    body
}
