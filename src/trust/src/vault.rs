//! Secrets that must be shown again later, encrypted so that a copy of the store reveals none.

use std::io::{self, ErrorKind};
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use openssl::error::ErrorStack;
use openssl::rand::rand_bytes;
use openssl::symm::{Cipher, decrypt_aead, encrypt_aead};

use super::files;

const KEY_BYTES: usize = 32;
const NONCE_BYTES: usize = 12;
const TAG_BYTES: usize = 16;

/// An AES-256-GCM key.
pub struct Vault([u8; KEY_BYTES]);

impl Vault {
    pub(super) fn load_or_create(path: &Path) -> io::Result<Self> {
        match std::fs::read_to_string(path) {
            Ok(text) => {
                let key = STANDARD.decode(text.trim()).ok();
                let key = key.and_then(|key| key.try_into().ok());
                key.map(Self)
                    .ok_or_else(|| io::Error::other("it holds no key: restore it, or delete it"))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let mut key = [0; KEY_BYTES];
                rand_bytes(&mut key)?;
                files::write(path, &format!("{}\n", STANDARD.encode(key)))?;
                Ok(Self(key))
            }
            Err(error) => Err(error),
        }
    }

    /// Encrypts `secret`. Decrypting needs the same `context`, so the result cannot be moved to
    /// another record.
    pub fn seal(&self, secret: &str, context: &str) -> Result<String, ErrorStack> {
        let (mut nonce, mut tag) = ([0; NONCE_BYTES], [0; TAG_BYTES]);
        rand_bytes(&mut nonce)?;
        let (cipher, context, secret) =
            (Cipher::aes_256_gcm(), context.as_bytes(), secret.as_bytes());
        let ciphertext = encrypt_aead(cipher, &self.0, Some(&nonce), context, secret, &mut tag)?;
        Ok(STANDARD.encode([&nonce[..], &tag, &ciphertext].concat()))
    }

    /// Decrypts a secret. Returns `None` if it was sealed with another key or context.
    pub fn open(&self, sealed: &str, context: &str) -> Option<String> {
        let sealed = STANDARD.decode(sealed).ok()?;
        let (nonce, rest) = sealed.split_at_checked(NONCE_BYTES)?;
        let (tag, ciphertext) = rest.split_at_checked(TAG_BYTES)?;
        let cipher = Cipher::aes_256_gcm();
        let secret = decrypt_aead(
            cipher,
            &self.0,
            Some(nonce),
            context.as_bytes(),
            ciphertext,
            tag,
        );
        String::from_utf8(secret.ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_with_its_own_key_and_context() {
        let folder = tempfile::tempdir().unwrap();
        let vault = |name| Vault::load_or_create(&folder.path().join(name)).unwrap();
        let sealed = vault("a").seal("secret", "alice").unwrap();
        assert_eq!(vault("a").open(&sealed, "alice").unwrap(), "secret");
        assert_eq!(vault("a").open(&sealed, "bob"), None);
        assert_eq!(vault("b").open(&sealed, "alice"), None);
    }
}
