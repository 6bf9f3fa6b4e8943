//! Slices and their members.
//!
//! There are no projects to create or join. A client that names one gets a slice in the
//! sub-authority of that name, which is the URN that it expects.

use serde_json::{Value as Json, json};
use tessera_model::registration::{Description, Registration};
use tessera_model::time;
use tessera_model::urn::Urn;

use super::codes::Failure;
use super::query::{Query, found};
use super::{ApiResult, Context};
use crate::xmlrpc::{Arg, ArgError};

const MATCH_FIELDS: [&str; 5] = [
    "SLICE_URN",
    "SLICE_UID",
    "SLICE_NAME",
    "SLICE_EXPIRED",
    "SLICE_PROJECT_URN",
];

pub(super) async fn create(cx: &Context<'_>) -> ApiResult {
    let fields = cx.fields()?;
    let name = fields.require("SLICE_NAME")?.text()?;
    let mut urn = cx.aggregate.authority.slice_urn(&name)?;
    if let Some(arg) = fields.get("SLICE_PROJECT_URN") {
        let project: Urn = arg.parse()?;
        let authority = format!("{}:{}", project.authority(), project.name());
        urn = Urn::new(&authority, "slice", urn.name()).map_err(|error| arg.invalid(error))?;
    }
    let expires = fields.time("SLICE_EXPIRATION")?;
    let description = description(cx)?.unwrap_or_default();
    let slice = cx
        .aggregate
        .authority
        .register(&cx.caller, &urn, expires, description)
        .await?;
    Ok(record(&slice))
}

pub(super) async fn update(cx: &Context<'_>) -> ApiResult {
    let (urn, description) = (cx.subject()?.parse()?, description(cx)?);
    if let Some(end) = cx.fields()?.time("SLICE_EXPIRATION")? {
        cx.aggregate
            .authority
            .renew_registration(&cx.caller, &urn, end)
            .await?;
    }
    if let Some(text) = description {
        cx.aggregate
            .authority
            .describe_slice(&cx.caller, &urn, text)
            .await?;
    }
    Ok(record(
        &*cx.aggregate.authority.registration(&cx.caller, &urn)?,
    ))
}

/// Searches the slices that the match names, or else the caller's own.
pub(super) fn lookup(cx: &Context<'_>) -> ApiResult {
    let query = Query::read(cx.options, &MATCH_FIELDS)?;
    let mut records = Vec::new();
    if let Some(urns) = query.urns("SLICE_URN") {
        for urn in urns {
            let slice = found(cx.aggregate.authority.registration(&cx.caller, &urn))?;
            records.extend(slice.map(|slice| (urn.to_string(), record(&slice))));
        }
    } else {
        let own = cx
            .aggregate
            .authority
            .registrations_of(&cx.caller, cx.caller.urn())?;
        records.extend(
            own.iter()
                .map(|slice| (slice.urn.to_string(), record(slice))),
        );
    }
    Ok(query.select(records))
}

pub(super) fn lookup_members(cx: &Context<'_>) -> ApiResult {
    let slice = cx
        .aggregate
        .authority
        .registration(&cx.caller, &cx.subject()?.parse()?)?;
    let entry = |member| json!({"SLICE_MEMBER": member, "SLICE_ROLE": role(&slice, member)});
    Ok(slice.members.iter().map(entry).collect())
}

pub(super) fn lookup_for_member(cx: &Context<'_>) -> ApiResult {
    let member = cx.subject()?.parse()?;
    let slices = cx
        .aggregate
        .authority
        .registrations_of(&cx.caller, &member)?;
    let entries = slices.iter().map(|slice| {
        json!({
            "SLICE_URN": slice.urn,
            "SLICE_UID": slice.uuid,
            "SLICE_ROLE": role(slice, &member),
            "EXPIRED": false,
        })
    });
    Ok(entries.collect())
}

pub(super) async fn modify_membership(cx: &Context<'_>) -> ApiResult {
    let list = |name| {
        let items = cx.options.get(name).map(Arg::items).transpose()?;
        Ok::<_, ArgError>(items.into_iter().flatten())
    };
    if list("members_to_change")?.next().is_some() {
        return Err(Failure::not_implemented(
            "roles cannot be changed, as every member has the same rights: add or remove members",
        ));
    }
    let added: Vec<Urn> = list("members_to_add")?
        .map(new_member)
        .collect::<Result<_, _>>()?;
    let removed: Vec<Urn> = list("members_to_remove")?
        .map(Arg::parse)
        .collect::<Result<_, _>>()?;
    cx.aggregate
        .authority
        .change_members(&cx.caller, &cx.subject()?.parse()?, &added, &removed)
        .await?;
    Ok(json!(true))
}

/// Reads a member to add. A role with fewer rights is refused, because every member has full
/// control.
fn new_member(entry: Arg<'_>) -> Result<Urn, ArgError> {
    let entry = entry.members()?;
    match entry.get("SLICE_ROLE") {
        Some(role) if !["MEMBER", "ADMIN"].contains(&&*role.text()?.to_ascii_uppercase()) => {
            Err(role.invalid("every member has full control here, so use MEMBER"))
        }
        _ => entry.require("SLICE_MEMBER")?.parse(),
    }
}

fn description(cx: &Context<'_>) -> Result<Option<Description>, ArgError> {
    let Some(arg) = cx.fields()?.get("SLICE_DESCRIPTION") else {
        return Ok(None);
    };
    let description = Description::new(&arg.text()?);
    description.map(Some).map_err(|error| arg.invalid(error))
}

fn role(slice: &Registration, member: &Urn) -> &'static str {
    if slice.creator == *member {
        "LEAD"
    } else {
        "MEMBER"
    }
}

/// Describes a slice. Lookups find only live slices, so `SLICE_EXPIRED` is always false.
fn record(slice: &Registration) -> Json {
    let project = slice.urn.authority().rsplit_once(':');
    json!({
        "SLICE_URN": slice.urn,
        "SLICE_UID": slice.uuid,
        "SLICE_NAME": slice.urn.name(),
        "SLICE_CREATION": time::format(slice.created),
        "SLICE_EXPIRATION": time::format(slice.expires),
        "SLICE_EXPIRED": false,
        "SLICE_DESCRIPTION": slice.description.as_str(),
        "SLICE_PROJECT_URN": project.and_then(|(top, name)| Urn::new(top, "project", name).ok()),
    })
}
