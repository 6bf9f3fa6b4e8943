//! The systemd service managers of this machine, and where a process stands among their units.
//!
//! Tessera runs systemd's own commands, which work without a D-Bus daemon or library.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::geteuid;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manager {
    System,
    /// The manager of the caller's own units, which runs while they are logged in or lingering.
    User,
}

/// A process's cgroup in the version 2 hierarchy, from its root. It names the process's unit.
pub struct CgroupPath(PathBuf);

impl Manager {
    /// The manager that the caller may give orders to, if it is running.
    pub fn of_caller() -> Option<Self> {
        let is_root = geteuid().is_root();
        Some(if is_root { Self::System } else { Self::User }).filter(|it| it.is_running())
    }

    pub fn is_running(self) -> bool {
        match self {
            Self::System => Path::new("/run/systemd/system").exists(),
            Self::User => runtime_folder().join("systemd/private").exists(),
        }
    }

    /// Prepares `systemctl` or `systemd-run` to talk to this manager.
    pub fn command(self, program: &str) -> Command {
        let mut command = Command::new(program);
        if self == Self::User {
            command.arg("--user");
            command.env("XDG_RUNTIME_DIR", runtime_folder());
        }
        command
    }

    /// The cgroup beneath which this manager makes its units.
    pub fn cgroup(self) -> PathBuf {
        match self {
            Self::System => PathBuf::new(),
            Self::User => user_slice().join(format!("user@{}.service", geteuid().as_raw())),
        }
    }
}

impl CgroupPath {
    pub fn of(pid: u32) -> Option<Self> {
        Self::parse(&fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?)
    }

    /// The service or scope of this manager that the process is in, or else the one of any manager.
    pub fn unit(&self, manager: Manager) -> Option<&str> {
        let within = self.0.strip_prefix(manager.cgroup()).unwrap_or(&self.0);
        let mut names = within.iter().filter_map(|name| name.to_str());
        names.find(|name| name.ends_with(".service") || name.ends_with(".scope"))
    }

    /// Whether the process is in one of the caller's login sessions, and not in a unit of their
    /// manager.
    pub fn is_in_login_session(&self) -> bool {
        self.0.starts_with(user_slice()) && !self.is_under(Manager::User)
    }

    pub fn is_under(&self, manager: Manager) -> bool {
        self.0.starts_with(manager.cgroup())
    }

    fn parse(memberships: &str) -> Option<Self> {
        let path = memberships.lines().find_map(|it| it.strip_prefix("0::/"));
        path.map(|path| Self(path.into()))
    }
}

/// Runs one of systemd's commands, and returns what it printed if it succeeded.
pub fn output(command: &mut Command) -> Option<String> {
    let done = command.stdin(Stdio::null()).output().ok()?;
    let text = String::from_utf8_lossy(&done.stdout);
    done.status.success().then(|| text.trim().to_owned())
}

fn user_slice() -> PathBuf {
    format!("user.slice/user-{}.slice", geteuid().as_raw()).into()
}

fn runtime_folder() -> PathBuf {
    Path::new("/run/user").join(geteuid().as_raw().to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cgroup_names_the_unit_and_tells_a_login_from_a_users_manager() {
        let uid = geteuid().as_raw();
        let at = |path: &str| {
            CgroupPath::parse(&format!(
                "1:cpu:/\n0::/user.slice/user-{uid}.slice/{path}\n"
            ))
        };
        let login = at("session-3.scope").unwrap();
        assert_eq!(login.unit(Manager::System), Some("session-3.scope"));
        assert!(login.is_in_login_session() && !login.is_under(Manager::User));

        let service = at(&format!("user@{uid}.service/a.slice/b.service/leaf")).unwrap();
        assert_eq!(service.unit(Manager::User), Some("b.service"));
        assert_eq!(
            service.unit(Manager::System),
            Some(&*format!("user@{uid}.service"))
        );
        assert!(!service.is_in_login_session() && service.is_under(Manager::User));

        let root = CgroupPath::parse("0::/\n").unwrap();
        assert_eq!(root.unit(Manager::System), None);
        assert!(!root.is_in_login_session());
    }
}
