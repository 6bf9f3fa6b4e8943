//! The SSH keys that a user is enrolled with: those in a file that they gave, or a new pair.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tessera_gateway::new_user_key;
use tessera_model::ssh_key::{self, MAX_KEY_FILE, SshKey};

const GENERATED_KEY: &str = "id_ed25519";
const FIRST_GIVEN_KEY: &str = "ssh_key.pub";

pub enum LoginKeys {
    Generated { private: String, public: SshKey },
    Given { file: PathBuf, keys: Vec<SshKey> },
}

impl LoginKeys {
    /// Reads the keys in `file`, or without one makes a pair for `user`.
    pub fn choose(file: Option<&Path>, user: &str) -> Result<Self> {
        let Some(file) = file else {
            let comment = user.replace(|c: char| !c.is_ascii_graphic(), "_");
            let (private, public) = new_user_key(&comment)?;
            return Ok(Self::Generated { private, public });
        };
        Ok(Self::Given {
            keys: read(file).with_context(|| format!("cannot use {}", file.display()))?,
            file: std::path::absolute(file)?,
        })
    }

    pub fn lines(&self) -> Vec<String> {
        let keys = match self {
            Self::Generated { public, .. } => std::slice::from_ref(public),
            Self::Given { keys, .. } => keys,
        };
        keys.iter().map(|key| key.as_str().to_owned()).collect()
    }

    /// The names of the public keys' files in the user's folder. Each key has its own, as `ssh` and
    /// omni expect.
    pub fn public_files(&self) -> Vec<String> {
        let name = |number| match number {
            1 => FIRST_GIVEN_KEY.to_owned(),
            _ => format!("ssh_key_{number}.pub"),
        };
        match self {
            Self::Generated { .. } => vec![format!("{GENERATED_KEY}.pub")],
            Self::Given { keys, .. } => (1..=keys.len()).map(name).collect(),
        }
    }

    /// The path of the private key, relative to the user's folder. If no such file is known, it is
    /// a public key, by which `ssh` finds the private one in an agent.
    pub fn identity(&self) -> PathBuf {
        match self {
            Self::Generated { .. } => GENERATED_KEY.into(),
            Self::Given { file, .. } if file.extension().is_some_and(|end| end == "pub") => {
                file.with_extension("")
            }
            Self::Given { file, .. } => private_key(file).unwrap_or_else(|| FIRST_GIVEN_KEY.into()),
        }
    }

    /// Says that logins need an agent, if the private key is not beside the file that was given.
    pub fn agent_notice(&self) -> Option<String> {
        match self {
            Self::Given { file, .. } if private_key(file).is_none() => Some(format!(
                "No private key is beside {}, so logins with this folder need an SSH agent that \
                 holds the key: add it with `ssh-add`.",
                file.display()
            )),
            _ => None,
        }
    }

    /// The files by which `ssh` finds given keys in an agent, wherever their private halves are.
    pub fn agent_identities(&self) -> Vec<String> {
        match self {
            Self::Generated { .. } => Vec::new(),
            Self::Given { .. } => self.public_files(),
        }
    }

    /// The name and the text of each file that goes in the user's folder.
    pub fn files(&self) -> Vec<(String, String)> {
        let texts = self.lines().into_iter().map(|line| line + "\n");
        let mut files = Vec::from_iter(self.public_files().into_iter().zip(texts));
        if let Self::Generated { private, .. } = self {
            files.push((GENERATED_KEY.to_owned(), private.clone()));
        }
        files
    }
}

/// The file beside `public` that has the same name without the extension, if there is one.
fn private_key(public: &Path) -> Option<PathBuf> {
    Some(public.with_extension("")).filter(|sibling| sibling != public && sibling.is_file())
}

fn read(file: &Path) -> Result<Vec<SshKey>> {
    let mut bytes = Vec::new();
    // UTF-16 takes two bytes a character. What is read of a longer file is still too long.
    let limit = 3 * MAX_KEY_FILE as u64;
    File::open(file)?.take(limit).read_to_end(&mut bytes)?;
    Ok(ssh_key::read(&[encoding_rs::UTF_8.decode(&bytes).0])?)
}
