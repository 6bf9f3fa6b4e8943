//! From an RSpec to a running slice, and keeping it running, for clients that hold no credential.

use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use tessera_aggregate::{Aggregate, Effect, Error, ReadOptions, Request, Reserved};
use tessera_model::slice::{Action, Selection};
use tessera_rspec as rspec;

use super::{Answer, App, Body, Caller, Problem, Routes, site, slices, wire};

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

#[derive(Serialize)]
struct Built {
    slice: wire::Slice,
    warnings: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Restart {
    /// Without it, the whole slice.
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

async fn preview(State(aggregate): App, caller: Caller, body: Body) -> Answer<Built> {
    let request = request(&aggregate, &body)?;
    Ok(built(
        &aggregate,
        aggregate.dry_run(&caller, request).await?,
    ))
}

async fn start(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> Answer<Built> {
    let (slice, request) = (aggregate.slice_urn(&name)?, request(&aggregate, &body)?);
    let launched = aggregate.launch(&caller, &slice, request).await?;
    Ok(built(&aggregate, launched))
}

async fn renew(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> Answer<()> {
    let (slice, wire::Prolongation { until }) =
        (aggregate.slice_called(&caller, &name)?, body.json()?);
    Ok(Json(aggregate.prolong(&caller, &slice, until).await?))
}

async fn restart(
    State(aggregate): App,
    caller: Caller,
    Path(name): Path<String>,
    body: Body,
) -> Answer<()> {
    let permit = aggregate.permit_called(&caller, &name)?;
    let selection = match body.json::<Restart>()?.node {
        Some(node) => Selection::Only([aggregate.node_called(&permit, &node)?.node].into()),
        None => Selection::All,
    };
    aggregate
        .act(&permit, Action::Restart, &selection, Effect::Real)
        .await?;
    Ok(Json(()))
}

/// Read as `tessera up` reads a file: whatever aggregate it was written for.
fn request(aggregate: &Aggregate, body: &Body) -> Result<Request, Problem> {
    let bytes = site::contents(body)?;
    let text = rspec::decode(&bytes).map_err(Error::from)?;
    let options = ReadOptions {
        adopt: true,
        ..ReadOptions::default()
    };
    Ok(aggregate.read_request(&text, options)?)
}

fn built(aggregate: &Aggregate, reserved: Reserved) -> Json<Built> {
    Json(Built {
        slice: slices::describe(aggregate, reserved.slice),
        warnings: reserved.warnings,
    })
}

/// Of the comment with which each example opens.
fn first_sentence(text: &str) -> String {
    let comment = text.split_once("<!--").unwrap_or_default().1;
    let words = Vec::from_iter(comment.split_whitespace()).join(" ");
    let sentence = words.split_inclusive(". ").next().unwrap_or_default();
    sentence.trim_end().to_owned()
}
