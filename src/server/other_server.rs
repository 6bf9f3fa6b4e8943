//! Finds out who listens on a TCP port, so that an error can say how to reach them.

use std::fmt::{self, Display};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::geteuid;
use tessera_support::shell_word;

use super::leftovers;

/// The state of a listening socket in `/proc/net/tcp`.
const LISTEN: &str = "0A";

/// Another Tessera server. Its text says whose it is, and how to use its site.
#[derive(Debug)]
pub struct OtherServer {
    port: u16,
    user: u32,
    /// Its data folder, if its command line names that.
    data: Option<String>,
    /// The path that its data folder had, if that has been deleted.
    deleted_data: Option<String>,
}

impl OtherServer {
    /// Only a process's owner can see which sockets it has. For another user's socket, the answer
    /// is therefore any server of that user's, and has a data folder only if there is just one.
    pub fn on(port: u16) -> Option<Self> {
        let tables = ["tcp", "tcp6"].map(|name| fs::read_to_string(format!("/proc/net/{name}")));
        let (user, inode) = tables.iter().flatten().find_map(|it| listener(it, port))?;
        let socket = PathBuf::from(format!("socket:[{inode}]"));
        let processes = fs::read_dir("/proc").ok()?.flatten().map(|it| it.path());
        let mut servers = processes
            .filter(|process| process.metadata().is_ok_and(|it| it.uid() == user))
            .filter_map(|process| {
                let arguments = server_arguments(&process)?;
                may_hold(&process, &socket).then_some((process, arguments))
            });
        let (process, first) = servers.next()?;
        let data = data_argument(&first).filter(|_| servers.next().is_none());
        let deleted = leftovers::deleted_folder_of(&process);
        let deleted = deleted.and_then(|path| path.into_os_string().into_string().ok());
        Some(Self {
            port,
            user,
            data,
            deleted_data: deleted.filter(|path| !path.contains(char::is_control)),
        })
    }
}

impl Display for OtherServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (port, user) = (self.port, user_name(self.user));
        write!(
            f,
            "port {port} is held by a Tessera server of the user {user}. "
        )?;
        let sudo = match self.user {
            user if user == geteuid().as_raw() => String::new(),
            0 => "sudo ".to_owned(),
            _ => format!("sudo -u {user} "),
        };
        if let Some(data) = self.deleted_data.as_deref().map(shell_word) {
            return write!(
                f,
                "Its data folder has been deleted: end it and its nodes with \
                 `{sudo}tessera stop --leftovers --data {data}`"
            );
        }
        match &self.data {
            Some(data) => {
                let data = shell_word(data);
                write!(f, "To use its site, run `{sudo}tessera --data {data} ...`")
            }
            None => write!(
                f,
                "To use its site, run `{sudo}tessera ...` with its --data"
            ),
        }?;
        f.write_str(", or pass `--as` with a folder that `user add` has made there")
    }
}

/// A user's login name, or their number if they have none.
pub fn user_name(user: u32) -> String {
    let done = Command::new("id").arg("-nu").arg(user.to_string()).output();
    let name = done.ok().filter(|done| done.status.success());
    name.map_or_else(
        || user.to_string(),
        |done| String::from_utf8_lossy(&done.stdout).trim().to_owned(),
    )
}

/// The owner and inode of the socket that listens on a port.
fn listener(table: &str, port: u16) -> Option<(u32, u64)> {
    let suffix = format!(":{port:04X}");
    table.lines().find_map(|row| {
        let fields = Vec::from_iter(row.split_whitespace());
        let [_, local, _, LISTEN, _, _, _, user, _, inode, ..] = fields[..] else {
            return None;
        };
        let socket = user.parse().ok().zip(inode.parse().ok());
        socket.filter(|_| local.ends_with(&suffix))
    })
}

/// A process's arguments, if it is another `tessera serve`.
fn server_arguments(process: &Path) -> Option<Vec<String>> {
    let line = fs::read_to_string(process.join("cmdline")).ok()?;
    let words = Vec::from_iter(line.split_terminator('\0').map(str::to_owned));
    let is_server = Path::new(words.first()?).ends_with("tessera")
        && words.iter().any(|word| word == "serve")
        && !process.ends_with(std::process::id().to_string());
    is_server.then_some(words)
}

fn may_hold(process: &Path, socket: &Path) -> bool {
    let is_socket = |file: fs::DirEntry| fs::read_link(file.path()).is_ok_and(|it| it == socket);
    fs::read_dir(process.join("fd")).map_or(true, |files| files.flatten().any(is_socket))
}

/// The path comes from another user, so it is dropped if it could disturb a terminal or a log.
fn data_argument(arguments: &[String]) -> Option<String> {
    let mut words = arguments.iter().skip_while(|it| !it.starts_with("--data"));
    let joined = words.next()?.strip_prefix("--data=");
    let path = joined.or(words.next().map(String::as_str))?;
    (path.starts_with('/') && !path.contains(char::is_control)).then(|| path.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listening_socket_holds_a_port() {
        let table = "sl local_address rem_address st queues timer retransmits uid timeout inode\n\
            0: 0100007F:3051 0100007F:9C40 01 0:0 00:0 0 1000 0 11 1\n\
            1: 0100007F:3051 00000000:0000 0A 0:0 00:0 0 7 0 12 1\n";
        assert_eq!(listener(table, 12369), Some((7, 12)));
        assert_eq!(listener(table, 40000), None);
    }

    #[test]
    fn only_a_plain_absolute_data_folder_is_passed_on() {
        let data = |line: &str| data_argument(&Vec::from_iter(line.split(' ').map(Into::into)));
        assert_eq!(data("tessera serve --data /a --egress"), Some("/a".into()));
        assert_eq!(data("tessera --data=/a serve"), Some("/a".into()));
        assert_eq!(data("tessera --data a serve"), None);
        assert_eq!(data("tessera serve --data /a\nb"), None);
        assert_eq!(data("tessera serve"), None);
    }
}
