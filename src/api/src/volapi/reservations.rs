//! Volume reservations.

use axum::Json;
use axum::extract::Path;
use axum::http::{StatusCode, Uri};
use serde_json::{Value, json};
use tessera_model::volume::{Claim, Reservation};

use super::params::Params;
use super::{ApiResult, App, Caller, timestamp, values};
use crate::json::Body;

pub(super) async fn create(
    app: App,
    caller: Caller,
    body: Body,
) -> ApiResult<(StatusCode, Json<Value>)> {
    let mut params = Params::of_body(&body)?;
    let claim = Claim {
        owner: params.owner(&caller),
        name: params.required("volume_name", values::name),
        machine: params.required("vm_uuid", values::uuid),
    };
    let job = params.required("job_uuid", values::uuid);
    params.finish()?;
    let reservation = app.volumes.reserve(&caller, claim, job).await?;
    Ok((StatusCode::CREATED, Json(describe(&reservation))))
}

pub(super) async fn list(app: App, caller: Caller, uri: Uri) -> ApiResult<Json<Value>> {
    let mut params = Params::of_query(&uri);
    let name = params.optional("volume_name", values::name);
    let [owner, machine, job] =
        ["owner_uuid", "vm_uuid", "job_uuid"].map(|name| params.optional(name, values::uuid));
    params.finish()?;
    let mut found = app.volumes.reservations(&caller, owner)?;
    found.retain(|it| {
        name.as_ref().is_none_or(|name| it.claim.name == *name)
            && machine.is_none_or(|machine| it.claim.machine == machine)
            && job.is_none_or(|job| it.job == job)
    });
    Ok(Json(found.iter().map(|it| describe(it)).collect()))
}

pub(super) async fn delete(
    app: App,
    caller: Caller,
    id: Path<String>,
    uri: Uri,
) -> ApiResult<StatusCode> {
    let mut params = Params::of_query(&uri);
    let (uuid, owner) = (params.path_uuid(&id), params.owner(&caller));
    params.finish()?;
    app.volumes.release(&caller, owner, uuid).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn describe(reservation: &Reservation) -> Value {
    json!({
        "uuid": reservation.uuid,
        "volume_name": reservation.claim.name,
        "owner_uuid": reservation.claim.owner,
        "vm_uuid": reservation.claim.machine,
        "job_uuid": reservation.job,
        "create_timestamp": timestamp(reservation.created),
    })
}
