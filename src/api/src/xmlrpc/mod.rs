//! XML-RPC over HTTP: decoding calls, and encoding replies and faults.
//!
//! `Content-Type` is ignored, because clients send arbitrary values or none.

mod args;
mod code;
pub mod credentials;
mod outcome;

use std::io::Write;
use std::sync::Arc;

use axum::body::to_bytes;
use axum::extract::{FromRequest, Request};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
pub use dxr::Value;
use dxr::{FaultResponse, MethodCall, MethodResponse};
use flate2::Compression;
use flate2::write::ZlibEncoder;
use serde_json::Value as Json;
use tessera_aggregate::Aggregate;
use tessera_trust::Peer;

pub use self::args::{Arg, ArgError, Members};
pub use self::code::Code;
pub(super) use self::outcome::note_dispatched;
use super::caller;

/// A body of at least this size is parsed in `block_in_place`, so that it stalls no other task.
const LARGE_BODY: usize = 64 * 1024;

pub struct Call {
    /// The authenticated caller. Each API reports a failure to authenticate in its own way.
    pub peer: tessera_aggregate::Result<Peer>,
    pub method: String,
    pub params: Vec<Value>,
}

pub struct Reply(pub Value);

/// An XML-RPC fault, for errors that occur before a method runs.
pub enum Fault {
    Unparsable,
    UnknownMethod(String),
    Refused(String),
}

impl FromRequest<Arc<Aggregate>> for Call {
    type Rejection = Fault;

    async fn from_request(request: Request, aggregate: &Arc<Aggregate>) -> Result<Self, Fault> {
        let peer = caller::peer(aggregate, request.extensions().get());
        // The server has already read the body, within its limits.
        let body = to_bytes(request.into_body(), usize::MAX)
            .await
            .map_err(|_| Fault::Unparsable)?;
        let call = match &peer {
            _ if body.len() < LARGE_BODY => parse(&body),
            Ok(_) => tokio::task::block_in_place(|| parse(&body)),
            Err(refusal) => return Err(Fault::Refused(refusal.to_string())),
        };
        let MethodCall { name, params } = call.ok_or(Fault::Unparsable)?;
        outcome::note_method(name.trim());
        Ok(Self {
            peer,
            method: name.trim().to_owned(),
            params,
        })
    }
}

impl IntoResponse for Reply {
    fn into_response(mut self) -> Response {
        outcome::note_reply(&mut self.0);
        respond(MethodResponse { value: self.0 }.to_xml())
    }
}

impl IntoResponse for Fault {
    fn into_response(self) -> Response {
        let (code, mut text) = match self {
            Self::Unparsable => (
                -32700,
                "the request is not an XML-RPC methodCall, or is nested too deeply".to_owned(),
            ),
            Self::UnknownMethod(name) => {
                (-32497, format!("there is no method {name:.64} at this URL"))
            }
            Self::Refused(reason) => (-32500, reason),
        };
        outcome::note_failure(code, &mut text);
        respond(
            FaultResponse {
                fault: dxr::Fault::new(code, escape_text(text)),
            }
            .to_xml(),
        )
    }
}

/// Converts JSON to XML-RPC. Null members are omitted, and text goes through [`escape_text`].
pub fn from_json(json: Json) -> Value {
    match json {
        Json::Null => Value::Integer(0),
        Json::Bool(flag) => Value::Boolean(flag),
        Json::Number(number) => match number.as_i64().and_then(|n| i32::try_from(n).ok()) {
            Some(integer) => Value::Integer(integer),
            None => Value::Double(number.as_f64().unwrap_or_default()),
        },
        Json::String(text) => Value::String(escape_text(text)),
        Json::Array(items) => Value::Array(items.into_iter().map(from_json).collect()),
        Json::Object(members) => {
            let present = members.into_iter().filter(|(_, value)| !value.is_null());
            Value::Struct(
                present
                    .map(|(name, value)| (escape_text(name), from_json(value)))
                    .collect(),
            )
        }
    }
}

/// Escapes everything but printable ASCII and white space as `\u{..}`. XML cannot carry control
/// characters, and Python 2 clients decode non-ASCII text to a type that they then reject.
pub fn escape_text(text: String) -> String {
    let is_plain = |c: char| matches!(c, ' '..='~' | '\n' | '\r' | '\t');
    if text.chars().all(is_plain) {
        return text;
    }
    let mut escaped = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        if is_plain(c) {
            escaped.push(c)
        } else {
            escaped.extend(c.escape_unicode())
        }
    }
    escaped
}

/// Compresses an RSpec with zlib, the only compression in the GENI APIs.
pub fn zlib(text: &str) -> std::io::Result<Vec<u8>> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes())?;
    encoder.finish()
}

/// dxr's errors are discarded, because they quote the whole request, including credentials.
fn parse(body: &[u8]) -> Option<MethodCall<'static>> {
    let read = |text: &str| {
        let MethodCall { name, params } = MethodCall::from_xml(text).ok()?;
        Some(MethodCall {
            name: name.into_owned().into(),
            params,
        })
    };
    std::str::from_utf8(body).ok().and_then(read).or_else(|| {
        // Clients also send other encodings and looser scalars, which dxr rejects.
        let text = tessera_rspec::decode(body).ok()?;
        let text = text.replace("dateTime.iso8601>", "string>");
        read(
            &text
                .replace("<boolean>true<", "<boolean>1<")
                .replace("<boolean>false<", "<boolean>0<"),
        )
    })
}

fn respond(xml: Result<String, dxr::Error>) -> Response {
    match xml {
        Ok(xml) => (
            [(header::CONTENT_TYPE, "text/xml")],
            format!("<?xml version=\"1.0\"?>\n{xml}\n"),
        )
            .into_response(),
        Err(error) => {
            tracing::error!(%error, "cannot write an XML-RPC reply");
            StatusCode::INTERNAL_SERVER_ERROR.into_response()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn call_with(value: &str) -> Vec<u8> {
        format!("<methodCall><methodName>M</methodName><params><param><value>{value}</value></param></params></methodCall>").into()
    }

    #[test]
    fn takes_the_scalars_that_dxr_refuses() {
        let first = |value| parse(&call_with(value)).unwrap().params.remove(0);
        assert_eq!(first("<boolean>true</boolean>"), Value::Boolean(true));
        assert_eq!(
            first("<dateTime.iso8601>2030-01-02T03:04:05Z</dateTime.iso8601>"),
            Value::String("2030-01-02T03:04:05Z".into())
        );
    }

    #[test]
    fn refuses_deep_nesting() {
        let nested = |depth| {
            call_with(
                &("<array><data><value>".repeat(depth) + &"</value></data></array>".repeat(depth)),
            )
        };
        assert!(parse(&nested(8)).is_some());
        assert!(parse(&nested(100_000)).is_none());
    }

    #[test]
    fn replies_are_ascii_that_xml_can_carry() {
        assert_eq!(escape_text("é\u{0}\n<".into()), "\\u{e9}\\u{0}\n<");
    }
}
