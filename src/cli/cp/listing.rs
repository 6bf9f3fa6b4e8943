//! Lists files with their inodes, here or in a node.
//!
//! SFTP does not report inodes, and only they show that two paths are one file. So the listing
//! comes from a shell script, which needs `sh`, `find` and `stat`.

use std::ffi::OsStr;
use std::io::{Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Prints a record for each argument. A record starts with `//`, since a name may hold a newline.
const STAT: &str = "stat -L -c '//%f|%d:%i|%w|%n'";
const REQUIRE_TOOLS: &str = "command -v stat >/dev/null && command -v find >/dev/null || exit 1\n";
const PREAMBLE: &str = "export LC_ALL=C TZ=UTC; echo\n";
/// Prints a record if an argument is its own destination, is `$target`, or is a folder above that.
const FIND_OVERLAP: &str = r#"
[ / -ef / ] || exit 1
[ -e "$target" ] && nearest=$target || nearest=$parent
for p; do
    name=${p%"${p##*[!/]}"}
    [ "$p" -ef "$target/${name##*/}" ] && echo //overlap
    above=$nearest
    while [ -e "$above" ]; do
        [ "$p" -ef "$above" ] && echo //overlap
        [ "$above" -ef "$above/.." ] && break
        above=$above/..
    done
done"#;
const PATHS_PER_COMMAND: usize = 100;
const SSH_FAILURE: i32 = 255;
const TYPE_MASK: u32 = 0o170_000;
const FOLDER_TYPE: u32 = 0o040_000;

/// Where a script runs.
pub(super) enum Shell {
    Local,
    /// It has the arguments with which `ssh` logs in to the node.
    Node([String; 5]),
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) path: PathBuf,
    pub(super) is_folder: bool,
    /// The numbers of the device and the inode.
    pub(super) inode: String,
    /// The time of creation, which tells apart equal numbers on two machines of a cluster.
    created: Option<String>,
}

/// A path that a source stands for, with itself and all that is beneath it.
pub(super) struct Tree {
    pub(super) top: PathBuf,
    pub(super) entries: Vec<Entry>,
}

impl Entry {
    pub(super) fn is_same_file(&self, other: &Self) -> bool {
        let times = self.created.as_ref().zip(other.created.as_ref());
        self.inode == other.inode && times.is_none_or(|(one, other)| one == other)
    }

    fn parse(record: &[u8]) -> Option<Self> {
        let mut fields = record.splitn(4, |byte| *byte == b'|');
        let mut text = || str::from_utf8(fields.next()?).ok();
        let (mode, inode, created) = (text()?, text()?, text()?);
        let is_known = created.starts_with(|c: char| c.is_ascii_digit());
        Some(Self {
            is_folder: u32::from_str_radix(mode, 16).ok()? & TYPE_MASK == FOLDER_TYPE,
            inode: inode.to_owned(),
            created: is_known.then(|| created.to_owned()),
            path: OsStr::from_bytes(fields.next()?).into(),
        })
    }
}

impl Shell {
    /// Lists what a source stands for, which in a node is a pattern. Returns `None` if the script
    /// cannot run there.
    pub(super) fn trees(&self, source: &Path) -> Result<Option<Vec<Tree>>> {
        let word = match self {
            Self::Local => quoted(source.as_os_str().as_bytes()),
            Self::Node(_) => pattern(source.as_os_str().as_bytes()),
        };
        let body =
            format!("; do printf '//top|%s\\n' \"$p\"; find -L \"$p\" -exec {STAT} {{}} +; done");
        let script = [
            REQUIRE_TOOLS.as_bytes(),
            b"for p in ",
            &word,
            body.as_bytes(),
        ];
        let Some(output) = self.run(&script.concat())? else {
            return Ok(None);
        };
        let mut trees = Vec::new();
        for record in records(&output) {
            if let Some(top) = record.strip_prefix(b"top|") {
                let (top, entries) = (OsStr::from_bytes(top).into(), Vec::new());
                trees.push(Tree { top, entries });
            } else if let Some(tree) = trees.last_mut() {
                tree.entries.extend(Entry::parse(record));
            }
        }
        Ok(Some(trees))
    }

    /// Lists those of the paths that exist. Returns `None` if the script cannot run there.
    pub(super) fn entries(&self, paths: &[&Path]) -> Result<Option<Vec<Entry>>> {
        let mut script = Vec::from(REQUIRE_TOOLS);
        for batch in paths.chunks(PATHS_PER_COMMAND) {
            script.extend(STAT.as_bytes());
            for path in batch {
                script.push(b' ');
                script.extend(quoted(path.as_os_str().as_bytes()));
            }
            script.push(b'\n');
        }
        let parse = |output: Vec<u8>| records(&output).filter_map(Entry::parse).collect();
        Ok(self.run(&script)?.map(parse))
    }

    /// Whether a pattern's matches would be copied onto or into themselves. This needs only `sh`,
    /// and does not look inside folders. Returns `None` if the script cannot run there.
    pub(super) fn overlaps(&self, source: &Path, target: &Path) -> Result<Option<bool>> {
        let word = |path: &Path| quoted(path.as_os_str().as_bytes());
        let script: [&[u8]; 7] = [
            b"target=",
            &word(target),
            b" parent=",
            &word(target.parent().unwrap_or(target)),
            b"; set -- ",
            &pattern(source.as_os_str().as_bytes()),
            FIND_OVERLAP.as_bytes(),
        ];
        let output = self.run(&script.concat())?;
        Ok(output.map(|it| records(&it).next().is_some()))
    }

    fn run(&self, script: &[u8]) -> Result<Option<Vec<u8>>> {
        let (program, arguments) = match self {
            Self::Local => ("sh", Vec::new()),
            Self::Node(login) => ("ssh", [&login[..], &["--".into(), "sh".into()]].concat()),
        };
        let run = || {
            let mut input = tempfile::tempfile()?;
            input.write_all(&[PREAMBLE.as_bytes(), script, b"\nprintf //\n"].concat())?;
            input.rewind()?;
            let mut command = Command::new(program);
            command.args(arguments).stdin(input);
            command.output()
        };
        let done = run().with_context(|| format!("cannot run `{program}` to list the files"))?;
        ensure!(
            done.status.code() != Some(SSH_FAILURE),
            "cannot log in to list the files: {}",
            String::from_utf8_lossy(&done.stderr)
        );
        Ok(done.status.success().then_some(done.stdout))
    }
}

/// The pieces between one `\n//` and the next.
fn records(output: &[u8]) -> impl Iterator<Item = &[u8]> {
    const MARK: &[u8] = b"\n//";
    let windows = output.windows(MARK.len()).enumerate();
    let mut marks = windows.filter(|(_, it)| *it == MARK).map(|(at, _)| at);
    let mut last = marks.next();
    marks.filter_map(move |end| output.get(last.replace(end)? + MARK.len()..end))
}

/// A shell word that stands for exactly these bytes.
fn quoted(text: &[u8]) -> Vec<u8> {
    let parts = Vec::from_iter(text.split(|byte| *byte == b'\''));
    [b"'", &parts.join(&b"'\\''"[..])[..], b"'"].concat()
}

/// A shell word that matches what `scp` matches. Only its wildcards and backslashes are special.
fn pattern(text: &[u8]) -> Vec<u8> {
    let (mut word, mut bytes) = (Vec::new(), text.iter());
    while let Some(&byte) = bytes.next() {
        match byte {
            b'*' | b'?' | b'[' | b']' | b'!' | b'-' | b':' => word.push(byte),
            // A class such as `[[:digit:]]` loses its meaning if its name is quoted.
            _ if byte.is_ascii_alphanumeric() => word.push(byte),
            b'\\' => word.extend(quoted(&[*bytes.next().unwrap_or(&byte)])),
            _ => word.extend(quoted(&[byte])),
        }
    }
    word
}
