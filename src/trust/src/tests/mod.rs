//! Tests of the whole crate, through its public interface.
//!
//! Outside federations' certificates come from a builder of the tests' own, and their credentials
//! are signed by `xmlsec1`, so neither shares code with the signer under test.

mod chains;
mod delegation;
mod documents;
mod folder;
mod grants;
mod handshake;
mod mutation;
mod pki;
mod signing;
mod site;
mod speaks_for;
mod unsigned;
mod vectors;

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use chrono::{SubsecRound, TimeDelta, Utc};
use tessera_model::time::{self, Timestamp};
use tessera_model::urn::Urn;
use uuid::Uuid;

use self::pki::{Holder, Spec};
use self::unsigned::UnsignedCredential;
use super::certificate::Certificate;
use super::handshake::HandshakeError;
use super::refusal::Malformed;
use super::signer::Signer;
use super::*;

/// Asserts that a result is the error that the pattern describes.
macro_rules! assert_refused {
    ($result:expr, $reason:pat $(if $guard:expr)?) => {
        match $result {
            Err($reason) $(if $guard)? => {}
            Err(other) => panic!("expected {}, got {other:?}", stringify!($reason)),
            Ok(_) => panic!("expected {}, but it was accepted", stringify!($reason)),
        }
    };
}
use assert_refused;

/// The local site, `site.example`. Its folder is deleted, so tests of files make their own.
static SITE: LazyLock<Site> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    Site::create(
        &folder.path().join("keys"),
        "site.example",
        "localhost",
        now(),
    )
    .unwrap()
});

static LOCAL_USER: LazyLock<Identity> = LazyLock::new(|| {
    SITE.issue_user("lena", Uuid::new_v4(), None, now())
        .unwrap()
});

static LAB: LazyLock<Lab> = LazyLock::new(Lab::new);

/// An outside federation, `lab.example`.
struct Lab {
    root: Holder,
    sa: Holder,
    mira: Holder,
    noor: Holder,
    tool: Holder,
    slice: Holder,
}

impl Lab {
    fn new() -> Self {
        let root = Spec::ca("lab.example+authority+root", 0).self_signed();
        let sa = Spec::ca("lab.example+authority+sa", 1).under(&root);
        Self {
            mira: Spec::leaf("lab.example+user+mira", 2).under(&sa),
            noor: Spec::leaf("lab.example+user+noor", 3).under(&sa),
            tool: Spec::leaf("lab.example+tool+portal", 4).under(&sa),
            slice: Spec::leaf("lab.example+slice+demo", 4).under(&sa),
            root,
            sa,
        }
    }
}

/// The real time, because `xmlsec1` uses it, but fixed for the whole run.
fn now() -> Timestamp {
    static START: LazyLock<Timestamp> = LazyLock::new(|| Utc::now().trunc_subsecs(0));
    *START
}

fn day(offset: i64) -> Timestamp {
    now() + TimeDelta::days(offset)
}

fn urn(tail: &str) -> Urn {
    format!("urn:publicid:IDN+{tail}").parse().unwrap()
}

/// Trusts these PEM texts as if they were copied into the folder, bypassing the checks of `add`.
fn trusting(pems: &[&str], policy: Policy) -> Roots {
    let folder = tempfile::tempdir().unwrap();
    for (index, pem) in pems.iter().enumerate() {
        std::fs::write(folder.path().join(format!("{index}.pem")), pem).unwrap();
    }
    Roots::load(&SITE, &TrustFolder::new(folder.path()), policy).unwrap()
}

fn roots() -> Roots {
    trusting(&[&LAB.root.pem()], Policy::default())
}

/// `caller` asks to change the slice `demo`.
fn control(caller: &Holder, credentials: &[&str]) -> Result<Grant<Control>, Refusal> {
    ask(&roots(), caller, credentials, None, now())
}

fn ask<P: Need>(
    roots: &Roots,
    caller: &Holder,
    credentials: &[&str],
    speaking_for: Option<&Urn>,
    at: Timestamp,
) -> Result<Grant<P>, Refusal> {
    let peer = roots.authenticate(&caller.chain(), now()).unwrap();
    let credentials: Vec<_> = credentials.iter().map(|text| text.to_string()).collect();
    let target = [urn("lab.example+slice+demo")];
    roots.authorize(
        &peer,
        &credentials,
        speaking_for,
        Target::OneOf(&target),
        at,
    )
}

/// Replaces the first `from`, which must be there.
fn edit(text: &str, from: &str, to: &str) -> String {
    assert!(text.contains(from), "no {from:?} to replace");
    text.replacen(from, to, 1)
}

/// The text from the first `start` to the end of the next `end`.
fn span<'a>(text: &'a str, start: &str, end: &str) -> &'a str {
    let rest = &text[text.find(start).unwrap()..];
    &rest[..rest.find(end).unwrap() + end.len()]
}

/// Runs a program in a new folder that holds `files`. Returns its standard output, or its standard
/// error if it fails.
fn run(
    program: &str,
    args: &[impl AsRef<OsStr>],
    files: &[(&str, &str)],
) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        std::fs::write(folder.path().join(name), content).unwrap();
    }
    let output = Command::new(program)
        .args(args)
        .current_dir(&folder)
        .output();
    let output = output.unwrap_or_else(|error| panic!("these tests need {program}: {error}"));
    if output.status.success() {
        Ok(String::from_utf8(output.stdout).unwrap())
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into_owned())
    }
}
