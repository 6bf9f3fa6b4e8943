//! `geni-get`, and the values that it prints. Each is a file, so init's memory holds none.

use std::ffi::OsString;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::configure::replace;
use crate::{Context, STATE};

pub fn store(facts: &[(String, String)]) -> io::Result<()> {
    fs::create_dir_all(folder()).cannot("store the node's description")?;
    facts.iter().try_for_each(|(key, value)| {
        let path = path(key).ok_or_else(|| io::Error::other(format!("{key:?} is not a key")))?;
        replace(path, value.as_bytes())
    })
}

pub fn geni_get(arguments: &[OsString]) -> io::Result<ExitCode> {
    let key = match arguments {
        [key] => key.to_str().unwrap_or_default(),
        _ => "",
    };
    let text = match (key, path(key).map(fs::read_to_string)) {
        (_, Some(Ok(value))) => value,
        ("commands", _) => keys().join("\n"),
        _ => {
            let known = keys().join(", ");
            return Err(io::Error::other(format!("give one key of: {known}")));
        }
    };
    writeln!(io::stdout(), "{}", text.trim_end_matches('\n'))?;
    Ok(ExitCode::SUCCESS)
}

fn keys() -> Vec<String> {
    let files = fs::read_dir(folder()).into_iter().flatten().flatten();
    let mut keys = Vec::from_iter(files.filter_map(|file| file.file_name().into_string().ok()));
    keys.push("commands".to_owned());
    keys.sort();
    keys
}

fn folder() -> PathBuf {
    Path::new(STATE).join("facts")
}

fn path(key: &str) -> Option<PathBuf> {
    let legal = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
    (!key.is_empty() && key.chars().all(legal)).then(|| folder().join(key))
}
