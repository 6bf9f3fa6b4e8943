//! File handles. One names a volume and a file in it, and is signed with the volume's key.
//!
//! The server keeps nothing that a handle depends on, so handles survive a restart.

use openssl::sha::Sha256;
use rustix::fs::{Statx, StatxFlags};
use tessera_model::volume::Key;
use uuid::Uuid;

const MAC_LENGTH: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    pub volume: Uuid,
    pub inode: u64,
    /// When the file was made, which distinguishes it from a later one with the same inode.
    birth_time: u64,
}

impl Handle {
    pub fn of(volume: Uuid, file: &Statx) -> Self {
        let is_known = file.stx_mask & StatxFlags::BTIME.bits() != 0;
        let (seconds, rest) = (file.stx_btime.tv_sec, file.stx_btime.tv_nsec);
        let birth_time = seconds.cast_unsigned() << 32 | u64::from(rest);
        Self {
            volume,
            inode: file.stx_ino,
            birth_time: if is_known { birth_time } else { 0 },
        }
    }

    pub fn sign(self, key: Key) -> Vec<u8> {
        let [inode, birth_time] = [self.inode, self.birth_time].map(u64::to_be_bytes);
        let mut bytes = [self.volume.as_bytes().as_slice(), &inode, &birth_time].concat();
        // The input has a fixed length and the digest is truncated, so a keyed hash serves as a
        // MAC.
        let mut hash = Sha256::new();
        hash.update(&key.0);
        hash.update(&bytes);
        bytes.extend(hash.finish().into_iter().take(MAC_LENGTH));
        bytes
    }

    /// Parses a handle, which must not be trusted until [`Self::verify`] has accepted it.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (volume, rest) = bytes.split_first_chunk()?;
        let (inode, rest) = rest.split_first_chunk()?;
        Some(Self {
            volume: Uuid::from_bytes(*volume),
            inode: u64::from_be_bytes(*inode),
            birth_time: u64::from_be_bytes(*rest.first_chunk()?),
        })
    }

    pub fn verify(self, bytes: &[u8], key: Key) -> bool {
        constant_time_eq(bytes, &self.sign(key))
    }
}

/// Compares two secrets in a time that does not depend on where they differ.
pub fn constant_time_eq(given: &[u8], right: &[u8]) -> bool {
    given.len() == right.len() && openssl::memcmp::eq(given, right)
}
