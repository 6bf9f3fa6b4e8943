//! The bytes of every message, as running nodes send and expect them.
//!
//! A node keeps its agent across upgrades of the server, so no line here may ever change. A new
//! variant adds a line.

use std::fmt::Debug;

use tessera_guest::capabilities::{Capabilities, Handshake};
use tessera_guest::protocol::*;
use tessera_guest::wire::{Wire, decode, frame};

#[track_caller]
fn pin<T: Wire + PartialEq + Debug>(message: T, bytes: &[u8]) {
    assert_eq!(&frame(&message)[4..], bytes);
    assert_eq!(decode(bytes), Some(message));
}

fn text(text: &str) -> String {
    text.to_owned()
}

fn blob(text: &str) -> Blob {
    Blob(text.into())
}

#[test]
fn constants() {
    assert_eq!(VERSION, 1);
    assert_eq!(AGENT_SOCKET, "/run/tessera.door");
    assert_eq!((MAX_CHUNK, WINDOW), (32_768, 524_288));
}

#[test]
#[rustfmt::skip]
fn requests() {
    let configure = Request::Configure {
        hostname: text("n"),
        hosts: text("h"),
        resolvers: text("r"),
        logins: vec![text("l")],
        environment: vec![(text("k"), text("v"))],
    };
    pin(configure, b"\0\0\0\0\x01n\0\0\0\x01h\0\0\0\x01r\0\0\0\x01\0\0\0\x01l\0\0\0\x01\0\0\0\x01k\0\0\0\x01v");
    pin(Request::Freeze { frozen: true }, b"\x01\x01");
    pin(Request::Subscribe, b"\x02");
    pin(Request::StartServices { login: text("l"), steps: vec![] }, b"\x03\0\0\0\x01l\0\0\0\0");
    pin(Request::Services, b"\x04");
    let session = Session {
        login: text("l"),
        program: Program::Sftp,
        terminal: None,
        environment: vec![(text("k"), text("v"))],
    };
    pin(Request::Session { session }, b"\x05\0\0\0\x01l\x02\0\0\0\0\x01\0\0\0\x01k\0\0\0\x01v");
    pin(Request::Dial { host: text("h"), port: 80 }, b"\x06\0\0\0\x01h\0\x50");
    pin(Request::Listen { login: text("l"), endpoint: Endpoint::Agent }, b"\x07\0\0\0\x01l\x01");
    pin(Request::AcceptForwarded { listener: 5 }, b"\x08\0\0\0\x05");
    pin(Request::AcceptCallback, b"\x09");
    pin(Request::Terminate { seconds: 5 }, b"\x0a\0\0\0\x05");
    pin(Request::OpenFolders { paths: vec![text("/")] }, b"\x0c\0\0\0\x01\0\0\0\x01/");
}

#[test]
#[rustfmt::skip]
fn capabilities_follow_the_first_message_or_are_absent() {
    let done = |capabilities| Handshake { message: Reply::Done, capabilities };
    pin(done(None), b"\x01");
    pin(done(Some(Capabilities::BASE_AGENT)), b"\x01\0\0\0\0\0\0\x1f\xff");
}

#[test]
fn this_version_has_the_base_capabilities() {
    for (own, base) in [
        (Capabilities::all::<Request>(), Capabilities::BASE_AGENT),
        (Capabilities::all::<Callback>(), Capabilities::BASE_SERVER),
    ] {
        assert_eq!(own.0 & base.0, base.0);
        assert!(own.contains(1) && !own.contains(u8::MAX));
    }
}

#[test]
fn the_network_request() {
    let interface = b"\0\0\0\x01e\x01\x0a\0\0\x01\x18\x01\x01\x0a\0\0\x02";
    let route = b"\x0a\x01\0\0\x10\x0a\0\0\x03";
    let bytes = [
        &b"\x0b\0\0\0\x01"[..],
        interface,
        b"\0\0\0\x01",
        route,
        b"\x01",
    ]
    .concat();
    pin(decode::<Request>(&bytes).unwrap(), &bytes);
}

#[test]
#[rustfmt::skip]
fn parts_of_requests() {
    pin(Step::Install { url: text("u"), path: text("p") }, b"\0\0\0\0\x01u\0\0\0\x01p");
    pin(Step::Execute { shell: text("s"), command: text("c") }, b"\x01\0\0\0\x01s\0\0\0\x01c");
    pin(Program::Shell, b"\0");
    pin(Program::Command { line: blob("c") }, b"\x01\0\0\0\x01c");
    pin(Endpoint::Tcp { address: text("a"), port: 80 }, b"\0\0\0\0\x01a\0\x50");
    let size = WindowSize { columns: 80, rows: 24 };
    let terminal = Terminal { kind: text("t"), size, modes: vec![(53, 1)] };
    pin(Some(terminal), b"\x01\0\0\0\x01t\0\x50\0\x18\0\0\0\x01\x35\0\0\0\x01");
}

#[test]
#[rustfmt::skip]
fn replies() {
    pin(Reply::Refused { reason: text("r") }, b"\0\0\0\0\x01r");
    pin(Reply::Done, b"\x01");
    let outcomes = vec![Outcome { service: text("s"), status: Some(4), log_tail: text("t") }];
    pin(Reply::Services { running: true, outcomes }, b"\x02\x01\0\0\0\x01\0\0\0\x01s\x01\x04\0\0\0\x01t");
    pin(Reply::Listening { listener: 5, port: 80, path: text("p") }, b"\x03\0\0\0\x05\0\x50\0\0\0\x01p");
    pin(Reply::Incoming { address: text("a"), port: 80 }, b"\x04\0\0\0\x01a\0\x50");
}

#[test]
#[rustfmt::skip]
fn callbacks() {
    pin(Callback::Ssh { address: text("a"), port: 80 }, b"\0\0\0\0\x01a\0\x50");
    pin(Callback::Query, b"\x01");
    pin(Query::Fact { key: text("k") }, b"\0\0\0\0\x01k");
    pin(Query::ServicesChanged, b"\x01");
    pin(Query::OneGate { arguments: vec![text("w")] }, b"\x02\0\0\0\x01\0\0\0\x01w");
    pin(QueryReply::Refused { reason: text("r") }, b"\0\0\0\0\x01r");
    pin(QueryReply::Text { text: text("t") }, b"\x01\0\0\0\x01t");
}

#[test]
#[rustfmt::skip]
fn session_frames() {
    pin(Input::Data { bytes: blob("d") }, b"\0\0\0\0\x01d");
    pin(Input::Eof, b"\x01");
    pin(Input::Resize { size: WindowSize { columns: 80, rows: 24 } }, b"\x02\0\x50\0\x18");
    pin(Input::Signal { number: 15 }, b"\x03\x0f");
    pin(Output::Stdout { bytes: blob("o") }, b"\0\0\0\0\x01o");
    pin(Output::Stderr { bytes: blob("e") }, b"\x01\0\0\0\x01e");
    pin(Output::Exited { status: 7 }, b"\x02\x07");
    pin(Output::Killed { signal: 11, core_dumped: true }, b"\x03\x0b\x01");
}

#[test]
#[rustfmt::skip]
fn multiplexer_frames() {
    let connection = 7;
    pin(MuxFrame::Hello { boot: 9 }, b"\0\0\0\0\0\0\0\0\x09");
    pin(MuxFrame::Open { connection }, b"\x01\0\0\0\0\0\0\0\x07");
    pin(MuxFrame::Data { connection, bytes: blob("d") }, b"\x02\0\0\0\0\0\0\0\x07\0\0\0\x01d");
    pin(MuxFrame::WindowUpdate { connection, count: 5 }, b"\x03\0\0\0\0\0\0\0\x07\0\0\0\x05");
    pin(MuxFrame::Eof { connection }, b"\x04\0\0\0\0\0\0\0\x07");
    pin(MuxFrame::Close { connection }, b"\x05\0\0\0\0\0\0\0\x07");
}
