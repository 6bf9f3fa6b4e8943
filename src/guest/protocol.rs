//! What the server and a node's init say to each other. Both ends compile this file.
//!
//! A connection opens with one frame holding [`VERSION`] and a [`Request`], which gets one
//! [`Reply`]. What follows depends on the request.
//!
//! Nodes outlive upgrades of the server. A new variant needs no new version, as an older init
//! refuses it by name; a change to an existing one does. `Reply::Refused` never changes.

pub use super::wire::Blob;
use super::wire::{Wire, message};

pub const VERSION: u8 = 1;

/// The longest frame that a node reads. A manifest is the largest thing that it is sent.
pub const MAX_REQUEST: usize = 32 << 20;

/// The most bytes of a session's input or output in one frame.
pub const MAX_CHUNK: usize = 32 << 10;

/// The most outcomes in one reply, and the most bytes in each text of one.
pub const MAX_OUTCOMES: usize = 128;
pub const MAX_TAIL: usize = 2048;

message! {
    pub enum Request {
        /// `hosts` is lines for `/etc/hosts`, and `resolvers` for `/etc/resolv.conf`.
        0 => Configure { hostname: String, hosts: String, resolvers: String, logins: Vec<String>, environment: Vec<(String, String)> },
        1 => Freeze { frozen: bool },
        /// Init keeps this connection, in place of any that it had, and sends a [`Call`] on it for
        /// each caller. It sends the next only when the server has written a byte.
        2 => Attend,
        3 => StartServices { login: String, steps: Vec<Step> },
        /// Answered with `Services`, as is `StartServices`.
        4 => Services,
        /// [`Input`] and [`Output`] frames follow.
        5 => Session { session: Session },
        /// The TCP connection's bytes follow, unframed.
        6 => Dial { host: String, port: u16 },
        /// Answered with `Listening`, then an `Incoming` for each caller, until the server hangs up.
        7 => Listen { login: String, endpoint: Endpoint },
        /// Takes the caller that a listener last announced. Its bytes follow, unframed.
        8 => Claim { listener: u32 },
        /// Takes the caller that init last announced. Its bytes follow, unframed.
        9 => Answer,
        /// Sends SIGTERM to every process, and hangs up when they have ended or the time is up.
        10 => Terminate { seconds: u32 },
    }
}

message! {
    pub enum Reply {
        0 => Refused { reason: String },
        1 => Done,
        2 => Services { running: bool, outcomes: Vec<Outcome> },
        /// A TCP listener has a `port`, and an agent's has a `path`.
        3 => Listening { listener: u32, port: u16, path: String },
        4 => Incoming { address: String, port: u16 },
    }
}

message! {
    /// Something in a node, or next to it, that wants the server.
    pub enum Call {
        /// A connection to port 22.
        0 => Ssh { address: String, port: u16 },
        /// A program that will send one [`Question`], and read one [`Answer`].
        1 => Question,
    }
}

message! {
    /// Any program in a node may ask. The server knows the node by the connection, not by its word.
    pub enum Question {
        0 => Fact { key: String },
        /// A service has failed, or the last has ended.
        1 => ServicesChanged,
        /// The arguments of `onegate`.
        2 => Gate { words: Vec<String> },
    }
}

message! {
    pub enum Answer {
        0 => Refused { reason: String },
        1 => Text { text: String },
    }
}

message! {
    pub enum Step {
        0 => Install { url: String, path: String },
        1 => Execute { shell: String, command: String },
    }
}

message! {
    /// How far one start-up service has come.
    pub struct Outcome {
        /// As in `install URL` or `execute COMMAND`.
        pub service: String,
        /// As a shell reports it: 0 is success, and a signal is 128 plus its number.
        /// `None` until it has ended.
        pub status: Option<u8>,
        pub log_tail: String,
    }
}

message! {
    pub struct Session {
        pub login: String,
        pub program: Program,
        pub terminal: Option<Terminal>,
        pub environment: Vec<(String, String)>,
    }
}

message! {
    pub enum Program {
        0 => Shell,
        1 => Command { line: Blob },
        2 => Sftp,
    }
}

message! {
    pub struct Terminal {
        /// The value of `TERM`.
        pub kind: String,
        pub size: WindowSize,
        /// Opcodes and values, as in RFC 4254, section 8.
        pub modes: Vec<(u8, u32)>,
    }
}

message! {
    pub struct WindowSize {
        pub columns: u16,
        pub rows: u16,
    }
}

message! {
    pub enum Endpoint {
        0 => Tcp { address: String, port: u16 },
        /// A Unix socket that only the login can reach.
        1 => Agent,
    }
}

message! {
    pub enum Input {
        0 => Data { bytes: Blob },
        1 => Eof,
        2 => Resize { size: WindowSize },
        3 => Signal { number: u8 },
    }
}

message! {
    pub enum Output {
        0 => Stdout { bytes: Blob },
        1 => Stderr { bytes: Blob },
        /// This or `Killed` is a session's last frame.
        2 => Exited { status: u8 },
        3 => Killed { signal: u8, core_dumped: bool },
    }
}
