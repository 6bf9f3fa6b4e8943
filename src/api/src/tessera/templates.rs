//! Node templates, which the roles of a service name by number.

use axum::Json;
use axum::extract::{Path, State};
use tessera_aggregate::{Invalid, Result};
use tessera_model::ownership::{HeaderChange, Mode};
use tessera_model::service::{NodeTemplate, TemplateSpec};

use super::{ApiResult, App, Body, Caller, wire};

pub(super) async fn list(
    State(aggregate): App,
    caller: Caller,
) -> ApiResult<Vec<wire::NodeTemplate>> {
    let templates = aggregate.services.documents::<NodeTemplate>(&caller)?;
    Ok(Json(templates.iter().map(|it| describe(it)).collect()))
}

pub(super) async fn show(
    State(aggregate): App,
    caller: Caller,
    Path(id): Path<u64>,
) -> ApiResult<wire::NodeTemplate> {
    Ok(Json(describe(&*aggregate.services.document(&caller, id)?)))
}

pub(super) async fn add(
    State(aggregate): App,
    caller: Caller,
    body: Body,
) -> ApiResult<wire::NodeTemplate> {
    let change: wire::NodeTemplateChange = body.json()?;
    let (name, mode) = (change.name.clone().unwrap_or_default(), mode(&change)?);
    let mut recipe = TemplateSpec::default();
    apply(change, &mut recipe);
    let template = aggregate
        .services
        .add_node_template(&caller, &name, mode, recipe)
        .await?;
    Ok(Json(describe(&template)))
}

pub(super) async fn edit(
    State(aggregate): App,
    caller: Caller,
    Path(id): Path<u64>,
    body: Body,
) -> ApiResult<wire::NodeTemplate> {
    let change: wire::NodeTemplateChange = body.json()?;
    let labels = [
        change.name.clone().map(HeaderChange::Name),
        mode(&change)?.map(HeaderChange::Mode),
    ];
    let labels = labels.into_iter().flatten().collect();
    let edit = |recipe: &mut TemplateSpec| apply(change, recipe);
    Ok(Json(describe(
        &*aggregate
            .services
            .edit_node_template(&caller, id, labels, edit)
            .await?,
    )))
}

pub(super) async fn remove(
    State(aggregate): App,
    caller: Caller,
    Path(id): Path<u64>,
) -> ApiResult<wire::NodeTemplate> {
    Ok(Json(describe(
        &*aggregate.services.delete_node_template(&caller, id).await?,
    )))
}

fn mode(change: &wire::NodeTemplateChange) -> Result<Option<Mode>> {
    let mode = change.mode.as_deref().map(str::parse).transpose();
    Ok(mode.map_err(Invalid::Header)?)
}

fn apply(change: wire::NodeTemplateChange, recipe: &mut TemplateSpec) {
    for (field, given) in [
        (&mut recipe.image, change.image),
        (&mut recipe.package, change.package),
        (&mut recipe.start_script, change.start_script),
    ] {
        *field = given.or(field.take()).filter(|text| !text.is_empty());
    }
    for (name, value) in change.attributes {
        let name = name.to_ascii_uppercase();
        match value {
            Some(value) => recipe.attributes.insert(name, value),
            None => recipe.attributes.remove(&name),
        };
    }
}

fn describe(
    NodeTemplate {
        header,
        spec: recipe,
    }: &NodeTemplate,
) -> wire::NodeTemplate {
    wire::NodeTemplate {
        id: header.id,
        name: header.name.clone(),
        owner: header.owner.name().to_owned(),
        group: header.group.name.clone(),
        mode: header.mode.to_string(),
        image: recipe.image.clone(),
        package: recipe.package.clone(),
        start_script: recipe.start_script.clone(),
        attributes: recipe.attributes.clone(),
    }
}
