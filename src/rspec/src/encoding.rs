//! Decodes a file's bytes into text.
//!
//! The parser never looks at the encoding that a document declares, so decoded text stays
//! readable after it has travelled in another encoding, as it does in an XML-RPC string.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::error::{Fault, RspecError};
use super::text::excerpt;
use super::xml::{MAX_BYTES, Position};

/// Decodes by the byte-order mark, else by the declaration, else as UTF-8, else as Latin-1.
pub fn decode(bytes: &[u8]) -> Result<String, RspecError> {
    let refuse = |fault| RspecError::at(Position::START, fault);
    if bytes.len() > 2 * MAX_BYTES {
        return Err(refuse(Fault::too_many("bytes", MAX_BYTES)));
    }
    let (encoding, body) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (encoding, bytes.get(mark..).unwrap_or_default()),
        (None, [1..=0x7f, 0, ..]) => (UTF_16LE, bytes),
        (None, [0, 1..=0x7f, ..]) => (UTF_16BE, bytes),
        (None, _) => (eight_bit_encoding(bytes).map_err(refuse)?, bytes),
    };
    let (text, damaged) = encoding.decode_without_bom_handling(body);
    if damaged {
        let good = text.split(char::REPLACEMENT_CHARACTER).next();
        let at = Position::START.after(good.unwrap_or_default());
        return Err(RspecError::at(at, Fault::BadBytes(encoding.name())));
    }
    // Some editors end a file with NUL or Control-Z, which no XML-RPC string can carry.
    Ok(text.trim_end_matches(['\0', '\x1a']).to_owned())
}

fn eight_bit_encoding(bytes: &[u8]) -> Result<&'static Encoding, Fault> {
    let declared = match declared_label(bytes) {
        Some(label) if !bytes.is_ascii() => Encoding::for_label_no_replacement(label.as_bytes())
            .ok_or_else(|| Fault::UnknownEncoding(excerpt(&label)))?
            // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
            .output_encoding(),
        _ => UTF_8,
    };
    let mislabelled = declared == UTF_8 && str::from_utf8(bytes).is_err();
    Ok(if mislabelled { WINDOWS_1252 } else { declared })
}

fn declared_label(bytes: &[u8]) -> Option<String> {
    let rest = bytes.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = String::from_utf8_lossy(rest.split(|&byte| byte == b'>').next()?);
    let (_, value) = declaration.split_once("encoding")?;
    value.split(['"', '\'']).nth(1).map(str::to_owned)
}
