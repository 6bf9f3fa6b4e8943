//! The extension headers that precede an entry of a tar archive: pax records and GNU's long names.
//!
//! The `tar` crate splits pax records at newlines, although each states its length and its value
//! may hold any byte. It loses a record that holds a newline, may lose those after it, and takes a
//! line of a value for a record. So the headers are parsed again here, from the bytes that it read.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, Read};

use tar::{Archive, EntryType, Header};

const XATTR: &[u8] = b"SCHILY.xattr.";

#[derive(Default)]
pub struct Extensions {
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    long_name: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
}

impl Extensions {
    /// `blocks` begins with the first of one entry's headers.
    pub fn parse(blocks: &[u8]) -> io::Result<Self> {
        let mut found = Self::default();
        for header in Archive::new(blocks).entries()?.raw(true) {
            let mut header = header?;
            match header.header().entry_type() {
                EntryType::XHeader => found.records = parse_records(&read_all(&mut header)?)?,
                EntryType::GNULongName => found.long_name = Some(read_name(&mut header)?),
                EntryType::GNULongLink => found.long_link = Some(read_name(&mut header)?),
                _ => break,
            }
        }
        Ok(found)
    }

    pub fn path<'a>(&'a self, header: &'a Header) -> Cow<'a, [u8]> {
        let name = self.value("GNU.sparse.name").or(self.long_name.as_deref());
        let name = name.or_else(|| self.value("path"));
        name.map_or_else(|| header.path_bytes(), Cow::Borrowed)
    }

    pub fn link_name<'a>(&'a self, header: &'a Header) -> Cow<'a, [u8]> {
        let name = self.long_link.as_deref().or_else(|| self.value("linkpath"));
        let name = name.map(Cow::Borrowed).or_else(|| header.link_name_bytes());
        name.unwrap_or_default()
    }

    pub fn number(&self, key: &str) -> Option<u64> {
        decimal(self.value(key)?)
    }

    /// The names and values of the extended attributes.
    pub fn extended_attributes(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let attributes = self
            .records
            .iter()
            .filter_map(|(key, value)| Some((unescape(key.strip_prefix(XATTR)?), value.clone())));
        attributes.collect()
    }

    /// The real length of a file that is stored without its holes, in GNU's sparse format 1.0.
    pub fn sparse_length(&self) -> io::Result<Option<u64>> {
        match self.value("GNU.sparse.size") {
            None => Ok(self.number("GNU.sparse.realsize")),
            Some(_) => Err(io::Error::other(
                "a sparse file has a format before 1.0, so make the archive without --sparse-version",
            )),
        }
    }

    /// A record with an empty value counts as absent.
    fn value(&self, key: &str) -> Option<&[u8]> {
        let value = self.records.get(key.as_bytes())?;
        (!value.is_empty()).then_some(value)
    }
}

pub fn decimal(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}

fn parse_records(mut data: &[u8]) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let mut records = BTreeMap::new();
    while data.first().is_some_and(|&byte| byte != 0) {
        let malformed = || io::Error::other("a pax record is malformed");
        let (key, value) = take_record(&mut data).ok_or_else(malformed)?;
        records.insert(key.to_vec(), value.to_vec());
    }
    Ok(records)
}

/// A record is `LENGTH KEY=VALUE` and a newline, where `LENGTH` counts all of its bytes.
fn take_record<'a>(data: &mut &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let length = decimal(split_once(data, b' ')?.0)?;
    let record = data.split_off(..usize::try_from(length).ok()?)?;
    let (_, pair) = split_once(record.strip_suffix(b"\n")?, b' ')?;
    split_once(pair, b'=')
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let mut parts = bytes.splitn(2, |&byte| byte == separator);
    parts.next().zip(parts.next())
}

/// GNU tar escapes `=` and `%` in an attribute's name, and nothing else.
fn unescape(mut name: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    loop {
        let (byte, rest) = match name {
            [b'%', b'3', b'D', rest @ ..] => (b'=', rest),
            [b'%', b'2', b'5', rest @ ..] => (b'%', rest),
            [byte, rest @ ..] => (*byte, rest),
            [] => return plain,
        };
        plain.push(byte);
        name = rest;
    }
}

fn read_name(data: impl Read) -> io::Result<Vec<u8>> {
    let mut name = read_all(data)?;
    name.pop_if(|last| *last == 0);
    Ok(name)
}

fn read_all(mut data: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    data.read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_ends_at_its_length_and_not_at_a_newline() {
        let records = parse_records(b"18 a=\n\n9 path=x\n=\n5 b=\n\0\0").unwrap();
        let expected = [("a", "\n\n9 path=x\n="), ("b", "")];
        let expected = expected.map(|(key, value)| (key.into(), value.into()));
        assert_eq!(records, expected.into());
    }

    #[test]
    fn a_malformed_record_is_refused() {
        for data in [
            "7 a=b\n", "5 a=b\n", "0 a=b\n", "5 ab\n", "a=b\n", "-6 a=b\n",
        ] {
            assert!(parse_records(data.as_bytes()).is_err(), "{data:?}");
        }
    }
}
