//! Enrolled users.

use axum::Json;
use axum::extract::{Path, State};

use super::{Answer, App, Body, Caller, wire};
use crate::aggregate::{Enrolment, Error, Invalid, NewUser, Result};
use crate::model::account::SshKey;
use crate::model::user::User;
use crate::trust::Chain;

pub(super) async fn list(State(aggregate): App, Caller(caller): Caller) -> Answer<Vec<wire::User>> {
    let users = aggregate.users(&caller.admin()?)?;
    Ok(Json(
        users
            .iter()
            .map(|user| describe(user))
            .collect::<Result<_>>()?,
    ))
}

pub(super) async fn add(
    State(aggregate): App,
    Caller(caller): Caller,
    body: Body<wire::NewUser>,
) -> Answer<wire::Enrolment> {
    let by = caller.admin()?;
    let Json(wire::NewUser {
        name,
        admin,
        groups,
        keys,
    }) = body?;
    enrolment(
        aggregate
            .add_user(
                &by,
                NewUser {
                    name,
                    admin,
                    groups,
                    keys: parse_keys(&keys)?,
                },
            )
            .await?,
    )
}

pub(super) async fn renew(
    State(aggregate): App,
    Caller(caller): Caller,
    Path(name): Path<String>,
    body: Body<wire::Renewal>,
) -> Answer<wire::Enrolment> {
    let by = caller.admin()?;
    let keys = parse_keys(&body?.keys)?;
    enrolment(aggregate.renew_user(&by, &name, keys).await?)
}

pub(super) async fn revoke(
    State(aggregate): App,
    Caller(caller): Caller,
    Path(name): Path<String>,
) -> Answer<wire::User> {
    let user = aggregate.revoke_user(&caller.admin()?, &name).await?;
    Ok(Json(describe(&user)?))
}

fn parse_keys(keys: &[String]) -> Result<Vec<SshKey>> {
    keys.iter()
        .map(|key| Ok(key.parse().map_err(Invalid::Account)?))
        .collect()
}

fn enrolment(
    Enrolment {
        user,
        identity,
        password,
    }: Enrolment,
) -> Answer<wire::Enrolment> {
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
