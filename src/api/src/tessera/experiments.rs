//! Starting, renewing and restarting a slice, for clients that hold no GENI credential.

use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use tessera_aggregate::{Aggregate, ApplyOptions, Effect, Error, Reserved};
use tessera_model::slice::{Action, Selection};
use tessera_rspec as rspec;

use super::{ApiResult, App, Body, Caller, Problem, Routes, render, upload, wire};

pub(super) fn routes() -> Routes {
    Router::new()
        .route("/examples", get(examples))
        .route("/preview", post(preview))
        .route("/slices/{name}/start", post(start))
        .route("/slices/{name}/renew", post(renew))
        .route("/slices/{name}/restart", post(restart))
}

#[derive(Serialize)]
struct Example {
    name: &'static str,
    summary: String,
    base64: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Restart {
    /// The node to restart. If it is absent, the whole slice restarts.
    node: Option<String>,
}

async fn examples(_: Caller) -> Json<Vec<Example>> {
    let describe = |name| {
        let text = rspec::example(name)?;
        Some(Example {
            name,
            summary: first_sentence(text),
            base64: STANDARD.encode(text),
        })
    };
    Json(rspec::example_names().filter_map(describe).collect())
}

async fn preview(State(aggregate): App, caller: Caller, body: Body) -> ApiResult<wire::Started> {
    let (rspec, options) = read_start(&body)?;
    Ok(started(
        &aggregate,
        aggregate.slices.preview(&caller, &rspec, &options).await?,
    ))
}

async fn start(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> ApiResult<wire::Started> {
    let slice = aggregate.authority.slice_urn(&name)?;
    let (rspec, options) = read_start(&body)?;
    Ok(started(
        &aggregate,
        aggregate
            .slices
            .apply(&caller, &slice, &rspec, &options)
            .await?,
    ))
}

async fn renew(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> ApiResult<()> {
    let (slice, wire::SliceRenewal { until }) = (
        aggregate.authority.resolve_slice(&caller, &name)?,
        body.json()?,
    );
    Ok(Json(
        aggregate.slices.renew_lab(&caller, &slice, until).await?,
    ))
}

async fn restart(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> ApiResult<()> {
    let permit = aggregate.authority.permit_by_name(&caller, &name)?;
    let selection = match body.json::<Restart>()?.node {
        Some(node) => {
            Selection::Only([aggregate.slices.node_permit(&permit, &node)?.node().node].into())
        }
        None => Selection::All,
    };
    aggregate
        .slices
        .act(&permit, Action::Restart, &selection, Effect::Real)
        .await?;
    Ok(Json(()))
}

fn read_start(body: &Body) -> Result<(String, ApplyOptions), Problem> {
    let start: wire::Start = body.json()?;
    let rspec = match (start.base64, start.text) {
        (Some(file), None) => rspec::decode(&upload::from_base64(&file)?).map_err(Error::from)?,
        (None, Some(text)) => text,
        _ => {
            return Err(Problem::bad_request(
                "give the RSpec as either `base64` or `text`",
            ));
        }
    };
    let options = ApplyOptions {
        egress: start.egress,
        skip_services: start.no_services,
        rename_if_taken: start.rename_if_taken,
        full_name: start.full_name,
    };
    Ok((rspec, options))
}

fn started(aggregate: &Aggregate, reserved: Reserved) -> Json<wire::Started> {
    Json(wire::Started {
        slice: render::slice(aggregate, reserved.slice),
        warnings: reserved.warnings,
    })
}

/// Returns the first sentence of the XML comment that opens an example.
fn first_sentence(text: &str) -> String {
    let comment = text.split_once("<!--").unwrap_or_default().1;
    let words = Vec::from_iter(comment.split_whitespace()).join(" ");
    let sentence = words.split_inclusive(". ").next().unwrap_or_default();
    sentence.trim_end().to_owned()
}
