//! The built-in image's `/etc`.
//!
//! Only the host's files that the programs in `/usr` need are copied, by name, and only if every
//! user of the host may read them. Links are copied as links, so they resolve inside the node.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fs, io};

use tessera_guest::files;

use super::Tree;

/// A name that ends in `*` stands for all that start so.
const COPIED: &[&str] = &[
    "alternatives",
    "bash.bashrc",
    "bashrc",
    "ca-certificates/extracted",
    "crypto-policies",
    "debian_version",
    "ethertypes",
    "fonts",
    "groff",
    "inputrc",
    "iproute2",
    "java-*",
    "ld.so.cache",
    "ld.so.conf",
    "ld.so.conf.d",
    "libnl-3",
    "locale.alias",
    "localtime",
    "login.defs",
    "lsb-release",
    "magic",
    "manpath.config",
    "mime.types",
    "netconfig",
    "os-release",
    "pki/ca-trust/extracted",
    "pki/tls/cert.pem",
    "pki/tls/certs",
    "pki/tls/openssl.cnf",
    "profile",
    "protocols",
    "python3*",
    "rpc",
    "services",
    "shells",
    "skel",
    "ssl/cert.pem",
    "ssl/certs",
    "ssl/openssl.cnf",
    "terminfo",
    "timezone",
    "vim",
];

const WRITTEN: &[(&str, &str)] = &[
    ("/etc/fstab", ""),
    ("/etc/resolv.conf", ""),
    ("/etc/host.conf", "multi on\n"),
    (
        "/etc/ssh/ssh_config",
        "Include /etc/ssh/ssh_config.d/*.conf\n",
    ),
    (
        "/etc/nsswitch.conf",
        "passwd: files\ngroup: files\nshadow: files\nhosts: files dns\nnetworks: files\n\
         protocols: files\nservices: files\nethers: files\nrpc: files\n",
    ),
    (
        "/etc/group",
        "root:x:0:\ntty:x:5:\ntcpdump:x:72:\nusers:x:100:\nnogroup:x:65534:\n",
    ),
    (files::PROFILE_PATH, files::PROFILE),
    (files::SSH_CONFIG_PATH, files::SSH_CONFIG),
];

/// Fills `etc` in `root` from the one in `host`.
pub fn fill(root: &Tree, host: &Path, one_id: bool) -> io::Result<()> {
    root.folder("etc/profile.d")?;
    root.folder("etc/ssh")?;
    root.folder("etc/ssh/ssh_config.d")?;
    for name in COPIED {
        for path in matches(host, name)? {
            let folders: Vec<_> = path.ancestors().skip(1).collect();
            folders
                .iter()
                .rev()
                .try_for_each(|folder| root.folder(folder))?;
            copy(host, &path, root)?;
        }
    }
    for (path, content) in WRITTEN {
        root.file(path.trim_start_matches('/'), content)?;
    }
    root.file("etc/passwd", passwd(one_id))?;
    root.link("etc/mtab", "/proc/self/mounts")
}

fn passwd(one_id: bool) -> String {
    let shell = if Path::new("/bin/bash").exists() {
        "/bin/bash"
    } else {
        "/bin/sh"
    };
    // tcpdump will not run unless it can become this user.
    let tcpdump = if one_id { 0 } else { 72 };
    format!(
        "root:x:0:0:root:/root:{shell}\n\
         tcpdump:x:{tcpdump}:{tcpdump}::/var/empty:/bin/false\n\
         nobody:x:65534:65534::/var/empty:/bin/false\n"
    )
}

/// Returns the entries of the host's `etc` that match `name`, as paths relative to `host`.
fn matches(host: &Path, name: &str) -> io::Result<Vec<std::path::PathBuf>> {
    let etc = Path::new("etc");
    let Some(prefix) = name.strip_suffix('*') else {
        let path = Some(etc.join(name)).filter(|path| host.join(path).symlink_metadata().is_ok());
        return Ok(path.into_iter().collect());
    };
    let names = fs::read_dir(host.join(etc))?
        .flatten()
        .map(|entry| entry.file_name());
    let names = names.filter(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()));
    Ok(names.map(|name| etc.join(name)).collect())
}

fn copy(host: &Path, path: &Path, root: &Tree) -> io::Result<()> {
    let source = host.join(path);
    if let Ok(target) = fs::read_link(&source) {
        return root.link(path, target);
    }
    let Ok(found) = source.symlink_metadata() else {
        return Ok(());
    };
    let others_may = |bits| found.permissions().mode() & bits == bits;
    if found.is_file() && others_may(0o4) {
        root.file(path, fs::read(source)?)?;
    } else if found.is_dir() && others_may(0o5) {
        root.folder(path)?;
        for entry in fs::read_dir(source)? {
            copy(host, &path.join(entry?.file_name()), root)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_listed_files_that_anyone_may_read_are_copied() {
        let dir = tempfile::tempdir().unwrap();
        let host = Tree::new(dir.path().join("host"), 0).unwrap();
        for folder in ["etc/ssl/certs", "etc/ssl/private", "etc/python3.13"] {
            host.folder(folder).unwrap();
            host.set_mode(folder, 0o755).unwrap();
        }
        let files = [
            ("etc/services", 0o644, true),
            ("etc/python3.13/sitecustomize.py", 0o644, true),
            ("etc/ssl/certs/ca.pem", 0o644, true),
            ("etc/ssl/certs/with-key.pem", 0o640, false),
            ("etc/ssl/private/site.key", 0o644, false),
            ("etc/shadow", 0o644, false),
        ];
        for (file, mode, _) in files {
            host.file(file, "content").unwrap();
            host.set_mode(file, mode).unwrap();
        }
        host.link("etc/ssl/certs/link.pem", "../private/site.key")
            .unwrap();

        let node = dir.path().join("node");
        let root = Tree::new(&node, 0).unwrap();
        fill(&root, &dir.path().join("host"), true).unwrap();
        for (file, _, copied) in files {
            assert_eq!(node.join(file).exists(), copied, "{file}");
        }
        let link = node.join("etc/ssl/certs/link.pem");
        assert!(link.is_symlink() && !link.exists());
    }
}
