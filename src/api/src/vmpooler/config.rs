//! Reading the pools' configuration, and administrators' changes to it.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Map, Value, json};
use tessera_aggregate::pools::{Pool, PoolInput};
use tessera_aggregate::{Error, Invalid, Missing};

use super::{Answer, App, Caller, Reading, Refusal, Segments, bare, ok, whole};
use crate::json::Body;

pub(super) async fn show(State(aggregate): App, Reading(reader): Reading) -> Answer {
    let pools = aggregate
        .pools
        .pool_statuses(&reader)?
        .into_iter()
        .map(|status| {
            let pool = status.pool;
            json!({
                "template": aggregate.pools.template_of(&pool),
                "name": pool.name,
                "size": pool.size,
                "package": pool.recipe.package,
                "alias": pool.aliases,
                "lifetime": pool.lifetime_hours,
                "max_lifetime": pool.max_lifetime_hours,
                "provider": "tessera",
                "template_ready": status.trouble.is_none(),
            })
        });
    bare(json!({"pool_configuration": pools.collect::<Value>(), "status": {"ok": true}}))
}

pub(super) async fn set_sizes(State(aggregate): App, caller: Caller, body: Body) -> Answer {
    const CULPRITS: &str = "not_configured";
    let admin = caller.admin()?;
    let sizes = read(
        &body,
        whole,
        CULPRITS,
        "a size must be a whole number, 0 or more",
    )?;
    let pools = aggregate
        .pools
        .set_pool_sizes(&admin, sizes)
        .await
        .map_err(naming(CULPRITS))?;
    ok(changed(&pools), json!({}))
}

pub(super) async fn set_templates(State(aggregate): App, caller: Caller, body: Body) -> Answer {
    const CULPRITS: &str = "bad_templates";
    let admin = caller.admin()?;
    let template = |value: &Value| {
        value
            .as_str()
            .filter(|text| text.split('/').all(|part| !part.is_empty()))
            .map(str::to_owned)
    };
    let templates = read(
        &body,
        template,
        CULPRITS,
        "a template must be an image's name, or FOLDER/NAME",
    )?;
    let pools = aggregate
        .pools
        .set_pool_templates(&admin, templates)
        .await
        .map_err(naming(CULPRITS))?;
    ok(changed(&pools), json!({}))
}

pub(super) async fn reset_size(
    State(aggregate): App,
    caller: Caller,
    Segments(pool): Segments<String>,
) -> Answer {
    let admin = caller.admin()?;
    let pools = aggregate
        .pools
        .set_pool_sizes(&admin, BTreeMap::from([(pool, None)]))
        .await?;
    reset(&pools, "pool_size", |pool| pool.size.into())
}

pub(super) async fn reset_template(
    State(aggregate): App,
    caller: Caller,
    Segments(pool): Segments<String>,
) -> Answer {
    let admin = caller.admin()?;
    let pools = aggregate
        .pools
        .set_pool_templates(&admin, BTreeMap::from([(pool, None)]))
        .await?;
    reset(&pools, "template", |pool| {
        aggregate.pools.template_of(pool).into()
    })
}

pub(super) async fn reset_pools(State(aggregate): App, caller: Caller, body: Body) -> Answer {
    let admin = caller.admin()?;
    let names = body
        .json::<Map<String, Value>>()?
        .into_iter()
        .map(|(name, _)| name)
        .collect();
    aggregate
        .pools
        .reset_pools(&admin, names)
        .await
        .map_err(naming("bad_pools"))?;
    ok(StatusCode::CREATED, json!({}))
}

fn read<T>(
    body: &Body,
    parse: impl Fn(&Value) -> Option<T>,
    culprits: &str,
    rule: &str,
) -> Result<BTreeMap<String, Option<T>>, Refusal> {
    let values: BTreeMap<_, _> = body
        .json::<Map<_, _>>()?
        .into_iter()
        .map(|(pool, value)| (pool, parse(&value)))
        .collect();
    let bad: Vec<&str> = values
        .iter()
        .filter(|(_, value)| value.is_none())
        .map(|(pool, _)| pool.as_str())
        .collect();
    if !bad.is_empty() {
        return Err(Refusal::bad(rule).with(culprits, bad));
    }
    Ok(values)
}

/// Lists the pools that a refusal is about under the key that the route has for them.
fn naming(culprits: &str) -> impl Fn(Error) -> Refusal {
    move |error| match &error {
        Error::Missing(Missing::Pools(names)) => Refusal::bad(&error).with(culprits, names.clone()),
        Error::Invalid(Invalid::Pool(PoolInput::Recipe { pool, .. })) => {
            Refusal::bad(&error).with(culprits, [pool.as_str()])
        }
        _ => error.into(),
    }
}

fn changed(pools: &[(Pool, Pool)]) -> StatusCode {
    let differs =
        |(before, after): &(Pool, Pool)| before.size != after.size || before.recipe != after.recipe;
    if pools.iter().any(differs) {
        StatusCode::CREATED
    } else {
        StatusCode::OK
    }
}

fn reset(pools: &[(Pool, Pool)], what: &str, show: impl Fn(&Pool) -> Value) -> Answer {
    let members = pools.iter().flat_map(|(before, after)| {
        [
            (format!("{what}_before_reset"), show(before)),
            (format!("{what}_before_overrides"), show(after)),
        ]
    });
    ok(changed(pools), members.collect())
}
