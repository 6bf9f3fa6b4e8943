//! The built-in Slice Authority, in ProtoGENI's form.

use serde_json::json;
use tessera_aggregate::access::Principal;
use tessera_aggregate::{Authority, Effect};
use tessera_model::registration::Description;
use tessera_model::ssh_key::{self, SshKey};
use tessera_model::time;
use tessera_model::urn::Urn;

use super::codes::Failure;
use super::{ApiResult, Context, keys, success};
use crate::xmlrpc::{Arg, ArgError};

pub(super) async fn call(cx: &Context<'_>, method: &str) -> Option<ApiResult> {
    Some(match method {
        "GetVersion" => success(1.01),
        "GetCredential" => get_credential(cx),
        "Register" => register(cx).await,
        "Resolve" => resolve(cx),
        "GetKeys" => get_keys(cx),
        "RenewSlice" => renew_slice(cx).await,
        "BindToSlice" => bind_to_slice(cx).await,
        "Remove" => remove(cx).await,
        "Shutdown" => shutdown(cx).await,
        _ => return None,
    })
}

fn get_credential(cx: &Context<'_>) -> ApiResult {
    if ["credential", "urn", "hrn"]
        .into_iter()
        .all(|name| cx.args.get(name).is_none())
    {
        let authority = cx.aggregate.authority.certificates().slice_authority;
        return success(
            cx.aggregate
                .authority
                .self_credential(&cx.peer, authority)?,
        );
    }
    caller(cx)?;
    success(
        cx.aggregate
            .authority
            .slice_credential(&cx.peer, &named_slice(cx)?)?,
    )
}

async fn register(cx: &Context<'_>) -> ApiResult {
    let (caller, urn) = (caller(cx)?, named_slice(cx)?);
    let registered = cx
        .aggregate
        .authority
        .register(
            &caller,
            &urn,
            cx.args.time("expiration")?,
            Description::default(),
        )
        .await;
    registered.map_err(Failure::for_slice_authority)?;
    success(cx.aggregate.authority.slice_credential(&cx.peer, &urn)?)
}

fn resolve(cx: &Context<'_>) -> ApiResult {
    let (caller, name) = (caller(cx)?, name(cx)?);
    let kind = match name.parse::<Urn>() {
        Ok(urn) => urn.kind().to_owned(),
        Err(_) => cx.args.require("type")?.parse()?,
    };
    match kind.to_ascii_lowercase().as_str() {
        "slice" => resolve_slice(cx, &caller),
        "user" => resolve_user(cx, &caller, &name.text()?),
        _ => Err(name
            .invalid("only a Slice or a User can be resolved here")
            .into()),
    }
}

fn resolve_slice(cx: &Context<'_>, caller: &Principal) -> ApiResult {
    let slice = cx
        .aggregate
        .authority
        .registration(caller, &named_slice(cx)?)?;
    let creator = cx
        .aggregate
        .authority
        .user(caller, &slice.creator.to_string())?;
    let managers = cx
        .aggregate
        .slices
        .holds_anything(caller, &slice.urn)?
        .then(|| cx.aggregate.site.urn());
    success(json!({
        "urn": slice.urn,
        "hrn": slice.urn.hrn(),
        "uuid": slice.uuid,
        "gid": Authority::gid(&slice.certificate)?,
        "creator_urn": creator.urn,
        "creator_uuid": creator.uuid,
        "expires": time::format(slice.expires),
        "component_managers": managers.as_slice(),
    }))
}

fn resolve_user(cx: &Context<'_>, caller: &Principal, name: &str) -> ApiResult {
    let user = cx.aggregate.authority.user(caller, name)?;
    let slices = cx.aggregate.authority.registrations_of(caller, &user.urn)?;
    success(json!({
        "uid": user.urn.name(),
        "name": user.urn.name(),
        "urn": user.urn,
        "hrn": user.urn.hrn(),
        "uuid": user.uuid,
        "email": user.email,
        "gid": Authority::gid(&user.certificate)?,
        "slices": slices.iter().map(|slice| &slice.urn).collect::<Vec<_>>(),
        "subauthorities": {},
    }))
}

fn get_keys(cx: &Context<'_>) -> ApiResult {
    let caller = caller(cx)?;
    let member = cx
        .args
        .parse("member_urn")?
        .unwrap_or_else(|| caller.urn().to_string());
    let user = cx.aggregate.authority.user(&caller, &member)?;
    if cx
        .args
        .parse::<String>("version")?
        .is_some_and(|version| version == "am")
    {
        // This is the form of the AM API's `users`.
        let usable = ssh_key::usable(&user.keys);
        let keys: Vec<_> = usable.iter().map(SshKey::as_str).collect();
        return success(json!([{"urn": user.urn, "keys": keys}]));
    }
    let keys = keys::write(&user.keys);
    match cx.args.parse::<f64>("version")? {
        Some(2.0..) => success(json!([{"urn": user.urn, "login": user.urn.name(), "keys": keys}])),
        _ => success(keys),
    }
}

async fn renew_slice(cx: &Context<'_>) -> ApiResult {
    let to = cx.args.require("expiration")?.time()?;
    let (caller, slice) = (
        caller(cx)?,
        cx.aggregate
            .authority
            .registration_from_credential(&cx.presented()?)?,
    );
    cx.aggregate
        .authority
        .renew_registration(&caller, &slice.urn, to)
        .await
        .map_err(Failure::for_slice_authority)?;
    success(
        cx.aggregate
            .authority
            .slice_credential(&cx.peer, &slice.urn)?,
    )
}

async fn bind_to_slice(cx: &Context<'_>) -> ApiResult {
    let new_member = name(cx)?.text()?;
    let (caller, slice) = (
        caller(cx)?,
        cx.aggregate
            .authority
            .registration_from_credential(&cx.presented()?)?,
    );
    let new_member = cx
        .aggregate
        .authority
        .user(&caller, &new_member)?
        .urn
        .clone();
    cx.aggregate
        .authority
        .change_members(&caller, &slice.urn, &[new_member], &[])
        .await?;
    success(0)
}

async fn remove(cx: &Context<'_>) -> ApiResult {
    cx.aggregate
        .authority
        .unregister(&caller(cx)?, &named_slice(cx)?)
        .await?;
    success(0)
}

async fn shutdown(cx: &Context<'_>) -> ApiResult {
    let presented = cx.presented()?;
    let slice = cx
        .aggregate
        .authority
        .registration_from_credential(&presented)?;
    cx.aggregate
        .slices
        .shut_down(&presented, &slice.urn, false, Effect::Real)
        .await?;
    success(0)
}

pub(super) fn caller(cx: &Context<'_>) -> Result<Principal, Failure> {
    let presented = cx.presented().map_err(|error| match error {
        ArgError::Missing(_) => ArgError::Missing("credential"),
        other => other,
    })?;
    Ok(cx
        .aggregate
        .authority
        .principal_from_credential(&presented)?)
}

fn name<'a>(cx: &Context<'a>) -> Result<Arg<'a>, ArgError> {
    cx.args
        .get("urn")
        .or(cx.args.get("hrn"))
        .ok_or(ArgError::Missing("urn` or `hrn"))
}

fn named_slice(cx: &Context<'_>) -> Result<Urn, Failure> {
    Ok(cx.aggregate.authority.slice_urn(name(cx)?.text()?.trim())?)
}
