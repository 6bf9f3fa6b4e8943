//! The network APIs, with a folder for each adapter. An adapter decodes a request, calls the
//! aggregate and encodes the reply.
//!
//! No adapter imports another. Shared code is in [`xmlrpc`], [`json`] and [`caller`].

mod caller;
mod console;
mod federation;
mod geni;
mod json;
mod nodes;
mod observe;
mod oneflow;
mod origin;
mod papi;
mod protogeni;
mod tessera;
mod vmpooler;
mod volapi;
pub mod xmlrpc;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{Extensions, StatusCode, Uri};
use axum::middleware::map_request_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tessera_aggregate::Aggregate;
use tower_service::Service;

pub use self::console::LoopbackListener;
pub use self::nodes::Nodes;
use self::observe::Observer;
pub use self::origin::Origin;
pub use self::tessera::wire;

pub const CM_PATH: &str = "/protogeni/xmlrpc/cm";
pub const SA_PATH: &str = "/protogeni/xmlrpc/sa";
pub const CH_PATH: &str = "/protogeni/xmlrpc/ch";
pub const AM_PATH: &str = "/protogeni/xmlrpc/am";
pub const FEDERATION_PATH: &str = "/federation/2";

type Routes = Router<Arc<Aggregate>>;

/// The request handler for all the APIs.
#[derive(Clone)]
pub struct Apis {
    router: Router,
    /// Values that are added to every request, through which handlers reach the running server.
    extensions: Extensions,
}

impl Apis {
    pub fn new(aggregate: Arc<Aggregate>) -> Self {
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
            all.merge(routes.route_layer(map_request_with_state(api, before_handler)))
        });
        let router = router.fallback(unknown_path).with_state(aggregate);
        // Debug output is the only way to list a router's routes. The permissions test compares its
        // table with this line.
        tracing::trace!(?router, "routes");
        Self {
            router,
            extensions: Extensions::new(),
        }
    }

    /// Puts `part` in the extensions of every request.
    pub fn with_extension(mut self, part: impl Clone + Send + Sync + 'static) -> Self {
        self.extensions.insert(part);
        self
    }

    /// Handles a request. The steps common to all requests are here and not in layers, because axum
    /// copies a layer for each route.
    pub async fn handle(&self, mut head: Parts, body: Body) -> Response {
        oneflow::normalise_path(&mut head.uri);
        head.extensions.extend(self.extensions.clone());
        let observer = Observer::of(&head);
        let routed = async {
            let request = Request::from_parts(head, body);
            let Ok(response) = self.router.clone().call(request).await;
            response
        };
        observer.observe(routed).await
    }
}

/// Logs and counts a request that the server refuses before routing, and returns the refusal.
pub async fn reject(head: &Parts, refusal: Response) -> Response {
    Observer::of(head).observe(async { refusal }).await
}

/// Runs after routing and before every handler.
async fn before_handler(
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
