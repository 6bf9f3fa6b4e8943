//! Fuzzes the parser that `TESSERA_FUZZ` names. `tests/run soak fuzz` builds and drives it.
//!
//! The API crate keeps its parsers private, and is slow to build with optimisation, so this crate
//! compiles them from their own source files. A target panics on a finding.

#![cfg_attr(feature = "engine", no_main)]
#![expect(dead_code, reason = "only the parsers are called")]

mod credentials;
mod queries;
mod rspecs;
mod words;

#[path = "../../../src/api/src/papi/ldap.rs"]
mod ldap;
#[path = "../../../src/api/src/volapi/predicate.rs"]
mod predicate;
#[path = "../../../src/api/src/oneflow/text.rs"]
mod text;
#[path = "../../../src/api/src/volapi/values.rs"]
mod values;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&str)> =
    LazyLock::new(
        || match std::env::var("TESSERA_FUZZ").unwrap_or_default().as_str() {
            "rspec" => rspecs::request,
            "credential" => credentials::credential,
            "urn" => words::urn,
            "date" => words::date,
            "ldap" => queries::filter,
            "predicate" => queries::predicate,
            "expression" => queries::expression,
            "template" => words::template,
            other => panic!("TESSERA_FUZZ names no target: {other:?}"),
        },
    );

#[cfg(feature = "engine")]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

#[cfg(not(feature = "engine"))]
fn main() -> std::io::Result<()> {
    for path in std::env::args().skip(1) {
        println!("{path}");
        check(&std::fs::read(path)?);
    }
    Ok(())
}

/// Bytes become text as an RSpec file's do, which also fuzzes the choice of encoding.
fn check(bytes: &[u8]) {
    if let Ok(text) = tessera_rspec::decode(bytes) {
        TARGET(&text);
    }
}
