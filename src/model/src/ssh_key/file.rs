//! Finds the keys in a file: OpenSSH's lines, and blocks in the form of RFC 4716 or PEM.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::{KeyError, MAX_KEY_FILE, Problem, SshKey, blob, pem, words};

/// The most characters of an option's name that an error quotes.
const MAX_QUOTED: usize = 40;

/// Returns each key of a file, or its problem. The list is never empty, and ends at the first
/// problem that no stored key can have.
pub fn entries(text: &str) -> Vec<Result<SshKey, KeyError>> {
    let refuse_file = |problem| {
        vec![Err(KeyError {
            line: None,
            problem,
        })]
    };
    if text.len() > MAX_KEY_FILE {
        return refuse_file(Problem::FileTooLong);
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Files that were concatenated may each have a byte order mark.
    let text = text.replace('\u{feff}', "");
    if text.lines().any(starts_private_key) {
        return refuse_file(Problem::Private);
    }
    let has_several_lines = text.trim().contains('\n');
    let mut lines = text.lines().map(str::trim).zip(1..);
    let mut entries = Vec::new();
    while let Some((line, number)) = lines.find(|(it, _)| !it.is_empty() && !it.starts_with('#')) {
        let key = match marker(line, "BEGIN ") {
            Some(label) => block(label, &mut lines.by_ref().map(|(line, _)| line)),
            None => openssh_line(line),
        };
        let is_last = key.as_ref().is_err_and(|it| !it.may_be_stored());
        let line = has_several_lines.then_some(number);
        entries.push(key.map_err(|problem| KeyError { line, problem }));
        if is_last {
            break;
        }
    }
    if entries.is_empty() {
        return refuse_file(Problem::Empty);
    }
    entries
}

/// Reads `TYPE BASE64 [COMMENT]`.
pub fn openssh_line(line: &str) -> Result<SshKey, Problem> {
    let words = Vec::from_iter(words(line));
    if words.iter().filter(|word| is_encoded_key(word)).count() > 1 {
        return Err(Problem::Joined);
    }
    match words[..] {
        [kind, encoded, ref comment @ ..] if names_type_of(kind, encoded) => {
            SshKey::new(&decode(encoded)?, &comment.join(" "))
        }
        [first, _, ..] if words.windows(2).any(|it| names_type_of(it[0], it[1])) => {
            // An option's value may be a secret, so only its name is quoted.
            let name = first.chars().take_while(|c| !"=,".contains(*c));
            Err(Problem::Options(name.take(MAX_QUOTED).collect()))
        }
        [kind, encoded, ..] if blob::is_type_name(kind) && is_encoded_key(encoded) => {
            Err(Problem::Damaged)
        }
        [kind, ..] if blob::is_type_name(kind) => Err(Problem::CutShort),
        _ => Err(Problem::NotAKey),
    }
}

/// Whether a word starts like the base64 of a key.
pub fn is_encoded_key(word: &str) -> bool {
    encoded_type(word).is_some_and(|kind| blob::is_type_name(&kind))
}

fn names_type_of(kind: &str, encoded: &str) -> bool {
    encoded_type(encoded).is_some_and(|named| named == kind)
}

/// The type that a key's base64 starts with, whatever follows it.
fn encoded_type(word: &str) -> Option<String> {
    let is_base64 = |c: char| c.is_ascii_alphanumeric() || "+/".contains(c);
    let start = word.split(|c| !is_base64(c)).next()?;
    blob::kind(&decode(start).ok()?).map(str::to_owned)
}

/// Decodes base64, with or without padding. A last group that was cut is left out, so the reader of
/// the key finds that bytes are missing.
fn decode(encoded: &str) -> Result<Vec<u8>, Problem> {
    let digits = encoded.trim_end_matches('=').as_bytes();
    let whole_groups = &digits[..digits.len() / 4 * 4];
    let decoded = STANDARD_NO_PAD.decode(digits);
    decoded
        .or_else(|_| STANDARD_NO_PAD.decode(whole_groups))
        .map_err(|_| Problem::Damaged)
}

/// Reads the lines that follow a `BEGIN` marker, up to and including its `END`.
fn block(label: &str, lines: &mut dyn Iterator<Item = &str>) -> Result<SshKey, Problem> {
    let to_blob: fn(&[u8]) -> Result<Vec<u8>, Problem> = match label {
        "SSH2 PUBLIC KEY" => |blob| Ok(blob.to_vec()),
        "PUBLIC KEY" => pem::from_spki,
        "RSA PUBLIC KEY" => pem::from_pkcs1,
        "CERTIFICATE" => return Err(Problem::Certificate),
        _ => return Err(Problem::NotAKey),
    };
    let (mut encoded, mut comment) = (String::new(), String::new());
    while let Some(line) = lines.next() {
        match (marker(line, "END "), line.split_once(':')) {
            (Some(end), _) if end == label => {
                return SshKey::new(&to_blob(&decode(&encoded)?)?, &comment);
            }
            (Some(end), _) if end.len() > label.len() => return Err(Problem::Joined),
            (_, Some((tag, start))) => {
                let value = header_value(start, lines);
                if tag.eq_ignore_ascii_case("Comment") {
                    comment = value;
                }
            }
            _ => encoded.extend(words(line)),
        }
    }
    Err(Problem::CutShort)
}

/// The value of an RFC 4716 header, which may be quoted, and goes on after a line's last backslash.
fn header_value(start: &str, lines: &mut dyn Iterator<Item = &str>) -> String {
    let mut value = start.trim_start().to_owned();
    while value.ends_with('\\') {
        value.pop();
        value.extend(lines.next());
    }
    let unquoted = value.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
    unquoted.unwrap_or(&value).to_owned()
}

/// The label of a line such as `---- BEGIN LABEL ----` or `-----END LABEL-----`.
fn marker<'a>(line: &'a str, keyword: &str) -> Option<&'a str> {
    let inside = line.strip_prefix("----")?.trim_matches(['-', ' ']);
    inside.strip_prefix(keyword)
}

fn starts_private_key(line: &str) -> bool {
    let line = line.trim();
    line.starts_with("PuTTY-User-Key-File-")
        || line.starts_with("SSH PRIVATE KEY FILE")
        || marker(line, "BEGIN ").is_some_and(|label| label.contains("PRIVATE KEY"))
}
