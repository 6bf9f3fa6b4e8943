use proptest::prelude::*;

use super::*;

fn line(fields: &[&[u8]]) -> String {
    let kind = str::from_utf8(fields[0]).unwrap();
    format!("{kind} {}", STANDARD.encode(blob::encode(fields)))
}

fn ed25519(byte: u8) -> String {
    line(&[b"ssh-ed25519", &[byte; 32]])
}

fn rsa(bits: usize) -> String {
    let modulus = [vec![0], vec![0xff; bits / 8]].concat();
    line(&[b"ssh-rsa", &[1, 0, 1], &modulus])
}

fn dsa() -> String {
    line(&[b"ssh-dss", &[1], &[2], &[3], &[4]])
}

fn rfc4716(key: &str, headers: &str) -> String {
    let (first, second) = key.split_once(' ').unwrap().1.split_at(30);
    format!(
        "---- BEGIN SSH2 PUBLIC KEY ----\n{headers}{first}\n{second}\n---- END SSH2 PUBLIC KEY ----"
    )
}

fn lines(keys: Vec<SshKey>) -> Vec<String> {
    keys.into_iter().map(|key| key.0).collect()
}

fn problem(text: &str) -> Problem {
    read(&[text]).unwrap_err().problem
}

#[test]
fn a_file_may_mix_forms_comments_and_line_endings() {
    let (a, b, c) = (ed25519(1), rsa(2048), ed25519(3));
    let block = rfc4716(&b, "Subject: me\ncomment: \"at \\\nwork: 2\"\n");
    let file = format!("\u{feff}# laptop\n {a}\tmy  laptop \n\n{block}\n\u{feff}{c}\n{a} again\n");
    let expected = [format!("{a} my laptop"), format!("{b} at work: 2"), c];
    for ending in ["\n", "\r\n", "\r"] {
        let keys = read(&[file.replace('\n', ending)]).unwrap();
        assert_eq!(lines(keys), expected);
    }
}

#[test]
fn keys_on_security_tokens_are_read() {
    let curve: &[u8] = b"sk-ecdsa-sha2-nistp256@openssh.com";
    let keys = [
        line(&[b"sk-ssh-ed25519@openssh.com", &[7; 32], b"ssh:"]),
        line(&[curve, b"nistp256", &[4; 65], b"ssh:"]),
    ];
    assert_eq!(lines(read(&keys).unwrap()), keys);
}

#[test]
fn a_key_that_is_cut_anywhere_is_refused_as_cut_short() {
    let ecdsa = line(&[b"ecdsa-sha2-nistp256", b"nistp256", &[4; 65]]);
    for key in [ed25519(1), rsa(1024), rsa(2048), ecdsa] {
        let digits = key.trim_end_matches('=');
        assert_eq!(lines(read(&[digits]).unwrap()), [key.as_str()]);
        for end in key.find(' ').unwrap()..digits.len() {
            assert_eq!(problem(&key[..end]), Problem::CutShort, "{}", &key[..end]);
        }
    }
    let block = rfc4716(&rsa(2048), "");
    assert_eq!(problem(&block[..200]), Problem::CutShort);
}

#[test]
fn each_refusal_has_its_own_reason() {
    let (a, b) = (ed25519(1), rsa(2048));
    let options = |name: &str| Problem::Options(name.to_owned());
    let cases = [
        (String::new(), Problem::Empty),
        ("# nothing".into(), Problem::Empty),
        ("256 SHA256:abc me (ED25519)".into(), Problem::NotAKey),
        (format!("{a} {b}"), Problem::Joined),
        (format!("{a}{b}"), Problem::Joined),
        (format!("{b} me@home{a} me@work"), Problem::Joined),
        (rfc4716(&a, "").repeat(2), Problem::Joined),
        (format!("command=\"a b\",no-pty {a}"), options("command")),
        (format!("restrict {a}"), options("restrict")),
        (a.replace("ssh-ed25519", "ssh-rsa"), Problem::Damaged),
        (format!("{a}AAAA"), Problem::Damaged),
        (line(&[b"ssh-ed25519", &[1; 31]]), Problem::Damaged),
        (
            line(&[b"ssh-rsa-cert-v01@openssh.com", b"x"]),
            Problem::Certificate,
        ),
        (
            format!("{a}\nPuTTY-User-Key-File-3: ssh-rsa"),
            Problem::Private,
        ),
        (dsa(), Problem::UnsupportedType("ssh-dss".into())),
        (rsa(768), Problem::RsaSize(768)),
        (rsa(16384), Problem::RsaSize(16384)),
        (format!("{a} {}", "x".repeat(MAX_KEY)), Problem::KeyTooLong),
        ("#".repeat(MAX_KEY_FILE + 1), Problem::FileTooLong),
    ];
    for (text, expected) in cases {
        assert_eq!(problem(&text), expected, "{text:.200}");
    }
}

#[test]
fn an_error_names_the_line_if_there_are_several() {
    let message = |text: &str| read(&[text]).unwrap_err().to_string();
    assert!(message("ssh-rsa\n").starts_with("the text has an SSH key that is cut short"));
    let file = format!("# one\r\n{}\r\nssh-rsa", rfc4716(&ed25519(1), ""));
    assert!(message(&file).starts_with("line 6 has an SSH key that is cut short"));
}

#[test]
fn a_call_leaves_out_unusable_keys_unless_it_has_no_other() {
    let cut = rsa(2048)[..200].to_owned();
    let wrapped = format!("{cut}\n{}", &rsa(2048)[200..]);
    for unusable in [dsa(), cut, wrapped] {
        let (mut alone, mut shared) = (CallKeys::default(), CallKeys::default());
        assert_eq!(alone.read(&[&unusable]), Ok(Vec::new()));
        assert_eq!(alone.finish(), read(&[&unusable]).map(drop));
        assert!(read(&[&ed25519(1), &unusable]).is_err());

        assert_eq!(lines(shared.read(&[ed25519(1)]).unwrap()), [ed25519(1)]);
        assert_eq!(shared.read(&[&unusable]), Ok(Vec::new()));
        assert_eq!(shared.finish(), Ok(()));
    }
    assert!(CallKeys::default().read(&[&ed25519(1), "hello"]).is_err());
    assert_eq!(CallKeys::default().finish(), Ok(()));
}

#[test]
fn keys_that_the_first_release_stored_load_unchanged() {
    let stored = [
        rsa(2048)[..200].to_owned(),
        line(&[b"ssh-rsa-cert-v01@openssh.com", b"x"]),
        dsa(),
        "a AAAAAWEB".to_owned(),
        format!("{} me{}", ed25519(1), ed25519(2)),
        format!("{} my laptop", ed25519(3)),
    ];
    let json = serde_json::to_value(&stored).unwrap();
    let keys: Vec<SshKey> = serde_json::from_value(json.clone()).unwrap();
    assert_eq!(serde_json::to_value(&keys).unwrap(), json);
    assert_eq!(lines(usable(&keys)), [ed25519(1), stored[5].clone()]);
}

proptest! {
    #[test]
    fn whatever_is_read_from_an_edited_file_reads_back_the_same(at in 0..400_usize, edit in "(?s).{0,4}") {
        let mut file = format!("{}\n{}", rfc4716(&ed25519(1), "Comment: x\n"), rsa(1024));
        let at = at % file.len();
        file.replace_range(at..=at, &edit);
        for key in read(&[file]).unwrap_or_default() {
            prop_assert_eq!(key.as_str().parse(), Ok(key.clone()));
            prop_assert_eq!(SshKey::try_from(key.0.clone()), Ok(key));
        }
    }
}
