//! A public key's wire encoding: its type and then its fields, each after a 32-bit length.
//!
//! The `ssh-key` crate is not used, as every crate would then wait for its cryptography to compile.

use std::ops::RangeInclusive;

use super::Problem;

/// The sizes of RSA key whose signatures the gateway verifies.
pub const RSA_BITS: RangeInclusive<usize> = 1024..=8192;
/// RFC 4251's limit on an algorithm's name.
const MAX_TYPE: usize = 64;

/// The type that a blob starts with, whether or not the rest is sound.
pub fn kind(blob: &[u8]) -> Option<&str> {
    str::from_utf8(Fields(blob).take().ok()?).ok()
}

/// Returns the key's type, if the key is whole and the gateway can verify its signatures.
pub fn check(blob: &[u8]) -> Result<&str, Problem> {
    let mut fields = Fields(blob);
    let kind = str::from_utf8(fields.take()?).map_err(|_| Problem::Damaged)?;
    match kind {
        "ssh-ed25519" | "sk-ssh-ed25519@openssh.com" => fields.require(|key| key.len() == 32)?,
        "ecdsa-sha2-nistp256" | "sk-ecdsa-sha2-nistp256@openssh.com" => {
            fields.point("nistp256", 32)?
        }
        "ecdsa-sha2-nistp384" => fields.point("nistp384", 48)?,
        "ecdsa-sha2-nistp521" => fields.point("nistp521", 66)?,
        "ssh-rsa" => fields.rsa()?,
        _ if kind.ends_with("-cert-v01@openssh.com") => return Err(Problem::Certificate),
        _ if is_type_name(kind) => return Err(Problem::UnsupportedType(kind.to_owned())),
        _ => return Err(Problem::Damaged),
    }
    if kind.starts_with("sk-") {
        let _application = fields.take()?;
    }
    fields.0.is_empty().then_some(kind).ok_or(Problem::Damaged)
}

pub fn encode(fields: &[&[u8]]) -> Vec<u8> {
    let with_length = |field: &&[u8]| [&(field.len() as u32).to_be_bytes(), *field].concat();
    fields.iter().flat_map(with_length).collect()
}

pub fn is_type_name(word: &str) -> bool {
    let is_legal = |c: char| c.is_ascii_alphanumeric() || "-@.".contains(c);
    let families = ["ssh-", "ecdsa-", "sk-"];
    word.len() <= MAX_TYPE
        && word.chars().all(is_legal)
        && families.iter().any(|family| word.starts_with(family))
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self) -> Result<&'a [u8], Problem> {
        let (length, rest) = self.0.split_first_chunk().ok_or(Problem::CutShort)?;
        let length = u32::from_be_bytes(*length) as usize;
        let (field, rest) = rest.split_at_checked(length).ok_or(Problem::CutShort)?;
        self.0 = rest;
        Ok(field)
    }

    fn require(&mut self, is_sound: impl FnOnce(&[u8]) -> bool) -> Result<(), Problem> {
        is_sound(self.take()?).then_some(()).ok_or(Problem::Damaged)
    }

    /// A curve's name, and an uncompressed point whose coordinates have `size` bytes each.
    fn point(&mut self, curve: &str, size: usize) -> Result<(), Problem> {
        self.require(|name| name == curve.as_bytes())?;
        self.require(|point| matches!(point, [4, both @ ..] if both.len() == 2 * size))
    }

    fn rsa(&mut self) -> Result<(), Problem> {
        let [_exponent, bits] = [self.odd_number_bits()?, self.odd_number_bits()?];
        RSA_BITS
            .contains(&bits)
            .then_some(())
            .ok_or(Problem::RsaSize(bits))
    }

    /// The size of a number that must be positive and odd, as both of an RSA key's are.
    fn odd_number_bits(&mut self) -> Result<usize, Problem> {
        let digits = match self.take()? {
            [0, rest @ ..] => rest,
            all @ [..0x80, ..] => all,
            _ => return Err(Problem::Damaged),
        };
        match (digits.first(), digits.last()) {
            (Some(high @ 1..), Some(low)) if low % 2 == 1 => {
                Ok(8 * digits.len() - high.leading_zeros() as usize)
            }
            _ => Err(Problem::Damaged),
        }
    }
}
