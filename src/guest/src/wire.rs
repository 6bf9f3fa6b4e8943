//! The encoding beneath the guest protocol, compiled into both of its ends.
//!
//! It is SSH's encoding: big-endian numbers, and strings and lists with a 32-bit length prefix. So
//! the SFTP server reads its packets with the same code. Decoding allocates only for bytes that
//! have arrived, never for a claimed length.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

/// A value that can be sent. `take` consumes one from the front of its input.
pub trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(input: &mut &[u8]) -> Option<Self>;
}

/// An enum whose variants are identified by a leading byte.
pub trait Tagged {
    const TAGS: &[u8];
    fn tag(&self) -> u8;
}

/// Bytes that need not be text.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Blob(pub Vec<u8>);

/// Encodes a message with a length prefix.
pub fn frame(message: &impl Wire) -> Vec<u8> {
    let mut out = vec![0; 4];
    message.put(&mut out);
    let length = (out.len() - 4) as u32;
    out[..4].copy_from_slice(&length.to_be_bytes());
    out
}

/// Decodes the whole body of a frame. Bytes left over are an error: they would be a field from a
/// later version, and the receiver must not acknowledge a message of which it has ignored a part.
pub fn decode<T: Wire>(mut body: &[u8]) -> Option<T> {
    T::take(&mut body).filter(|_| body.is_empty())
}

/// Declares a struct, or an enum with a tag for each variant, that is sent field by field.
#[macro_export]
macro_rules! message {
    ($(#[$doc:meta])* pub struct $name:ident {
        $($(#[$field_doc:meta])* pub $field:ident: $type:ty,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name { $($(#[$field_doc])* pub $field: $type,)* }

        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Wire::take(input)?,)* })
            }
        }
    };
    ($(#[$doc:meta])* pub enum $name:ident {
        $($(#[$variant_doc:meta])* $tag:literal => $variant:ident
            $({ $($field:ident: $type:ty),* })?,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$variant_doc])* $variant $({ $($field: $type),* })?,)* }

        impl $crate::wire::Tagged for $name {
            const TAGS: &[u8] = &[$($tag),*];

            fn tag(&self) -> u8 {
                match self {
                    $(Self::$variant { .. } => $tag,)*
                }
            }
        }

        impl Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $({ $($field),* })? => {
                        out.push($tag);
                        $($($field.put(out);)*)?
                    })*
                }
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match u8::take(input)? {
                    $($tag => Some(Self::$variant $({ $($field: Wire::take(input)?),* })?),)*
                    _ => None,
                }
            }
        }
    };
}
pub use message;

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend(self.to_be_bytes());
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                let (bytes, rest) = input.split_first_chunk()?;
                *input = rest;
                Some(Self::from_be_bytes(*bytes))
            }
        }
    )*};
}
numbers!(u8, u16, u32, u64);

impl Wire for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(u8::take(input)? != 0)
    }
}

impl Wire for Blob {
    fn put(&self, out: &mut Vec<u8>) {
        (self.0.len() as u32).put(out);
        out.extend(&self.0);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let length = u32::take(input)? as usize;
        Some(Self(input.split_off(..length)?.to_vec()))
    }
}

impl Wire for String {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u32).put(out);
        out.extend(self.as_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Self::from_utf8(Blob::take(input)?.0).ok()
    }
}

impl Wire for PathBuf {
    fn put(&self, out: &mut Vec<u8>) {
        Blob(self.as_os_str().as_bytes().to_vec()).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(OsString::from_vec(Blob::take(input)?.0).into())
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.len() as u32).put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        (0..u32::take(input)?).map(|_| T::take(input)).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(match bool::take(input)? {
            true => Some(T::take(input)?),
            false => None,
        })
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Sample = Vec<(String, Option<u16>)>;

    #[test]
    fn a_value_has_fixed_bytes_and_no_prefix_of_them_decodes() {
        let value: Sample = vec![("ab".into(), Some(7))];
        let bytes = frame(&value);
        assert_eq!(bytes, b"\0\0\0\x0d\0\0\0\x01\0\0\0\x02ab\x01\0\x07");
        assert_eq!(Sample::take(&mut &bytes[4..]), Some(value));
        for end in 4..bytes.len() {
            assert_eq!(Sample::take(&mut &bytes[4..end]), None);
        }
    }

    #[test]
    fn bytes_after_a_message_are_refused() {
        assert_eq!(decode(b"\0\x07"), Some(7u16));
        assert_eq!(decode::<u16>(b"\0\x07\x01"), None);
    }

    #[test]
    fn a_length_beyond_the_input_is_refused() {
        assert_eq!(Sample::take(&mut &[0xff; 8][..]), None);
        assert_eq!(Blob::take(&mut &[0xff; 8][..]), None);
    }
}
