//! The messages between the server and a node's agent. Both ends compile this file.
//!
//! A connection opens with one frame that holds [`VERSION`] and a [`Request`], which gets one
//! [`Reply`]. Each is followed by its sender's [capabilities](crate::capabilities). What comes next
//! depends on the request.
//!
//! Nodes outlive upgrades of the server, so an existing message never changes. In particular it
//! never gains a field, which an agent of the first release would ignore and still acknowledge.
//! Add a variant instead: every agent refuses one that it does not know. The multiplexer has no
//! capabilities, and ends on a [`MuxFrame`] that it does not know.

pub use super::wire::Blob;
use super::wire::{Wire, message};

/// Changing this would cut the server off from every running node.
pub const VERSION: u8 = 1;

/// The longest frame that a node reads. A manifest is the largest thing that it is sent.
pub const MAX_REQUEST: usize = 32 << 20;

/// The most bytes of a session's input or output in one frame.
pub const MAX_CHUNK: usize = 32 << 10;

/// The most outcomes in one reply, and the most bytes in each string of an outcome.
pub const MAX_OUTCOMES: usize = 128;
pub const MAX_TAIL: usize = 2048;

/// Where the agent listens unless it is passed a socket. The multiplexer connects to it.
pub const AGENT_SOCKET: &str = "/run/tessera.door";

/// Where a container on the built-in image sees its host's `/usr`.
pub const HOST_USR: &str = "/.tessera/host";

/// The most bytes of one connection that either end of a multiplexer may have unacknowledged.
pub const WINDOW: usize = 512 << 10;

message! {
    pub enum Request {
        /// `hosts` is lines for `/etc/hosts`, and `resolvers` for `/etc/resolv.conf`.
        0 => Configure { hostname: String, hosts: String, resolvers: String, logins: Vec<String>, environment: Vec<(String, String)> },
        1 => Freeze { frozen: bool },
        /// The agent keeps this connection in place of any earlier one, and sends each [`Callback`]
        /// on it. It sends the next only after the server has acknowledged with one byte.
        2 => Subscribe,
        3 => StartServices { login: String, steps: Vec<Step> },
        /// Answered with `Services`, as is `StartServices`.
        4 => Services,
        /// [`Input`] and [`Output`] frames follow.
        5 => Session { session: Session },
        /// The TCP connection's bytes follow, unframed.
        6 => Dial { host: String, port: u16 },
        /// Answered with `Listening`, then an `Incoming` for each client, until the server
        /// hangs up.
        7 => Listen { login: String, endpoint: Endpoint },
        /// Accepts the connection that a listener last reported. Its bytes follow, unframed.
        8 => AcceptForwarded { listener: u32 },
        /// Accepts the callback that the agent last reported. Its bytes follow, unframed.
        9 => AcceptCallback,
        /// Sends SIGTERM to the node's processes, and hangs up when they have ended or the time is
        /// up.
        10 => Terminate { seconds: u32 },
        /// Sets addresses, routes and forwarding: see [`crate::network`].
        11 => Wire { network: Network },
        /// Makes these mount points world-writable, if they still have the mode that LXD gave them.
        12 => OpenFolders { paths: Vec<String> },
    }
}

message! {
    pub enum Reply {
        0 => Refused { reason: String },
        1 => Done,
        2 => Services { running: bool, outcomes: Vec<Outcome> },
        /// A TCP listener has a `port`, and an SSH agent's listener has a `path`.
        3 => Listening { listener: u32, port: u16, path: String },
        4 => Incoming { address: String, port: u16 },
    }
}

message! {
    /// A connection in a node that the server must handle.
    pub enum Callback {
        /// A connection to port 22.
        0 => Ssh { address: String, port: u16 },
        /// A program that will send one [`Query`], and read one [`QueryReply`].
        1 => Query,
    }
}

message! {
    /// Any program in a node may send one. The server identifies the node by the connection.
    pub enum Query {
        /// A key of `geni-get`.
        0 => Fact { key: String },
        /// A service has failed, or the last has ended.
        1 => ServicesChanged,
        /// The arguments of `onegate`.
        2 => OneGate { arguments: Vec<String> },
    }
}

message! {
    pub enum QueryReply {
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
    /// The progress of one start-up service.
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
        /// A Unix socket for SSH agent forwarding, which only the login can reach.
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

message! {
    pub struct Network {
        pub interfaces: Vec<Interface>,
        pub routes: Vec<Route>,
        pub forwarding: bool,
    }
}

message! {
    pub struct Interface {
        pub name: String,
        /// IPv4, with the length of its prefix.
        pub address: Option<(u32, u8)>,
        /// Whether it gets a link-local IPv6 address.
        pub link_local: bool,
        /// Makes it the way out, with a default route, and with neither ARP nor offloaded segments.
        pub gateway: Option<u32>,
    }
}

message! {
    pub struct Route {
        pub to: (u32, u8),
        pub via: u32,
    }
}

message! {
    /// A frame of the multiplexer, which carries many connections to the agent over one stream.
    pub enum MuxFrame {
        /// The node's first frame. `boot` differs for each boot of the node.
        0 => Hello { boot: u64 },
        /// Only the server opens connections, and it uses no number twice.
        1 => Open { connection: u64 },
        2 => Data { connection: u64, bytes: Blob },
        /// The sender has delivered `count` bytes, which frees that much of the [`WINDOW`].
        3 => WindowUpdate { connection: u64, count: u32 },
        /// A half-close: the sender will write no more.
        4 => Eof { connection: u64 },
        /// The sender has closed the connection.
        5 => Close { connection: u64 },
    }
}
