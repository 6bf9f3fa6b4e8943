//! The gateway's host keys, and new keys for users who have none.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use russh::keys::PrivateKey;
use russh::keys::ssh_key::LineEnding;
use russh::keys::ssh_key::private::{EcdsaKeypair, Ed25519Keypair};
use tessera_model::ssh_key::SshKey;

/// Changing this would change every site's ECDSA key.
const ECDSA_LABEL: &[u8] = b"tessera ssh host key ecdsa-sha2-nistp256";

/// The Ed25519 key that identifies every node of this site, and an ECDSA key for clients that lack
/// Ed25519.
///
/// The second is derived from the first. One file therefore holds both, and a backup of any age
/// restores both.
#[derive(Clone)]
pub struct HostKey {
    private: Vec<PrivateKey>,
    public: Vec<SshKey>,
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
            let ecdsa = private.key_data().ed25519().map(derive_ecdsa).transpose()?;
            let private = Vec::from_iter([private].into_iter().chain(ecdsa));
            let public = private.iter().map(public_key).collect::<io::Result<_>>()?;
            Ok(Self { private, public })
        };
        load().map_err(|error: io::Error| {
            let text = format!("cannot use the SSH host key {}: {error}", path.display());
            io::Error::new(error.kind(), text)
        })
    }

    /// The public keys, ready for `known_hosts` lines. The stored key comes first.
    pub fn public(&self) -> Vec<String> {
        self.public
            .iter()
            .map(|key| key.as_str().to_owned())
            .collect()
    }

    pub(super) fn into_private(self) -> Vec<PrivateKey> {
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

/// Uses the one-step key derivation of NIST SP 800-56C. One result in 2^32 is not a valid scalar,
/// and the next counter is then tried.
fn derive_ecdsa(from: &Ed25519Keypair) -> io::Result<PrivateKey> {
    let candidate = |counter: u32| {
        let mut hash = openssl::sha::Sha256::new();
        hash.update(&counter.to_be_bytes());
        hash.update(&from.private.to_bytes());
        hash.update(ECDSA_LABEL);
        p256::SecretKey::from_slice(&hash.finish()).ok()
    };
    let secret = (1..=u32::MAX).find_map(candidate);
    let secret = secret.ok_or_else(|| io::Error::other("no ECDSA key can be derived from it"))?;
    let pair = EcdsaKeypair::NistP256 {
        public: secret.public_key().into(),
        private: secret.into(),
    };
    PrivateKey::new(pair.into(), "").map_err(io::Error::other)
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

    /// The expected key was computed with Python's `hashlib` and `cryptography`.
    #[test]
    fn the_ecdsa_key_of_a_seed_never_changes() {
        let key = derive_ecdsa(&Ed25519Keypair::from_seed(&[7; 32])).unwrap();
        assert_eq!(
            public_key(&key).unwrap().as_str(),
            "ecdsa-sha2-nistp256 AAAAE2VjZHNhLXNoYTItbmlzdHAyNTYAAAAIbmlzdHAyNTYAAABBBJZ74BUzBZAxcwX1Jb7i5uRqD96zNfotIMR5dZNptpOF8uvMYSBH6VnPm9otZ5TB+0zc9AkCcF8P89/qZnTiIuo="
        );
    }

    #[test]
    fn the_host_key_is_private_lasts_and_is_not_replaced_when_damaged() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let first = HostKey::load_or_create(&path).unwrap();
        assert!(first.public()[0].starts_with("ssh-ed25519 AAAA"));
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
