//! Finds the systemd unit that runs a site's server.
//!
//! systemd is asked each time, so a unit that was written by hand or never started is found too,
//! and one that was removed is not.

use std::path::{Path, PathBuf};

use tessera_support::systemd::{self, Manager};

/// The unit of the machine's own site.
const DEFAULT: &str = "tessera.service";
/// Further sites' units are found if they are named so, and are enabled or running.
const OTHERS: &str = "tessera*.service";

#[derive(Debug, PartialEq)]
pub struct Unit {
    manager: Manager,
    name: String,
    pub data: PathBuf,
    /// Whether systemd is starting the server now, or is about to start it again.
    pub is_starting: bool,
}

impl Unit {
    /// The unit, the caller's own or the system's, whose server has this data folder. The folder
    /// need not exist yet.
    pub fn of(data: &Path) -> Option<Self> {
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let managers = [Manager::User, Manager::System].into_iter();
        let running = managers.filter(|manager| manager.is_running());
        let mut units = running.flat_map(|manager| list(manager, &[DEFAULT, OTHERS]));
        units.find(|unit| real(&unit.data) == real(data))
    }

    /// The machine's own unit, if the caller is root.
    pub fn of_machine() -> Option<Self> {
        let manager = Manager::of_caller().filter(|it| *it == Manager::System)?;
        list(manager, &[DEFAULT]).pop()
    }

    /// The command that gives systemd an order for this unit, such as `start`.
    pub fn command(&self, verb: &str) -> String {
        let name = self.name.trim_end_matches(".service");
        match self.manager {
            Manager::System => format!("sudo systemctl {verb} {name}"),
            Manager::User => format!("systemctl --user {verb} {name}"),
        }
    }
}

fn list(manager: Manager, names: &[&str]) -> Vec<Unit> {
    let mut show = manager.command("systemctl");
    show.args(["show", "--property=Id,ActiveState,ExecStart"]);
    parse(
        manager,
        &systemd::output(show.args(names)).unwrap_or_default(),
    )
}

/// Reads the output of `systemctl show`, which has a paragraph for each unit.
fn parse(manager: Manager, shown: &str) -> Vec<Unit> {
    let unit = |paragraph: &str| {
        let property = |name| paragraph.lines().find_map(|line| line.strip_prefix(name));
        Some(Unit {
            manager,
            name: property("Id=")?.to_owned(),
            data: data_argument(property("ExecStart=")?)?,
            is_starting: property("ActiveState=")? == "activating",
        })
    };
    shown.split("\n\n").filter_map(unit).collect()
}

/// systemd shows a command's arguments without quotes, so the path ends at the next flag.
fn data_argument(exec_start: &str) -> Option<PathBuf> {
    let command = exec_start.rsplit_once(" ; ignore_errors=")?.0;
    let rest = command.split_once(" --data")?.1.get(1..)?;
    let path = rest.split(" --").next()?;
    let path = path.strip_suffix(" serve").unwrap_or(path);
    Some(path.replace("$$", "$").into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_data_folder_is_read_from_a_units_command() {
        let folder = |arguments: &str| {
            let shown = format!(
                "ExecStart={{ path=/usr/bin/tessera ; argv[]=/usr/bin/tessera {arguments} ; \
                 ignore_errors=no ; start_time=[n/a] ; pid=0 }}\n\
                 Id=tessera.service\nActiveState=inactive\n\n\
                 Id=tessera-gone.service\nActiveState=inactive"
            );
            let units = parse(Manager::System, &shown).into_iter();
            Vec::from_iter(units.map(|unit| unit.data.display().to_string()))
        };
        assert_eq!(
            folder("serve --data /var/lib/tessera"),
            ["/var/lib/tessera"]
        );
        assert_eq!(folder("serve --data=/srv/a b$$ --egress"), ["/srv/a b$"]);
        assert_eq!(folder("--data /srv/a serve --log debug"), ["/srv/a"]);
        assert!(folder("serve").is_empty());
    }
}
