//! The command line of `sudo`. No password is ever asked, so password options have no effect.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

const USAGE: &str = "usage: sudo [-bEHiknSsv] [-u USER] [NAME=VALUE]... [COMMAND [ARGUMENT]...]";

const LONG: [(&str, char); 15] = [
    ("askpass", 'A'),
    ("background", 'b'),
    ("list", 'l'),
    ("login", 'i'),
    ("non-interactive", 'n'),
    ("preserve-env", 'E'),
    ("preserve-groups", 'P'),
    ("prompt", 'p'),
    ("remove-timestamp", 'K'),
    ("reset-timestamp", 'k'),
    ("set-home", 'H'),
    ("shell", 's'),
    ("stdin", 'S'),
    ("user", 'u'),
    ("validate", 'v'),
];

#[derive(Debug, Default, PartialEq)]
pub struct Options {
    pub user: Option<String>,
    pub shell: Option<Shell>,
    pub keep_environment: bool,
    /// Variables to keep by name.
    pub keep: Vec<String>,
    pub set_home: bool,
    pub background: bool,
    pub list: bool,
    pub variables: Vec<(OsString, OsString)>,
    /// The program and its arguments, or only the arguments if `shell` is set. It is empty when
    /// there is nothing to run.
    pub command: Vec<OsString>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shell {
    Plain,
    Login,
}

impl Options {
    pub fn parse(arguments: &[OsString]) -> Result<Self, String> {
        let mut options = Self::default();
        let mut words = VecDeque::from(arguments.to_vec());
        let mut letters = String::new();
        while let Some(word) = words.pop_front() {
            let text = word.to_string_lossy();
            if text == "--" {
                break;
            } else if let Some(long) = text.strip_prefix("--") {
                letters.push(options.long(long, &mut words)?);
            } else if let Some(cluster) = text.strip_prefix('-') {
                options.cluster(cluster, &mut words)?;
                letters += cluster;
            } else if let Some(variable) = assignment(&word) {
                options.variables.push(variable);
            } else {
                words.push_front(word);
                break;
            }
        }
        options.command = words.into();
        if options.shell.is_some() && !options.command.is_empty() {
            options.command = vec!["-c".into(), shell_line(&options.command)];
        } else if options.command.is_empty() && options.shell.is_none() {
            let needs_none = letters.contains(['v', 'k', 'K', 'l']);
            return needs_none.then_some(options).ok_or_else(|| USAGE.into());
        }
        options.replace_su();
        Ok(options)
    }

    fn long(&mut self, word: &str, words: &mut VecDeque<OsString>) -> Result<char, String> {
        let (name, value) = word.split_once('=').unwrap_or((word, ""));
        let known = LONG.iter().find(|(long, _)| *long == name);
        let &(_, letter) = known.ok_or_else(|| format!("unknown option --{name}\n{USAGE}"))?;
        if letter == 'E' && !value.is_empty() {
            self.keep.extend(value.split(',').map(String::from));
        } else {
            self.cluster(&format!("{letter}{value}"), words)?;
        }
        Ok(letter)
    }

    fn cluster(&mut self, cluster: &str, words: &mut VecDeque<OsString>) -> Result<(), String> {
        let mut letters = cluster.chars();
        while let Some(letter) = letters.next() {
            match letter {
                'u' | 'p' => {
                    let value = match letters.as_str() {
                        "" => words.pop_front(),
                        attached => Some(attached.into()),
                    };
                    let value = value.ok_or_else(|| format!("-{letter} needs a value"))?;
                    if letter == 'u' {
                        self.user = Some(value.to_string_lossy().into_owned());
                    }
                    break;
                }
                'i' => self.shell = Some(Shell::Login),
                's' => self.shell = Some(Shell::Plain),
                'E' => self.keep_environment = true,
                'H' => self.set_home = true,
                'b' => self.background = true,
                'l' => self.list = true,
                'A' | 'K' | 'k' | 'n' | 'P' | 'S' | 'v' => {}
                _ => return Err(format!("unknown option -{letter}\n{USAGE}")),
            }
        }
        Ok(())
    }

    /// Does the work of `su [-] [USER] [-c LINE]`, as the image's own needs PAM and many user ids.
    fn replace_su(&mut self) {
        let mut words = self.command.iter();
        let program = words.next().and_then(|word| word.to_str());
        if !matches!(program, Some("su" | "/bin/su" | "/usr/bin/su")) {
            return;
        }
        let (mut shell, mut user, mut command) = (Shell::Plain, None, Vec::new());
        while let Some(word) = words.next() {
            match word.to_str() {
                Some("-" | "-l" | "--login") => shell = Shell::Login,
                Some("-c") => command = Vec::from_iter([word].into_iter().chain(words.next())),
                Some(name) if user.is_none() && !name.starts_with('-') => user = Some(name.into()),
                _ => return,
            }
        }
        self.command = command.into_iter().cloned().collect();
        (self.shell, self.user) = (Some(shell), user);
    }
}

fn assignment(word: &OsString) -> Option<(OsString, OsString)> {
    let bytes = word.as_bytes();
    let (name, value) = bytes.split_at(bytes.iter().position(|&byte| byte == b'=')?);
    let owned = |bytes: &[u8]| OsString::from_vec(bytes.to_vec());
    (!name.is_empty() && !name.contains(&b'/')).then(|| (owned(name), owned(&value[1..])))
}

/// Joins words for a shell as sudo does: all is escaped but `$`, so variables still expand.
fn shell_line(words: &[OsString]) -> OsString {
    let escape = |word: &OsString| -> Vec<u8> {
        let escaped = word.as_bytes().iter().flat_map(|&byte| match byte {
            b'\n' => b"'\n'".to_vec(),
            b'_' | b'-' | b'$' | 0x80.. => vec![byte],
            _ if byte.is_ascii_alphanumeric() => vec![byte],
            _ => vec![b'\\', byte],
        });
        match word.is_empty() {
            true => b"''".to_vec(),
            false => escaped.collect(),
        }
    };
    OsString::from_vec(Vec::from_iter(words.iter().map(escape)).join(&b' '))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Options, String> {
        Options::parse(&Vec::from_iter(line.split_whitespace().map(OsString::from)))
    }

    #[test]
    fn options_end_at_the_command() {
        let options = parse("-HSn -p x --user=bob A=b=c -- ls -u").unwrap();
        assert_eq!(options.user.as_deref(), Some("bob"));
        assert_eq!(options.variables, [("A".into(), "b=c".into())]);
        assert_eq!(options.command, ["ls", "-u"]);
        assert_eq!(parse("-Eubob ls"), parse("-E --user bob ls"));
    }

    #[test]
    fn a_shell_gets_one_escaped_line() {
        let options = parse("-i echo $HOME a;b").unwrap();
        assert_eq!(options.command, ["-c", r"echo $HOME a\;b"]);
    }

    #[test]
    fn plain_uses_of_su_become_shells() {
        assert_eq!(parse("su"), parse("-s"));
        assert_eq!(parse("su - bob -c id"), parse("-iu bob id"));
        assert_eq!(parse("su -m").unwrap().command, ["su", "-m"]);
    }

    #[test]
    fn only_some_options_stand_without_a_command() {
        assert_eq!(parse("-v"), Ok(Options::default()));
        assert_eq!(parse("-n"), Err(USAGE.into()));
        assert_eq!(parse("-u"), Err("-u needs a value".into()));
        assert!(parse("-Z ls").unwrap_err().starts_with("unknown option -Z"));
    }
}
