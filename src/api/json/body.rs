//! Request bodies. They are JSON whatever `Content-Type` says: `curl -d`, vmfloaty and beaker all
//! label theirs as forms.

use axum::body::to_bytes;
use axum::extract::{FromRequest, Request};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Extracts a body without judging it, so that a handler chooses which refusal comes first.
pub(in crate::api) struct Body(pub Bytes);

#[derive(Debug, thiserror::Error)]
pub(in crate::api) enum BodyError {
    #[error("the body is not UTF-8: send JSON in UTF-8")]
    Encoding,
    #[error("the body is not the JSON that this call takes: {0}")]
    Json(#[from] serde_json::Error),
}

impl Body {
    /// An empty body counts as `{}`. A byte-order mark is honoured, as PowerShell writes one.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, BodyError> {
        let (text, _, damaged) = encoding_rs::UTF_8.decode(&self.0);
        if damaged {
            return Err(BodyError::Encoding);
        }
        let text = if text.trim().is_empty() { "{}" } else { &text };
        Ok(serde_json::from_str(text)?)
    }
}

impl<S: Sync> FromRequest<S> for Body {
    type Rejection = axum::http::StatusCode;

    /// The listener has read the whole body already, within `server.max_body_mib`.
    async fn from_request(request: Request, _: &S) -> Result<Self, Self::Rejection> {
        let bytes = to_bytes(request.into_body(), usize::MAX).await;
        bytes
            .map(Self)
            .map_err(|_| axum::http::StatusCode::BAD_REQUEST)
    }
}

/// A string as it is, and a number or a boolean as JSON writes it.
pub(in crate::api) fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}
