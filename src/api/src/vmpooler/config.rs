//! Reading the pools' configuration, and administrators' changes to it.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Map, Value, json};
use tessera_aggregate::pools::{Pool, PoolInput};
use tessera_aggregate::{Error, Invalid, Missing};

use super::{ApiResult, App, Caller, PathParams, Problem, ReadAccess, ok, report, whole_number};
use crate::json::Body;

pub(super) async fn show(State(aggregate): App, ReadAccess(reader): ReadAccess) -> ApiResult {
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
                "template_ready": status.error.is_none(),
            })
        });
    report(json!({"pool_configuration": pools.collect::<Value>(), "status": {"ok": true}}))
}

pub(super) async fn set_sizes(State(aggregate): App, caller: Caller, body: Body) -> ApiResult {
    const ERROR_KEY: &str = "not_configured";
    let admin = caller.admin()?;
    let sizes = read(
        &body,
        whole_number,
        ERROR_KEY,
        "a size must be a whole number, 0 or more",
    )?;
    let pools = aggregate
        .pools
        .set_pool_sizes(&admin, sizes)
        .await
        .map_err(with_pool_names(ERROR_KEY))?;
    ok(changed(&pools), json!({}))
}

pub(super) async fn set_templates(State(aggregate): App, caller: Caller, body: Body) -> ApiResult {
    const ERROR_KEY: &str = "bad_templates";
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
        ERROR_KEY,
        "a template must be an image's name, or FOLDER/NAME",
    )?;
    let pools = aggregate
        .pools
        .set_pool_templates(&admin, templates)
        .await
        .map_err(with_pool_names(ERROR_KEY))?;
    ok(changed(&pools), json!({}))
}

pub(super) async fn reset_size(
    State(aggregate): App,
    caller: Caller,
    PathParams(pool): PathParams<String>,
) -> ApiResult {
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
    PathParams(pool): PathParams<String>,
) -> ApiResult {
    let admin = caller.admin()?;
    let pools = aggregate
        .pools
        .set_pool_templates(&admin, BTreeMap::from([(pool, None)]))
        .await?;
    reset(&pools, "template", |pool| {
        aggregate.pools.template_of(pool).into()
    })
}

pub(super) async fn reset_pools(State(aggregate): App, caller: Caller, body: Body) -> ApiResult {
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
        .map_err(with_pool_names("bad_pools"))?;
    ok(StatusCode::CREATED, json!({}))
}

fn read<T>(
    body: &Body,
    parse: impl Fn(&Value) -> Option<T>,
    error_key: &str,
    rule: &str,
) -> Result<BTreeMap<String, Option<T>>, Problem> {
    let values: BTreeMap<_, _> = body
        .json::<Map<_, _>>()?
        .into_iter()
        .map(|(pool, value)| (pool, parse(&value)))
        .collect();
    let invalid: Vec<&str> = values
        .iter()
        .filter(|(_, value)| value.is_none())
        .map(|(pool, _)| pool.as_str())
        .collect();
    if !invalid.is_empty() {
        return Err(Problem::bad_request(rule).with(error_key, invalid));
    }
    Ok(values)
}

/// Makes an error mapper that lists the offending pools under the route's `error_key`.
fn with_pool_names(error_key: &str) -> impl Fn(Error) -> Problem {
    move |error| match &error {
        Error::Missing(Missing::Pools(names)) => {
            Problem::bad_request(&error).with(error_key, names.clone())
        }
        Error::Invalid(Invalid::Pool(PoolInput::Recipe { pool, .. })) => {
            Problem::bad_request(&error).with(error_key, [pool.as_str()])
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

fn reset(pools: &[(Pool, Pool)], what: &str, show: impl Fn(&Pool) -> Value) -> ApiResult {
    let members = pools.iter().flat_map(|(before, after)| {
        [
            (format!("{what}_before_reset"), show(before)),
            (format!("{what}_before_overrides"), show(after)),
        ]
    });
    ok(changed(pools), members.collect())
}
