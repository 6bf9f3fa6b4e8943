//! Users, read straight from `/etc/passwd` and `/etc/group`, and running programs as one.
//!
//! A node of a server without root has a single user id. There an account's processes get a user
//! namespace of their own, in which that id is mapped to the account's id.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::fs::{fchown, lchown};
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::{fs, io};

use crate::{Context, sys};

pub const PATH: &str = "/.tessera/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const ENVIRONMENT: &str = "/run/tessera/environment";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub name: String,
    pub uid: u32,
    pub gid: u32,
    pub home: String,
    shell: String,
}

pub struct Group {
    pub name: String,
    pub gid: u32,
    members: String,
}

pub fn users() -> Vec<User> {
    read("/etc/passwd")
        .lines()
        .filter_map(User::parse)
        .collect()
}

pub fn groups() -> Vec<Group> {
    read("/etc/group")
        .lines()
        .filter_map(Group::parse)
        .collect()
}

/// Sets the variables that every program started for a user has, besides a login's own.
pub fn set_environment(variables: &[(String, String)]) -> io::Result<()> {
    let text = String::from_iter(
        variables
            .iter()
            .map(|(name, value)| format!("{name}={value}\0")),
    );
    if text == read(ENVIRONMENT) {
        return Ok(());
    }
    fs::write(ENVIRONMENT, text).cannot(format_args!("write {ENVIRONMENT}"))
}

pub fn default_shell() -> &'static str {
    if Path::new("/bin/bash").exists() {
        "/bin/bash"
    } else {
        "/bin/sh"
    }
}

/// Returns a file's text, or an empty string if it cannot be read.
pub fn read(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

impl User {
    pub fn named(name: &str) -> io::Result<Self> {
        let found = users().into_iter().find(|user| user.name == name);
        found.ok_or_else(|| io::Error::other(format!("the node has no user {name:?}")))
    }

    pub fn parse(line: &str) -> Option<Self> {
        let [name, _, uid, gid, _, home, shell] = *Vec::from_iter(line.split(':')) else {
            return None;
        };
        Some(Self {
            name: name.into(),
            uid: uid.parse().ok()?,
            gid: gid.parse().ok()?,
            home: home.into(),
            shell: shell.into(),
        })
    }

    /// The user's shell, unless it is missing or only refuses logins: an image's system
    /// account may have the name of someone on the slice.
    pub fn shell(&self) -> &str {
        let shell = Path::new(&self.shell);
        if shell.is_file() && !shell.ends_with("nologin") && !shell.ends_with("false") {
            &self.shell
        } else {
            default_shell()
        }
    }

    /// Makes this user the owner of a file, or of a link itself.
    pub fn own(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        if has_one_id() {
            return Ok(());
        }
        lchown(path, Some(self.uid), Some(self.gid)).cannot(format_args!(
            "give {} to {}",
            path.display(),
            self.name
        ))
    }

    /// Makes this user the owner of a terminal or a pipe.
    pub fn own_open(&self, file: &impl AsFd) -> io::Result<()> {
        if has_one_id() {
            return Ok(());
        }
        fchown(file, Some(self.uid), None)
    }

    /// A command that runs as this user, with a login's environment, in the current folder.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let shared = read(ENVIRONMENT);
        let shared = shared.split('\0').filter_map(|it| it.split_once('='));
        command.env_clear().envs(shared).envs([
            ("HOME", self.home.as_str()),
            ("USER", &self.name),
            ("LOGNAME", &self.name),
            ("SHELL", self.shell()),
            ("PATH", PATH),
        ]);
        let user = self.clone();
        sys::before_exec(&mut command, move || {
            sys::reset_signals()?;
            user.switch_to()
        });
        command
    }

    /// The folder in which a login starts.
    pub fn start_folder(&self) -> &str {
        if Path::new(&self.home).is_dir() {
            &self.home
        } else {
            "/"
        }
    }

    fn switch_to(&self) -> io::Result<()> {
        if !has_one_id() {
            let joined = groups().into_iter().filter(|group| group.has(&self.name));
            let gids = Vec::from_iter(joined.map(|group| group.gid).chain([self.gid]));
            return sys::set_identity(self.uid, self.gid, &gids);
        }
        if self.uid != 0 {
            sys::new_user_namespace()?;
            fs::write("/proc/self/setgroups", "deny")?;
            fs::write("/proc/self/uid_map", format!("{} 0 1", self.uid))?;
            fs::write("/proc/self/gid_map", format!("{} 0 1", self.gid))?;
        }
        Ok(())
    }
}

impl Group {
    pub fn parse(line: &str) -> Option<Self> {
        let [name, _, gid, members] = *Vec::from_iter(line.split(':')) else {
            return None;
        };
        Some(Self {
            name: name.into(),
            gid: gid.parse().ok()?,
            members: members.into(),
        })
    }

    fn has(&self, user: &str) -> bool {
        self.members.split(',').any(|member| member == user)
    }
}

fn has_one_id() -> bool {
    static HAS: LazyLock<bool> = LazyLock::new(|| {
        let map = read("/proc/self/uid_map");
        matches!(*Vec::from_iter(map.split_whitespace()), [_, _, "1"])
    });
    *HAS
}
