//! Enrolled users.

use axum::Json;
use axum::extract::{Path, State};
use tessera_aggregate::{Enrolment, Error, Invalid, NewUser, Result};
use tessera_model::ssh_key::{self, SshKey};
use tessera_model::user::User;
use tessera_trust::{Chain, Identity};

use super::{ApiResult, App, Body, Caller, wire};

pub(super) async fn list(State(aggregate): App, caller: Caller) -> ApiResult<Vec<wire::User>> {
    let users = aggregate.authority.users(&caller.admin()?)?;
    Ok(Json(
        users
            .iter()
            .map(|user| describe(user))
            .collect::<Result<_>>()?,
    ))
}

pub(super) async fn add(
    State(aggregate): App,
    caller: Caller,
    body: Body,
) -> ApiResult<wire::Enrolment> {
    let admin = caller.admin()?;
    let new: wire::NewUser = body.json()?;
    let new = NewUser {
        keys: parse_keys(&new.keys)?,
        name: new.name,
        admin: new.admin,
        groups: new.groups,
    };
    enrolment(aggregate.authority.add_user(&admin, new).await?)
}

pub(super) async fn renew(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> ApiResult<wire::Enrolment> {
    let admin = caller.admin()?;
    let keys = parse_keys(&body.json::<wire::UserRenewal>()?.keys)?;
    enrolment(aggregate.authority.renew_user(&admin, &name, keys).await?)
}

pub(super) async fn revoke(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
) -> ApiResult<wire::User> {
    let user = aggregate
        .authority
        .revoke_user(&caller.admin()?, &name)
        .await?;
    Ok(Json(describe(&user)?))
}

fn parse_keys(keys: &[String]) -> Result<Vec<SshKey>> {
    Ok(ssh_key::read(keys).map_err(Invalid::Key)?)
}

fn enrolment(
    Enrolment {
        user,
        identity,
        password,
    }: Enrolment,
) -> ApiResult<wire::Enrolment> {
    Ok(Json(wire::Enrolment {
        user: describe(&user)?,
        identity: identity.into(),
        password,
    }))
}

fn describe(user: &User) -> Result<wire::User> {
    Ok(wire::User {
        name: user.urn.name().to_owned(),
        urn: user.urn.clone(),
        uuid: user.uuid,
        number: user.number,
        admin: user.admin,
        groups: user.groups.iter().map(|group| group.name.clone()).collect(),
        certificate_expires: Chain::parse(&user.certificate)
            .map_err(Error::internal)?
            .leaf()
            .not_after(),
        revoked: user.revoked,
    })
}

impl From<Identity> for wire::Identity {
    fn from(identity: Identity) -> Self {
        Self {
            certificate: identity.chain.to_pem(),
            key: identity.key_pem,
        }
    }
}
