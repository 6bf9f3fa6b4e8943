//! The GENI Aggregate Manager API, versions 2 and 3.
//!
//! The versions share their arguments, options, codes and operations. Version 2 is the case in
//! which every call names the whole slice, so each has only a short file of signatures and replies.

mod args;
mod codes;
mod discovery;
mod rspec_versions;
mod slivers;
mod states;
mod v2;
mod v3;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::{MethodRouter, post};
use serde_json::{Value as Json, json};
use tessera_aggregate::{Aggregate, Effect};
use tessera_support::telemetry;

use self::args::Context;
use self::codes::Failure;
use super::xmlrpc::{self, Call, Fault, Reply};
use super::{AM_PATH, Routes};

pub(super) fn routes() -> Routes {
    // A client that is given no path posts to `/` or to `/RPC2`.
    ["/", "/RPC2", AM_PATH, &Api::V2.path()]
        .into_iter()
        .fold(Router::new(), |routes, path| {
            routes.route(path, serve(Api::V2))
        })
        .route(&Api::V3.path(), serve(Api::V3))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Api {
    V2 = 2,
    V3 = 3,
}

struct Success {
    value: Json,
    output: String,
}

type ApiResult = Result<Success, Failure>;

impl Api {
    fn name(self) -> &'static str {
        match self {
            Self::V2 => "geni-v2",
            Self::V3 => "geni-v3",
        }
    }

    fn path(self) -> String {
        format!("{AM_PATH}/{}.0", self as u8)
    }
}

fn serve(api: Api) -> MethodRouter<Arc<Aggregate>> {
    post(
        move |State(aggregate): State<Arc<Aggregate>>, call: Call| async move {
            telemetry::call::record(|call| call.api = api.name());
            let result = match call.peer {
                Ok(peer) => {
                    let cx = Context::new(&aggregate, peer, &call.params);
                    xmlrpc::note_dispatched(dispatch(cx, api, &call.method).await)
                }
                Err(refusal) => Some(Err(refusal.into())),
            };
            let Some(mut reply) = result.map(envelope) else {
                return Err(Fault::UnknownMethod(call.method));
            };
            if call.method == "GetVersion" {
                reply["geni_api"] = json!(api as u8);
            }
            Ok(Reply(xmlrpc::from_json(reply)))
        },
    )
}

async fn dispatch(cx: Context<'_>, api: Api, method: &str) -> Option<ApiResult> {
    Some(match (api, method) {
        (_, "GetVersion") => discovery::get_version(&cx, api),
        (_, "ListResources") => discovery::list_resources(cx, api),
        (_, "Shutdown") => shutdown(cx).await,
        (Api::V2, "CreateSliver") => v2::create_sliver(cx).await,
        (Api::V2, "SliverStatus") => v2::sliver_status(cx),
        (Api::V2, "RenewSliver") => v2::renew_sliver(cx).await,
        (Api::V2, "DeleteSliver") => v2::delete_sliver(cx).await,
        (Api::V3, "Allocate") => v3::allocate(cx).await,
        (Api::V3, "Update") => v3::update(cx).await,
        (Api::V3, "Provision") => v3::provision(cx).await,
        (Api::V3, "Cancel") => v3::cancel(cx).await,
        (Api::V3, "Describe") => v3::describe(cx),
        (Api::V3, "Status") => v3::status(cx),
        (Api::V3, "PerformOperationalAction") => v3::perform(cx).await,
        (Api::V3, "Renew") => v3::renew(cx).await,
        (Api::V3, "Delete") => v3::delete(cx).await,
        _ => return None,
    })
}

async fn shutdown(cx: Context<'_>) -> ApiResult {
    let cx = cx.signature(&["slice_urn", "credentials", "options"])?;
    let (slice, clear) = (cx.arg("slice_urn")?.parse()?, cx.options.flag("clear")?);
    cx.aggregate
        .slices
        .shut_down(&cx.presented()?, &slice, clear, Effect::Real)
        .await?;
    success(true)
}

fn envelope(result: ApiResult) -> Json {
    let (code, value, output) = match result {
        Ok(Success { value, output }) => (0, value, output),
        Err(failure) => (failure.code as i32, failure.hint.into(), failure.output),
    };
    let mut reply = json!({"code": {"geni_code": code, "am_type": "tessera"}, "output": output});
    reply["value"] = value;
    reply
}

fn success(value: impl Into<Json>) -> ApiResult {
    success_with(value, &[])
}

/// Returns a success whose `output` has these lines.
fn success_with(value: impl Into<Json>, lines: &[String]) -> ApiResult {
    Ok(Success {
        value: value.into(),
        output: lines.join("\n"),
    })
}
