//! ProtoGENI: the Component Manager API v2, and the built-in Slice Authority and Clearinghouse.
//!
//! The three share a wire form. Arguments are one struct of named members, and every reply,
//! failures included, is a struct of `code`, `value` and `output`.

mod ch;
mod cm;
mod codes;
mod keys;
mod sa;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::{MethodRouter, post};
use serde_json::Value as Json;
use tessera_aggregate::Aggregate;
use tessera_aggregate::access::CallerCredentials;
use tessera_support::telemetry;
use tessera_trust::Peer;

use self::codes::Failure;
use super::xmlrpc::{self, Arg, ArgError, Call, Fault, Members, Reply, Value};
use super::{CH_PATH, CM_PATH, Routes, SA_PATH};

pub(super) fn routes() -> Routes {
    Router::new()
        .route(CM_PATH, serve(Endpoint::ComponentManager))
        .route(&format!("{CM_PATH}/2.0"), serve(Endpoint::ComponentManager))
        .route(SA_PATH, serve(Endpoint::SliceAuthority))
        .route(
            "/protogeni/xmlrpc/project/{project}/sa",
            serve(Endpoint::SliceAuthority),
        )
        .route(CH_PATH, serve(Endpoint::Clearinghouse))
}

#[derive(Clone, Copy)]
enum Endpoint {
    ComponentManager,
    SliceAuthority,
    Clearinghouse,
}

/// One call from a trusted peer.
struct Context<'a> {
    aggregate: &'a Aggregate,
    peer: Peer,
    args: Members<'a>,
}

struct Success {
    value: Value,
    output: String,
}

type ApiResult = Result<Success, Failure>;

impl Endpoint {
    /// Returns the label in logs and metrics. Each endpoint has its own, as their method names
    /// overlap.
    fn name(self) -> &'static str {
        match self {
            Self::ComponentManager => "protogeni-cm",
            Self::SliceAuthority => "protogeni-sa",
            Self::Clearinghouse => "protogeni-ch",
        }
    }
}

fn serve(endpoint: Endpoint) -> MethodRouter<Arc<Aggregate>> {
    post(
        move |State(aggregate): State<Arc<Aggregate>>, call: Call| async move {
            telemetry::call::record(|call| call.api = endpoint.name());
            let Call {
                peer,
                method,
                params,
            } = call;
            let peer = peer.map_err(|refusal| Fault::Refused(refusal.to_string()))?;
            let result = match Members::of(Arg::at(&params, 0, "the call's one parameter")) {
                Err(error) => Some(Err(error.into())),
                Ok(args) => {
                    let context = Context {
                        aggregate: &aggregate,
                        peer,
                        args,
                    };
                    xmlrpc::note_dispatched(match endpoint {
                        Endpoint::ComponentManager => cm::call(&context, &method).await,
                        Endpoint::SliceAuthority => sa::call(&context, &method).await,
                        Endpoint::Clearinghouse => ch::call(&context, &method),
                    })
                }
            };
            result.map(envelope).ok_or(Fault::UnknownMethod(method))
        },
    )
}

fn envelope(result: ApiResult) -> Reply {
    // A failure's value must be 0, because the stock scripts treat any other value as the code.
    let (code, value, output) = match result {
        Ok(Success { value, output }) => (0, value, output),
        Err(Failure { code, output }) => (code as i32, Value::Integer(0), output),
    };
    Reply(Value::Struct(BTreeMap::from([
        ("code".to_owned(), Value::Integer(code)),
        ("value".to_owned(), value),
        (
            "output".to_owned(),
            Value::String(xmlrpc::escape_text(output)),
        ),
    ])))
}

impl Context<'_> {
    /// Reads the caller's credentials, under either name and as one string or a list.
    fn presented(&self) -> Result<CallerCredentials, ArgError> {
        let given = self.args.get("credentials").or(self.args.get("credential"));
        let given = given.ok_or(ArgError::Missing("credentials"))?;
        let text = |arg: Arg<'_>| arg.text().map(|text| text.into_owned());
        let credentials = match self.args.get("credentials") {
            None if matches!(given.value(), Value::String(_)) => vec![text(given)?],
            _ => given.items()?.map(text).collect::<Result<_, _>>()?,
        };
        Ok(CallerCredentials {
            peer: self.peer.clone(),
            credentials,
            speaking_for: self.args.parse("speaking_for")?,
        })
    }
}

fn success(value: impl Into<Json>) -> ApiResult {
    success_with(value, &[])
}

/// Returns a success whose `output` has a line for each thing that was substituted or ignored.
fn success_with(value: impl Into<Json>, warnings: &[String]) -> ApiResult {
    Ok(Success {
        value: xmlrpc::from_json(value.into()),
        output: warnings.join("\n"),
    })
}
