//! `sudo`, without setuid, which a node's file systems ignore.
//!
//! The command asks the agent to run the program, and passes its standard streams and working
//! folder. It then acts as the program's proxy: it forwards signals, and exits as the program did.
//!
//! The command may be of another version than the running agent, so these messages never change.
//! A different request needs a socket of its own, which an older agent then lacks.

mod client;
mod options;
mod worker;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

pub use client::run;
use tessera_guest::wire::{Blob, Wire, message};
pub use worker::{listen, refuse, serve};

use crate::accounts::User;
use crate::{session, sys};

const SOCKET: &str = "/run/tessera/sudo";

message! {
    /// The descriptors of the working folder and the three standard streams follow this message.
    /// The client then sends signal numbers.
    pub struct SudoRequest {
        pub user: String,
        /// With `login`, the user's shell is run as at a login, in the user's home.
        pub login: bool,
        pub program: Blob,
        pub arguments: Vec<Blob>,
        pub environment: Vec<(Blob, Blob)>,
        pub umask: u32,
        /// Standard input is a new terminal, for the program to control.
        pub terminal: bool,
    }
}

message! {
    pub enum SudoEvent {
        0 => Failed { reason: String },
        1 => Started,
        2 => Stopped,
        /// `status` is the raw status from `waitpid`.
        3 => Ended { status: u32 },
    }
}

impl SudoRequest {
    fn command(&self, user: &User) -> Command {
        fn text(blob: &Blob) -> &OsStr {
            OsStr::from_bytes(&blob.0)
        }
        let mut command = user.command(text(&self.program));
        command.args(self.arguments.iter().map(text));
        command.envs(self.environment.iter().map(|(k, v)| (text(k), text(v))));
        if self.login {
            session::as_login_shell(&mut command);
            command.current_dir(user.start_folder());
        }
        sys::umask(self.umask | 0o022);
        command
    }

    fn failure(&self, error: &std::io::Error) -> String {
        let program = String::from_utf8_lossy(&self.program.0);
        match error.kind() {
            std::io::ErrorKind::NotFound => format!("{program}: command not found"),
            _ => format!("cannot run {program}: {error}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use tessera_guest::wire::frame;

    use super::*;

    #[test]
    fn the_messages_have_their_released_bytes() {
        let blob = |text: &str| Blob(text.into());
        let request = SudoRequest {
            user: "u".into(),
            login: true,
            program: blob("p"),
            arguments: vec![blob("a")],
            environment: vec![(blob("k"), blob("v"))],
            umask: 0o22,
            terminal: false,
        };
        let bytes = b"\0\0\0\x01u\x01\0\0\0\x01p\0\0\0\x01\0\0\0\x01a\
                      \0\0\0\x01\0\0\0\x01k\0\0\0\x01v\0\0\0\x12\0";
        assert_eq!(&frame(&request)[4..], bytes);
        for (event, bytes) in [
            (
                SudoEvent::Failed { reason: "r".into() },
                &b"\0\0\0\0\x01r"[..],
            ),
            (SudoEvent::Started, b"\x01"),
            (SudoEvent::Stopped, b"\x02"),
            (SudoEvent::Ended { status: 9 }, b"\x03\0\0\0\x09"),
        ] {
            assert_eq!(&frame(&event)[4..], bytes);
        }
        assert_eq!(SOCKET, "/run/tessera/sudo");
    }
}
