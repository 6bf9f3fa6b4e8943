//! How an XML-RPC call ended. HTTP says 200 either way, so that is read from the reply itself.

use dxr::Value;
use tessera_support::telemetry::call;

const MAX_LOGGED_REASON: usize = 500;

/// Notes the method that a caller names, which is only their text until it is [`recognised`].
pub(super) fn note_method(name: &str) {
    call::note(|call| (call.method, call.is_known) = (format!("{name:.64}"), false));
}

/// Passes on a dispatcher's answer, which it has only for a method that exists.
pub(crate) fn recognised<T>(answer: Option<T>) -> Option<T> {
    call::note(|call| call.is_known = answer.is_some());
    answer
}

/// Every API here replies with a struct of `code` and `output`. GENI's `code` is a struct again.
pub(super) fn note_reply(reply: &mut Value) {
    let Value::Struct(members) = reply else {
        return;
    };
    let code = match members.get("code") {
        Some(Value::Struct(codes)) => codes.get("geni_code"),
        code => code,
    };
    match (code.cloned(), members.get_mut("output")) {
        (Some(Value::Integer(0)), _) => call::note(|call| call.verdict = Some((0, String::new()))),
        (Some(Value::Integer(code)), Some(Value::String(output))) => note_failure(code, output),
        _ => {}
    }
}

/// Also adds the request's id to the text, which is all of a reply that most clients show.
pub(super) fn note_failure(code: i32, text: &mut String) {
    call::note(|call| {
        call.verdict = Some((code, text.chars().take(MAX_LOGGED_REASON).collect()));
        text.extend(call.id.map(|id| format!(" (request {id})")));
    });
}
