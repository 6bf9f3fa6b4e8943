//! Records the method and result of an XML-RPC call for logs and metrics. The HTTP status is always
//! 200, so the result is read from the reply.

use dxr::Value;
use tessera_support::telemetry::call;

const MAX_LOGGED_REASON: usize = 500;

/// Records the requested method. It is untrusted text until [`note_dispatched`] confirms it.
pub(super) fn note_method(name: &str) {
    call::record(|call| (call.method, call.is_known) = (format!("{name:.64}"), false));
}

/// Records whether the method exists, and passes on the dispatcher's result. A dispatcher returns
/// `None` for an unknown method.
pub(crate) fn note_dispatched<T>(result: Option<T>) -> Option<T> {
    call::record(|call| call.is_known = result.is_some());
    result
}

/// Records a reply's result. Every API replies with a struct that has `code` and `output`, and in
/// the GENI API `code` is itself a struct.
pub(super) fn note_reply(reply: &mut Value) {
    let Value::Struct(members) = reply else {
        return;
    };
    let code = match members.get("code") {
        Some(Value::Struct(codes)) => codes.get("geni_code"),
        code => code,
    };
    match (code.cloned(), members.get_mut("output")) {
        (Some(Value::Integer(0)), _) => {
            call::record(|call| call.verdict = Some((0, String::new())))
        }
        (Some(Value::Integer(code)), Some(Value::String(output))) => note_failure(code, output),
        _ => {}
    }
}

/// Records a failure, and appends the request id to `text`, which is all that most clients show.
pub(super) fn note_failure(code: i32, text: &mut String) {
    call::record(|call| {
        call.verdict = Some((code, text.chars().take(MAX_LOGGED_REASON).collect()));
        text.extend(call.id.map(|id| format!(" (request {id})")));
    });
}
