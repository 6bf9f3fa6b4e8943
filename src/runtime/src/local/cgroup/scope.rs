//! The systemd scope in which nodes run, on a machine that has systemd and version 2 of cgroups.
//!
//! There, systemd owns every cgroup that it has not delegated. The server's own will not do. A
//! login's is shared with the shell, and so cannot hand out controllers. A service's could, but
//! systemd could then not start the next server in it. So nodes and their helper processes get a
//! transient scope, which lasts until the last of them has ended.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::{self, Command};

use tessera_support::systemd::{CgroupPath, Manager};

use super::{Controller, Hierarchy, discover};

const MOUNT_POINT: &str = "/sys/fs/cgroup";
const NAME_PREFIX: &str = "tessera-nodes-";
/// The child of the scope's cgroup that holds the helper processes.
pub const LEAF: &str = "helpers";

const PROPERTIES: [&str; 4] = [
    "Delegate=yes",
    "TasksMax=infinity",
    // Units stop in the reverse order, so nodes end before their disk is unmounted.
    "After=local-fs.target",
    // A frozen node cannot obey SIGTERM, and a node of the first release does not.
    "TimeoutStopSec=10s",
];

/// A service manager that makes scopes for this server.
pub struct Scopes {
    manager: Manager,
    server: CgroupPath,
}

impl Scopes {
    /// A user's manager is not used by a server outside that user's logins, such as a system
    /// service. The manager would end the nodes at a logout that the server outlives.
    pub fn find() -> Option<Self> {
        let is_unified = Path::new(MOUNT_POINT).join("cgroup.controllers").exists();
        let (manager, server) = (Manager::of_caller()?, CgroupPath::of(process::id())?);
        let is_usable = server.is_under(manager) || server.is_in_login_session();
        (is_unified && is_usable).then_some(Self { manager, server })
    }

    /// The controllers that a new scope would have.
    pub fn controllers(&self) -> BTreeSet<Controller> {
        discover::offered(&Path::new(MOUNT_POINT).join(self.manager.cgroup()))
    }

    /// Whether the server is in a login session, outside its manager's cgroups. The kernel then
    /// lets only the manager move a process into them.
    pub fn is_server_outside(&self) -> bool {
        !self.server.is_under(self.manager)
    }

    /// The start of a command that runs a program in a new scope.
    pub fn command(&self, folder: &Path) -> Command {
        let mut command = self.manager.command("systemd-run");
        command.args(["--scope", "--quiet", "--collect", "--slice=tessera.slice"]);
        command.arg(format!("--unit={NAME_PREFIX}{}", super::random_suffix()));
        command.arg(format!("--description=Tessera's nodes in {folder:?}"));
        command.args(PROPERTIES.map(|it| format!("--property={it}")));
        // At a shutdown the server stops first, or it would boot the nodes again as they end.
        let server = self.server.unit(self.manager);
        command.args(server.map(|unit| format!("--property=Before={unit}")));
        command.arg("--");
        command
    }
}

/// The scope that an outer cgroup is in, if it is in one.
pub fn around(outer: &Hierarchy) -> Option<Hierarchy> {
    let dir = outer.dir.parent()?;
    let name = dir.file_name()?.to_str()?;
    (name.starts_with(NAME_PREFIX) && name.ends_with(".scope")).then(|| Hierarchy {
        dir: dir.to_owned(),
        ..outer.clone()
    })
}

/// Whether a scope has a process. systemd removes one that has none.
pub fn is_alive(scope: &Hierarchy) -> bool {
    let events = fs::read_to_string(scope.dir.join("cgroup.events")).unwrap_or_default();
    events.lines().any(|line| line == "populated 1")
}
