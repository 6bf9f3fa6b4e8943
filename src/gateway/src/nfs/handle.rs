//! File handles. One names a volume and a file in it, and is sealed with the volume's key.
//!
//! The server keeps nothing that a handle depends on, so handles outlast it.

use openssl::sha::Sha256;
use rustix::fs::{Statx, StatxFlags};
use tessera_model::volume::Key;
use uuid::Uuid;

const SEAL: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    pub volume: Uuid,
    pub inode: u64,
    /// When the file was made, which tells it from a later one with the same inode.
    born: u64,
}

impl Handle {
    pub fn of(volume: Uuid, file: &Statx) -> Self {
        let is_known = file.stx_mask & StatxFlags::BTIME.bits() != 0;
        let (seconds, rest) = (file.stx_btime.tv_sec, file.stx_btime.tv_nsec);
        let born = seconds.cast_unsigned() << 32 | u64::from(rest);
        Self {
            volume,
            inode: file.stx_ino,
            born: if is_known { born } else { 0 },
        }
    }

    pub fn seal(self, key: Key) -> Vec<u8> {
        let [inode, born] = [self.inode, self.born].map(u64::to_be_bytes);
        let mut bytes = [self.volume.as_bytes().as_slice(), &inode, &born].concat();
        // The input has one length and the digest is cut short, so a keyed hash serves as a MAC.
        let mut hash = Sha256::new();
        hash.update(&key.0);
        hash.update(&bytes);
        bytes.extend(hash.finish().into_iter().take(SEAL));
        bytes
    }

    /// What `bytes` claim. That counts for nothing until [`Self::is_sealed`] says so.
    pub fn claimed(bytes: &[u8]) -> Option<Self> {
        let (volume, rest) = bytes.split_first_chunk()?;
        let (inode, rest) = rest.split_first_chunk()?;
        Some(Self {
            volume: Uuid::from_bytes(*volume),
            inode: u64::from_be_bytes(*inode),
            born: u64::from_be_bytes(*rest.first_chunk()?),
        })
    }

    pub fn is_sealed(self, bytes: &[u8], key: Key) -> bool {
        same_secret(bytes, &self.seal(key))
    }
}

/// Takes as long wherever the two differ.
pub fn same_secret(given: &[u8], right: &[u8]) -> bool {
    given.len() == right.len() && openssl::memcmp::eq(given, right)
}
