//! Unpacks a file in GNU's sparse format 1.0, which `tar --sparse` writes in a pax archive.
//!
//! The entry's data begins with lines of decimal numbers: a count of extents, and then the offset
//! and length of each. The extents' bytes follow, from the next block on.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};

use super::extensions::decimal;
use super::unpack::TAR_BLOCK;

const MAX_EXTENTS: u64 = 1_000_000;
/// The digits of the largest number, and a newline.
const MAX_LINE: u64 = 21;

pub fn unpack(data: impl Read, mut file: File, length: u64) -> io::Result<()> {
    let mut data = BufReader::new(data);
    for (offset, count) in read_extents(&mut data)? {
        if offset.saturating_add(count) > length {
            return Err(malformed());
        }
        file.seek(SeekFrom::Start(offset))?;
        if io::copy(&mut data.by_ref().take(count), &mut file)? < count {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    file.set_len(length)
}

fn read_extents(data: &mut impl BufRead) -> io::Result<Vec<(u64, u64)>> {
    let mut position = 0;
    let mut number = || {
        let mut line = Vec::new();
        position += data.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? as u64;
        let digits = line.strip_suffix(b"\n");
        digits.and_then(decimal).ok_or_else(malformed)
    };
    let count = number()?;
    if count > MAX_EXTENTS {
        let problem = format!("a sparse file has over {MAX_EXTENTS} extents");
        return Err(io::Error::other(problem));
    }
    let extents = (0..count).map(|_| Ok((number()?, number()?)));
    let extents = extents.collect::<io::Result<_>>()?;
    let padding = position.next_multiple_of(TAR_BLOCK) - position;
    io::copy(&mut data.take(padding), &mut io::sink())?;
    Ok(extents)
}

fn malformed() -> io::Error {
    io::Error::other("a sparse file's list of extents is malformed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_list_of_extents_is_refused() {
        let accepts = |list: &str| {
            let data = format!("{list:\0<512}data");
            unpack(data.as_bytes(), tempfile::tempfile().unwrap(), 10).is_ok()
        };
        assert!(accepts("1\n6\n4\n"));
        for list in ["1\n7\n4\n", "1\n0\n5\n", "2\n0\n4\n", "1000001\n", "x\n"] {
            assert!(!accepts(list), "{list:?}");
        }
    }
}
