//! Request bodies. They are parsed as JSON whatever `Content-Type` says, because `curl -d`,
//! vmfloaty and beaker all label theirs as forms.

use axum::body::to_bytes;
use axum::extract::{FromRequest, Request};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// A parsed value can take a hundred times the memory of its text, so a size limit is not enough.
const MAX_VALUES: usize = 100_000;

/// Extracts a body without parsing it, so that a handler chooses which error is reported first.
pub(crate) struct Body(pub Bytes);

#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the body is not UTF-8: send JSON in UTF-8")]
    Encoding,
    #[error("the body is not the JSON that this call takes: {0}")]
    Json(#[from] serde_json::Error),
}

impl Body {
    /// An empty body counts as `{}`. A byte-order mark is honoured, as PowerShell writes one.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, BodyError> {
        let (text, _, had_errors) = encoding_rs::UTF_8.decode(&self.0);
        if had_errors {
            return Err(BodyError::Encoding);
        }
        let text = if text.trim().is_empty() { "{}" } else { &text };
        Ok(parse(text)?)
    }
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    if text.len() > MAX_VALUES && count_values(text) > MAX_VALUES {
        let problem = format!("it has over {MAX_VALUES} values, so send less at once");
        return Err(serde::de::Error::custom(problem));
    }
    serde_json::from_str(text)
}

/// Estimates the number of values. Each one but the first follows a comma or an opening bracket.
fn count_values(text: &str) -> usize {
    let (mut bytes, mut is_quoted, mut count) = (text.bytes(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_quoted = !is_quoted,
            b',' | b'[' | b'{' if !is_quoted => count += 1,
            _ => {}
        }
    }
    count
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

/// Converts a string, number or boolean to text. A string gets no quotes.
pub(crate) fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}
