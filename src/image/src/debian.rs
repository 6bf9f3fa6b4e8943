//! Having mmdebstrap build a Debian system, as a tar archive on its standard output.

use std::io::ErrorKind;
use std::process::{Child, Command, Stdio};

use super::error::{Context, ImportError, Result};
use super::library::host_system;

/// What published labs expect to find, beside `apt` itself.
pub const NETWORK_TOOLS: &str = "bind9-dnsutils,bridge-utils,ca-certificates,curl,ethtool,iperf,\
    iperf3,iproute2,iptables,iputils-ping,less,mtr-tiny,nano,net-tools,netbase,netcat-openbsd,\
    nftables,openssh-client,procps,python3,tcpdump,traceroute,wget";

pub struct Recipe {
    pub suite: Option<String>,
    pub mirror: Option<String>,
    pub packages: Vec<String>,
}

impl Recipe {
    /// On Debian, the suite and mirror default to the machine's own. Elsewhere they are `stable`
    /// and mmdebstrap's choice.
    pub(super) fn start(&self) -> Result<Child> {
        let (own_suite, own_mirror) = own_source().unzip();
        let suite = self.suite.clone().or(own_suite);
        let mut command = Command::new("mmdebstrap");
        command.args([
            // Its mounts then stay in a namespace of its own, even as root.
            "--mode=unshare",
            "--variant=apt",
            "--format=tar",
            // So that `apt install` works with no `apt update` first.
            "--skip=cleanup/apt/lists",
            // A node of a server without root has no second user to download as.
            "--aptopt=APT::Sandbox::User \"root\"",
            // These two are copies of this machine's.
            "--customize-hook=rm -f \"$1/etc/resolv.conf\" \"$1/etc/hostname\"",
        ]);
        let packages = self.packages.iter().filter(|name| !name.is_empty());
        command.args(packages.map(|name| format!("--include={name}")));
        command.args(["--", suite.as_deref().unwrap_or("stable"), "-"]);
        command.args(self.mirror.clone().or(own_mirror));
        match command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn() {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(ImportError::NoMmdebstrap),
            child => child.doing("start mmdebstrap"),
        }
    }
}

/// The suite and the mirror that this machine has its Debian from.
fn own_source() -> Option<(String, String)> {
    let version = host_system().version?;
    let listing = Command::new("apt-get")
        .args([
            "indextargets",
            "--format",
            "$(VERSION) $(CODENAME) $(REPO_URI)",
        ])
        .args(["Label: Debian", "Component: main"])
        .output()
        .ok()?;
    let listing = String::from_utf8(listing.stdout).ok()?;
    listing.lines().find_map(|line| {
        let [release, suite, mirror] = *Vec::from_iter(line.split(' ')) else {
            return None;
        };
        // Such as `bookworm-updates`, which is no whole system.
        let is_whole = !suite.contains('-') && release.split('.').next() == Some(&version);
        // One with a password would put that in every node.
        (is_whole && !mirror.contains('@')).then(|| (suite.to_owned(), mirror.to_owned()))
    })
}
