//! Whether an ordinary user's labs outlive their logout, on a machine that has systemd.

use std::process::Command;

use rustix::process::geteuid;
use tessera_support::systemd::{self, CgroupPath, Manager};

use super::{Observations, Verdict};

/// `server` is the running server, or else this process, as a server would start beside it.
pub(super) fn check(observations: &mut Observations, server: u32) {
    let Some(cgroup) = CgroupPath::of(server).filter(|it| {
        Manager::of_caller() == Some(Manager::User)
            && (it.is_in_login_session() || it.is_under(Manager::User))
    }) else {
        return;
    };
    let user = geteuid().as_raw().to_string();
    let (verdict, text) = if logind_says(&["show-user", &user, "--property=Linger"]) {
        (Verdict::Ok, "labs outlive a logout, as lingering is on")
    } else if cgroup.is_in_login_session()
        && !logind_says(&["show-session", "--property=KillUserProcesses"])
    {
        let text = "labs outlive a logout, as they keep the login's session open";
        (Verdict::Ok, text)
    } else {
        let text = "labs stop when you log out: run `loginctl enable-linger` to keep them running";
        (Verdict::Warning, text)
    };
    observations.add("logout", verdict, text);
}

fn logind_says(question: &[&str]) -> bool {
    let answer = systemd::output(Command::new("loginctl").args(question).arg("--value"));
    answer.is_some_and(|it| it == "yes")
}
