//! The gateway's host key, and new keys for users who have none.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use russh::keys::PrivateKey;
use russh::keys::ssh_key::LineEnding;
use russh::keys::ssh_key::private::Ed25519Keypair;
use tessera_model::account::SshKey;

/// The one Ed25519 key that identifies every node of this site.
#[derive(Clone)]
pub struct HostKey {
    private: PrivateKey,
    public: SshKey,
}

impl HostKey {
    /// A new file has mode 0600, and is created atomically. A damaged one is never replaced.
    pub fn load_or_create(path: &Path) -> io::Result<Self> {
        let load = || {
            if !path.try_exists()? {
                create(path)?;
            }
            let private = PrivateKey::from_openssh(std::fs::read(path)?);
            let private = private.map_err(|error| {
                io::Error::other(format!(
                    "{error}: restore it, or delete it to get a new key"
                ))
            })?;
            let public = public_key(&private)?;
            Ok(Self { private, public })
        };
        load().map_err(|error: io::Error| {
            let text = format!("cannot use the SSH host key {}: {error}", path.display());
            io::Error::new(error.kind(), text)
        })
    }

    /// As `ssh-ed25519 AAAA...`, ready for a `known_hosts` line.
    pub fn public(&self) -> &str {
        self.public.as_str()
    }

    pub(super) fn into_private(self) -> PrivateKey {
        self.private
    }
}

/// A new Ed25519 key: the text of its private file, and its public half.
pub fn new_user_key(comment: &str) -> io::Result<(String, SshKey)> {
    let mut seed = [0; 32];
    openssl::rand::rand_priv_bytes(&mut seed)?;
    let pair = Ed25519Keypair::from_seed(&seed);
    let key = PrivateKey::new(pair.into(), comment).map_err(io::Error::other)?;
    let text = key.to_openssh(LineEnding::LF).map_err(io::Error::other)?;
    Ok((text.to_string(), public_key(&key)?))
}

fn public_key(key: &PrivateKey) -> io::Result<SshKey> {
    let text = key.public_key().to_openssh().map_err(io::Error::other)?;
    text.parse().map_err(io::Error::other)
}

fn create(path: &Path) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let mut temporary = tempfile::NamedTempFile::new_in(folder)?;
    temporary.write_all(new_user_key("")?.0.as_bytes())?;
    temporary.as_file().sync_all()?;
    match temporary.persist_noclobber(path) {
        Err(failed) if failed.error.kind() != ErrorKind::AlreadyExists => Err(failed.error),
        _ => std::fs::File::open(folder)?.sync_all(),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_host_key_is_private_lasts_and_is_not_replaced_when_damaged() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let first = HostKey::load_or_create(&path).unwrap();
        assert!(first.public().starts_with("ssh-ed25519 AAAA"));
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(
            HostKey::load_or_create(&path).unwrap().public(),
            first.public()
        );

        std::fs::write(&path, "damaged").unwrap();
        let error = HostKey::load_or_create(&path).err().unwrap();
        assert!(error.to_string().contains("delete it"), "{error}");
        assert_eq!(std::fs::read(&path).unwrap(), b"damaged");
    }
}
