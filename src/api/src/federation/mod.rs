//! The built-in authority as the Common Federation API v2: registry, slice authority and member
//! authority at one URL.
//!
//! Every call is a verb on a type of object. Version 1 had a method for each pair, and omni still
//! uses those names by default, so they are translated and served too.

mod codes;
mod members;
mod query;
mod services;
mod slices;
mod slivers;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::post;
use serde_json::{Value as Json, json};
use tessera_aggregate::Aggregate;
use tessera_aggregate::access::{CallerCredentials, Principal};
use tessera_trust::Peer;

use self::codes::Failure;
use super::xmlrpc::{self, Arg, ArgError, Call, Fault, Members, Reply, Value, credentials};
use super::{FEDERATION_PATH, Routes};

/// Version 1's methods, as verb and type.
const V1_METHODS: [(&str, &str, &str); 14] = [
    ("create_slice", "create", "SLICE"),
    ("update_slice", "update", "SLICE"),
    ("lookup_slices", "lookup", "SLICE"),
    ("lookup_slices_for_member", "lookup_for_member", "SLICE"),
    ("lookup_slice_members", "lookup_members", "SLICE"),
    ("modify_slice_membership", "modify_membership", "SLICE"),
    ("lookup_public_member_info", "lookup", "MEMBER"),
    ("lookup_identifying_member_info", "lookup", "MEMBER"),
    ("lookup_private_member_info", "lookup", "MEMBER"),
    ("lookup_keys", "lookup_by_member", "KEY"),
    ("create_sliver_info", "create", "SLIVER_INFO"),
    ("update_sliver_info", "update", "SLIVER_INFO"),
    ("delete_sliver_info", "delete", "SLIVER_INFO"),
    ("lookup_sliver_info", "lookup", "SLIVER_INFO"),
];

/// The verbs, and whether each names one object before its credentials.
const VERBS: [(&str, bool); 7] = [
    ("create", false),
    ("lookup", false),
    ("update", true),
    ("delete", true),
    ("lookup_members", true),
    ("lookup_for_member", true),
    ("modify_membership", true),
];

/// Where Emulab's scripts look for the slice authority, the member authority and the registry.
const EMULAB_PATHS: [&str; 3] = [
    "/protogeni/xmlrpc/geni-sa",
    "/protogeni/xmlrpc/geni-ma",
    "/protogeni/xmlrpc/sr",
];

pub(super) fn routes() -> Routes {
    let paths = EMULAB_PATHS.into_iter().chain([FEDERATION_PATH]);
    paths.fold(Router::new(), |routes, path| {
        routes.route(path, post(serve))
    })
}

/// One call from an enrolled user, or from a tool that speaks for one.
struct Context<'a> {
    aggregate: &'a Aggregate,
    user: Peer,
    caller: Principal,
    subject: Option<Arg<'a>>,
    options: Members<'a>,
}

type ApiResult = Result<Json, Failure>;

async fn serve(State(aggregate): State<Arc<Aggregate>>, call: Call) -> Result<Reply, Fault> {
    let result = match call.peer {
        Ok(peer) => {
            xmlrpc::note_dispatched(dispatch(&aggregate, peer, &call.method, &call.params).await)
        }
        Err(refusal) => Some(Err(refusal.into())),
    };
    let reply = match result.ok_or(Fault::UnknownMethod(call.method))? {
        Ok(value) => json!({"code": 0, "value": value, "output": ""}),
        Err(Failure { code, output }) => {
            json!({"code": code as i32, "value": "", "output": output})
        }
    };
    Ok(Reply(xmlrpc::from_json(reply)))
}

async fn dispatch(
    aggregate: &Aggregate,
    peer: Peer,
    method: &str,
    params: &[Value],
) -> Option<ApiResult> {
    if let Some(result) = services::call(aggregate, method, params) {
        return Some(result);
    }
    if method == "get_credentials" {
        let cx = Context::new(aggregate, peer, params, true);
        return Some(cx.and_then(|cx| get_credentials(&cx)));
    }
    let (verb, kind, params) = match V1_METHODS.iter().find(|(name, ..)| *name == method) {
        Some((_, verb, kind)) => (*verb, *kind, params),
        None => {
            let (verb, _) = VERBS.iter().find(|(verb, _)| *verb == method)?;
            match params {
                [Value::String(kind), rest @ ..] => (*verb, kind.as_str(), rest),
                _ => return Some(Err(ArgError::Missing("type").into())),
            }
        }
    };
    let has_subject = VERBS.contains(&(verb, true));
    Some(match Context::new(aggregate, peer, params, has_subject) {
        Ok(cx) => act(&cx, verb, kind).await,
        Err(failure) => Err(failure),
    })
}

async fn act(cx: &Context<'_>, verb: &str, kind: &str) -> ApiResult {
    match (verb, kind) {
        ("create", "SLICE") => slices::create(cx).await,
        ("update", "SLICE") => slices::update(cx).await,
        ("lookup", "SLICE") => slices::lookup(cx),
        ("lookup_members", "SLICE") => slices::lookup_members(cx),
        ("lookup_for_member", "SLICE") => slices::lookup_for_member(cx),
        ("modify_membership", "SLICE") => slices::modify_membership(cx).await,
        ("lookup", "MEMBER") => members::lookup(cx),
        ("create", "KEY") => members::create_key(cx).await,
        ("delete", "KEY") => members::delete_key(cx).await,
        ("lookup", "KEY") => members::lookup_keys(cx),
        ("lookup_by_member", "KEY") => members::lookup_keys_by_member(cx),
        ("create" | "update" | "delete", "SLIVER_INFO") => slivers::acknowledge(cx),
        ("lookup", "SLIVER_INFO") => slivers::lookup(cx),
        _ => Err(Failure::not_implemented(format!(
            "this authority has no {verb} for {kind:.32}: get_version lists its services"
        ))),
    }
}

/// The URN's type says whether the slice authority or the member authority is meant.
fn get_credentials(cx: &Context<'_>) -> ApiResult {
    let document = cx
        .aggregate
        .authority
        .credential_for(&cx.user, &cx.subject()?.parse()?)?;
    Ok(json!([credentials::labelled(&document)]))
}

impl<'a> Context<'a> {
    /// Reads `[subject,] credentials, options`. The certificate says who is calling, so the
    /// credentials matter only to a tool that speaks for someone.
    fn new(
        aggregate: &'a Aggregate,
        peer: Peer,
        params: &'a [Value],
        has_subject: bool,
    ) -> Result<Self, Failure> {
        let first = usize::from(has_subject);
        let (given, options) = match params {
            // Version 1's look-up of public information takes no credentials.
            [Value::Struct(_)] if !has_subject => (None, 0),
            _ => (Arg::at(params, first, "credentials"), first + 1),
        };
        let options = Members::of(Arg::at(params, options, "options"))?;
        let given = given.map(credentials::read);
        let speaking_for = options.parse("speaking_for")?;
        let user = aggregate.authority.acting_user(&CallerCredentials {
            peer,
            credentials: given.transpose()?.unwrap_or_default().documents,
            speaking_for: speaking_for.or(options.parse("geni_speaking_for")?),
        })?;
        Ok(Self {
            aggregate,
            caller: aggregate.authority.principal(&user)?,
            user,
            subject: Arg::at(params, 0, "urn").filter(|_| has_subject),
            options,
        })
    }

    fn subject(&self) -> Result<Arg<'a>, ArgError> {
        self.subject.ok_or(ArgError::Missing("urn"))
    }

    fn fields(&self) -> Result<Members<'a>, ArgError> {
        self.options.require("fields")?.members()
    }
}
