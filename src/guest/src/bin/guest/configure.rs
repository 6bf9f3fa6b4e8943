//! Accounts, host names and the login `PATH`.
//!
//! This is done from inside the node, so a symbolic link that a user creates cannot lead out of
//! it. Files are only appended to or changed between markers, so users' own edits are kept.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, symlink};
use std::path::Path;

use tessera_guest::files::{PROFILE, PROFILE_PATH, SSH_CONFIG, SSH_CONFIG_PATH, SUDO, SUDO_LINK};

use crate::accounts::{self, Group, User, read};
use crate::{Context, STATE};

const FIRST_UID: u32 = 1000;
const BEGIN: &str = "# Tessera rewrites the lines from here\n";
const END: &str = "# to here.\n";

pub fn apply(hostname: &str, hosts: &str, resolvers: &str, logins: &[String]) -> io::Result<()> {
    replace("/etc/hostname", format!("{hostname}\n").as_bytes())?;
    let old = fs::read("/etc/hosts").unwrap_or_default();
    replace(
        "/etc/hosts",
        &with_block(&old, &hosts_block(hostname, hosts)),
    )?;
    set_resolvers(resolvers)?;
    add_accounts(logins)?;
    replace(format!("{STATE}/logins"), logins.join("\n").as_bytes())?;
    install_profile()?;
    replace(SSH_CONFIG_PATH, SSH_CONFIG.as_bytes())?;
    let shell = fs::metadata(accounts::default_shell());
    shell.map(drop).cannot("find /bin/sh in the node's image")
}

/// Whether a name or an address is one that Tessera put in `/etc/hosts`.
pub fn is_neighbour(host: &str) -> bool {
    let hosts = read("/etc/hosts");
    let block = hosts
        .rsplit_once(BEGIN)
        .and_then(|(_, rest)| rest.split_once(END));
    let mut words = block.unwrap_or_default().0.split_whitespace();
    words.any(|word| word.eq_ignore_ascii_case(host))
}

/// Makes a file, or replaces its contents atomically unless it has them already.
fn replace(path: impl AsRef<Path>, contents: &[u8]) -> io::Result<()> {
    let path = path.as_ref();
    let write = || match fs::read(path) {
        Ok(old) if old == contents => Ok(()),
        Err(_) if path.symlink_metadata().is_err() => {
            let folder = path.parent().filter(|folder| !folder.is_dir());
            folder.map_or(Ok(()), fs::create_dir_all)?;
            fs::write(path, contents)
        }
        _ => {
            let temporary = path.with_added_extension("new~");
            fs::write(&temporary, contents)?;
            fs::rename(&temporary, path)
        }
    };
    write().cannot(format_args!("write {}", path.display()))
}

fn append(path: &str, line: &str) -> io::Result<()> {
    let old = read(path);
    let lacks_newline = !old.is_empty() && !old.ends_with('\n');
    let text = format!("{}{line}\n", if lacks_newline { "\n" } else { "" });
    let file = File::options().append(true).create(true).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .cannot(format_args!("write {path}"))
}

/// The resolvers go first in the file, because an image may name the servers of the machine that it
/// was built on.
fn set_resolvers(resolvers: &str) -> io::Result<()> {
    const PATH: &str = "/etc/resolv.conf";
    let old = read(PATH);
    if old.contains(BEGIN) {
        replace(PATH, &with_block(old.as_bytes(), resolvers))
    } else if resolvers.is_empty() {
        Ok(())
    } else {
        replace(PATH, [BEGIN, resolvers, END, &old].concat().as_bytes())
    }
}

fn hosts_block(hostname: &str, hosts: &str) -> String {
    let mut block = "127.0.0.1\tlocalhost\n::1\tlocalhost ip6-localhost ip6-loopback\n".to_owned();
    if !hosts.split_ascii_whitespace().any(|name| name == hostname) {
        block += &format!("127.0.1.1\t{hostname}\n");
    }
    block + hosts
}

/// Puts `block` between the markers, which are added at the end if they are not there.
fn with_block(old: &[u8], block: &str) -> Vec<u8> {
    let lines = Vec::from_iter(old.split_inclusive(|&byte| byte == b'\n'));
    let end = lines.iter().rposition(|line| *line == END.as_bytes());
    let span = end.and_then(|end| {
        let begin = lines[..end].iter().rposition(|l| *l == BEGIN.as_bytes())?;
        Some((begin, end + 1))
    });
    let (begin, end) = span.unwrap_or((lines.len(), lines.len()));
    let mut new = lines[..begin].concat();
    if new.last().is_some_and(|&byte| byte != b'\n') {
        new.push(b'\n');
    }
    new.extend([BEGIN, block, END].concat().bytes());
    new.extend(lines[end..].concat());
    new
}

fn add_accounts(logins: &[String]) -> io::Result<()> {
    let (mut users, mut groups) = (accounts::users(), accounts::groups());
    let numbered = logins.iter().map(String::as_str).zip(FIRST_UID..);
    for (login, wanted) in [("root", 0)].into_iter().chain(numbered) {
        if !users.iter().any(|user| user.name == login) {
            let user = add_user(login, wanted, &users, &mut groups)?;
            users.extend(user);
        }
        let user = users.iter().find(|user| user.name == login);
        user.map_or(Ok(()), make_home)?;
    }
    Ok(())
}

/// The line in `/etc/passwd` comes last, so an interrupted attempt is repeated.
fn add_user(
    login: &str,
    wanted: u32,
    users: &[User],
    groups: &mut Vec<Group>,
) -> io::Result<Option<User>> {
    let (uid, home) = match login {
        "root" => (0, "/root".to_owned()),
        _ => (
            first_free(wanted, |id| users.iter().any(|user| user.uid == id)),
            format!("/home/{login}"),
        ),
    };
    let gid = match groups.iter().find(|group| group.name == login) {
        Some(group) => group.gid,
        None => {
            let gid = first_free(uid, |id| groups.iter().any(|group| group.gid == id));
            let line = format!("{login}:x:{gid}:");
            append("/etc/group", &line)?;
            groups.extend(Group::parse(&line));
            gid
        }
    };
    let (shadow, prefix) = (read("/etc/shadow"), format!("{login}:"));
    if !shadow.is_empty() && !shadow.lines().any(|line| line.starts_with(&prefix)) {
        append("/etc/shadow", &format!("{login}:*:::::::"))?;
    }
    let shell = accounts::default_shell();
    let line = format!("{login}:x:{uid}:{gid}::{home}:{shell}");
    append("/etc/passwd", &line)?;
    Ok(User::parse(&line))
}

fn first_free(from: u32, taken: impl Fn(u32) -> bool) -> u32 {
    (from..u32::MAX).find(|&id| !taken(id)).unwrap_or(from)
}

fn make_home(user: &User) -> io::Result<()> {
    let home = Path::new(&user.home);
    let found = home.symlink_metadata();
    if home.starts_with("/home") && found.as_ref().is_ok_and(|it| it.is_dir() && it.uid() == 0) {
        // The home was created as the parent of a mount point, or is itself a mount, which may be
        // read-only.
        user.own(home).ok();
    }
    if !home.is_absolute() || found.is_ok() {
        return Ok(());
    }
    let made = DirBuilder::new().recursive(true).mode(0o755).create(home);
    made.cannot(format_args!("make {}", user.home))?;
    for file in fs::read_dir("/etc/skel").into_iter().flatten().flatten() {
        let copy = home.join(file.file_name());
        if file.path().is_file() && fs::copy(file.path(), &copy).is_ok() {
            user.own(copy)?;
        }
    }
    user.own(home)
}

/// Keeps Tessera's tools in `PATH`, which most images' `/etc/profile` resets.
fn install_profile() -> io::Result<()> {
    replace(PROFILE_PATH, PROFILE.as_bytes())?;
    if !read("/etc/profile").contains("profile.d") {
        append("/etc/profile", &format!(". {PROFILE_PATH}"))?;
    }
    // This fails harmlessly if the image lacks the folder or already has the file.
    let _ = symlink(SUDO, SUDO_LINK);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_outside_the_markers_are_kept_whatever_their_bytes() {
        let mut first = with_block(b"1.1.1.1 caf\xe9", "old\n");
        first.extend(b"2.2.2.2 mine\n");
        let second = with_block(&first, "new\n");
        let block = [BEGIN, "new\n", END].concat();
        let parts = [b"1.1.1.1 caf\xe9\n", block.as_bytes(), b"2.2.2.2 mine\n"];
        assert_eq!(second, parts.concat());
        assert_eq!(with_block(&second, "new\n"), second);
    }

    #[test]
    fn a_node_can_always_resolve_its_own_name() {
        assert!(hosts_block("a", "10.0.0.2\tab\n").contains("127.0.1.1\ta\n"));
        assert!(!hosts_block("a", "10.0.0.1\ta-0 a\n").contains("127.0.1.1"));
    }
}
