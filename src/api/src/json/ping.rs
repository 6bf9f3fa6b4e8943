//! `/ping`, which PAPI and VOLAPI both define. The reply has the members of both.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde_json::{Value, json};
use tessera_aggregate::Aggregate;

pub(crate) async fn ping(State(aggregate): State<Arc<Aggregate>>) -> Json<Value> {
    let pid = std::process::id();
    Json(match aggregate.site.check_store().await {
        Ok(()) => json!({"pid": pid, "backend": "up", "status": "OK", "healthy": true}),
        Err(error) => json!({
            "pid": pid,
            "backend": "down",
            "backend_error": error.to_string(),
            "status": "the store cannot be written",
            "healthy": false,
        }),
    })
}
