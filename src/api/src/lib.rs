//! The network APIs, a folder each. They decode, call the aggregate, and encode.
//!
//! None imports another. What they share is beside them: [`xmlrpc`], [`json`] and [`caller`].

mod caller;
mod console;
mod federation;
mod geni;
mod json;
mod nodes;
mod observe;
mod oneflow;
mod papi;
mod protogeni;
mod tessera;
mod vmpooler;
mod volapi;
pub mod xmlrpc;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{Extensions, StatusCode, Uri};
use axum::middleware::map_request_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tessera_aggregate::handles::Aggregate;
use tower_service::Service;

pub use self::console::Loopback;
use self::observe::Observer;
pub use self::tessera::wire;

pub const CM_PATH: &str = "/protogeni/xmlrpc/cm";
pub const SA_PATH: &str = "/protogeni/xmlrpc/sa";
pub const CH_PATH: &str = "/protogeni/xmlrpc/ch";
pub const AM_PATH: &str = "/protogeni/xmlrpc/am";
pub const FEDERATION_PATH: &str = "/federation/2";

/// Where a request came from. The server puts one in every request's extensions.
#[derive(Clone)]
pub enum Origin {
    /// `certificates` is the client's chain as DER, which nobody has judged yet.
    Network {
        address: SocketAddr,
        certificates: Arc<[Vec<u8>]>,
    },
    /// The control socket, or a command that opened the data folder itself.
    Operator,
}

type Routes = Router<Arc<Aggregate>>;

/// Every API, behind one door.
#[derive(Clone)]
pub struct Apis {
    router: Router,
    /// What routes may ask of a running server, beside the aggregate.
    parts: Extensions,
}

impl Apis {
    pub fn new(aggregate: Arc<tessera_aggregate::Privileged>) -> Self {
        // SHIM
        let (operator, aggregate) = (aggregate.operator(), aggregate.handles());
        let health = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/ping", get(json::ping));
        let apis = [
            ("protogeni", protogeni::routes()),
            ("geni", geni::routes()),
            ("console", console::routes()),
            ("federation", federation::routes()),
            ("oneflow", oneflow::routes()),
            ("papi", papi::routes()),
            ("tessera", tessera::routes()),
            ("vmpooler", vmpooler::routes()),
            ("volapi", volapi::routes()),
            (observe::NO_API, health),
        ];
        let router = apis.into_iter().fold(Router::new(), |all, (api, routes)| {
            all.merge(routes.route_layer(map_request_with_state(api, enter)))
        });
        let router = router.fallback(unknown_path).with_state(aggregate);
        // A router has no other way to list itself. The test of permissions holds its table to this.
        tracing::trace!(?router, "routes");
        Self {
            router,
            parts: Extensions::new(),
        }
        .with(operator)
    }

    /// Puts `part` in the extensions of every request.
    pub fn with(mut self, part: impl Clone + Send + Sync + 'static) -> Self {
        self.parts.insert(part);
        self
    }

    /// What all requests go through is here and not in layers, of which each route gets a copy.
    pub async fn answer(&self, mut head: Parts, body: Body) -> Response {
        oneflow::tidy_path(&mut head.uri);
        head.extensions.extend(self.parts.clone());
        let observer = Observer::of(&head);
        let routed = async {
            let request = Request::from_parts(head, body);
            let Ok(response) = self.router.clone().call(request).await;
            response
        };
        observer.watch(routed).await
    }
}

/// Answers a request that the server refuses before it is routed.
pub async fn turn_away(head: &Parts, refusal: Response) -> Response {
    Observer::of(head).watch(async { refusal }).await
}

/// Comes between routing and every handler.
async fn enter(
    State(api): State<&'static str>,
    request: Request,
) -> Result<Request, json::Problem> {
    observe::note_route(api, &request);
    json::require_same_origin(&request).map(|()| request)
}

async fn unknown_path(uri: Uri) -> Response {
    if uri.path().starts_with("/protogeni/xmlrpc") {
        let text =
            format!("there is no such service: use {CM_PATH}, {AM_PATH}, {SA_PATH} or {CH_PATH}");
        xmlrpc::Fault::Refused(text).into_response()
    } else if uri.path().starts_with("/tessera/") {
        json::Problem(StatusCode::NOT_FOUND, "there is no such route".to_owned()).into_response()
    } else {
        (StatusCode::NOT_FOUND, "there is no such route\n").into_response()
    }
}
