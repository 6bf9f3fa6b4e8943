//! Builds a Debian system with mmdebstrap, which writes a tar archive to its standard output.

use std::io::ErrorKind;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::error::{Context, ImportError, Result};
use super::library::host_system;

/// The packages that published labs expect, besides `apt` itself.
pub const NETWORK_TOOLS: &str = "bind9-dnsutils,bridge-utils,ca-certificates,curl,ethtool,iperf,\
    iperf3,iproute2,iptables,iputils-ping,less,mtr-tiny,nano,net-tools,netbase,netcat-openbsd,\
    nftables,openssh-client,procps,python3,tcpdump,traceroute,wget";

/// Where mmdebstrap looks for Debian's keys when the machine's own apt does not trust them.
const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

pub struct Recipe {
    pub suite: Option<String>,
    pub mirror: Option<String>,
    pub packages: Vec<String>,
}

impl Recipe {
    /// On Debian, the suite and mirror default to the machine's own. Elsewhere they are `stable`
    /// and mmdebstrap's choice.
    pub(super) fn start(&self) -> Result<Child> {
        let (host_suite, host_mirror) = host_source().unzip();
        let suite = self.suite.clone().or(host_suite);
        let mut command = Command::new("mmdebstrap");
        command.args([
            // This keeps mmdebstrap's mounts in a namespace of its own, even when it runs as root.
            "--mode=unshare",
            "--variant=apt",
            "--format=tar",
            // The package lists are kept so that `apt install` works without `apt update`.
            "--skip=cleanup/apt/lists",
            // Under a server without root, a node has no second user for apt to download as.
            "--aptopt=APT::Sandbox::User \"root\"",
            // mmdebstrap copies these two files from the host, so they are removed.
            "--customize-hook=rm -f \"$1/etc/resolv.conf\" \"$1/etc/hostname\"",
        ]);
        let packages = self.packages.iter().filter(|name| !name.is_empty());
        command.args(packages.map(|name| format!("--include={name}")));
        command.args(["--", suite.as_deref().unwrap_or("stable"), "-"]);
        command.args(self.mirror.clone().or(host_mirror));
        match command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn() {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(ImportError::NoMmdebstrap),
            child => child.doing("start mmdebstrap"),
        }
    }
}

/// The error for a build that mmdebstrap has failed. The keyring is not demanded beforehand, because
/// another distribution's suite, or a mirror that apt already trusts, does without it.
pub(super) fn failure() -> ImportError {
    if Path::new(KEYRING).exists() {
        ImportError::Mmdebstrap
    } else {
        ImportError::NoKeyring
    }
}

/// The Debian suite and mirror that the host was installed from.
fn host_source() -> Option<(String, String)> {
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
        // A suite such as `bookworm-updates` is not a complete system.
        let is_complete = !suite.contains('-') && release.split('.').next() == Some(&version);
        // A mirror's URL that holds a password would be copied into every node.
        (is_complete && !mirror.contains('@')).then(|| (suite.to_owned(), mirror.to_owned()))
    })
}
