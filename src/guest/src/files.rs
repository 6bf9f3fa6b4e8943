//! The files that are the same in every node.
//!
//! The agent adds them to an image that lacks them. The built-in image has them already, which
//! halves the writes of a first boot.

pub const PROFILE_PATH: &str = "/etc/profile.d/tessera.sh";
pub const PROFILE: &str = r#"# Tessera's sudo comes first, and every user has the administrator's tools.
for folder in /usr/local/sbin /usr/sbin /sbin; do
    case ":$PATH:" in *":$folder:"*) ;; *) PATH="$PATH:$folder" ;; esac
done
unset folder
case "$PATH" in /.tessera/bin:*) ;; *) PATH="/.tessera/bin:$PATH" ;; esac
export PATH
"#;

pub const SSH_CONFIG_PATH: &str = "/etc/ssh/ssh_config.d/tessera.conf";
pub const SSH_CONFIG: &str = "# The slice's nodes are known hosts.
IgnoreUnknown KnownHostsCommand
KnownHostsCommand /.tessera/bin/guest known-host %H
";

/// A link to [`SUDO`], for programs that set a `PATH` of their own.
pub const SUDO_LINK: &str = "/usr/local/bin/sudo";
pub const SUDO: &str = "/.tessera/bin/sudo";
