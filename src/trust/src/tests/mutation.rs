//! No change to a signed document causes a panic, and every change to a signed part is detected.

use std::ops::Range;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use super::unsigned::genuine;
use super::*;

static ROOTS: LazyLock<Roots> = LazyLock::new(roots);
static DELEGATED: LazyLock<String> = LazyLock::new(|| {
    UnsignedCredential::usual()
        .delegating(genuine())
        .signed_by(&LAB.mira)
});
static TICKET: LazyLock<String> =
    LazyLock::new(|| signing::ticket(SITE.aggregate(), "<rspec a='b'>c</rspec>").unwrap());

/// Every position in the signed parts. White space within a tag is not signed, and is left out.
fn signed_positions(text: &str) -> Vec<usize> {
    let between = |start, end| {
        text.match_indices(start)
            .zip(text.match_indices(end))
            .map(|(a, b)| a.0..b.0)
    };
    let credential = text.find("<credential ").unwrap()..text.rfind("</credential>").unwrap();
    let ranges: Vec<Range<usize>> = between("<SignedInfo>", "</SignedInfo>")
        .chain(between("<SignatureValue>", "</SignatureValue>"))
        .chain([credential])
        .collect();
    ranges
        .into_iter()
        .flatten()
        .filter(|at| !text.as_bytes()[*at].is_ascii_whitespace())
        .collect()
}

/// Replaces one signed byte. Base64 fills most of a document, so half of the picks are markup.
fn mutate(text: &str, pick: Index, in_markup: bool, with: &str) -> Option<String> {
    let mut positions = signed_positions(text);
    if in_markup {
        positions.retain(|at| text[at.saturating_sub(24)..=*at].contains('<'));
    }
    let at = *pick.get(&positions);
    let changed = [&text[..at], with, &text[at + 1..]].concat();
    (changed != text).then_some(changed)
}

fn fragment() -> impl Strategy<Value = &'static str> {
    select(vec![
        "",
        "A",
        "z",
        "0",
        "=",
        "/",
        "\"",
        "<",
        "&",
        ":",
        "\0",
        "é",
        "&#0;",
        "&#x110000;",
        "<a/>",
        "<!--",
        "<?a?>",
        "]]>",
    ])
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_changed_credential_is_refused(pick: Index, in_markup: bool, with in fragment()) {
        prop_assert!(ROOTS.verify(&DELEGATED, now()).is_ok());
        if let Some(changed) = mutate(&DELEGATED, pick, in_markup, with) {
            prop_assert!(ROOTS.verify(&changed, now()).is_err());
        }
    }

    #[test]
    fn a_changed_ticket_is_refused(pick: Index, in_markup: bool, with in fragment()) {
        if let Some(changed) = mutate(&TICKET, pick, in_markup, with) {
            prop_assert!(SITE.aggregate().read_ticket(&changed).is_err());
        }
    }

    #[test]
    fn a_splice_anywhere_is_refused_or_changes_no_claim(start: Index, length in 0..200_usize, with in fragment()) {
        let text = genuine();
        let start = start.index(text.len());
        let spliced = [&text[..start], with, text.get(start + length..).unwrap_or("")].concat();
        let report = inspect(&ROOTS, &spliced, now());
        if report.is_accepted() {
            prop_assert_eq!(report.to_string(), inspect(&ROOTS, text, now()).to_string());
        }
    }

    #[test]
    fn a_changed_certificate_is_refused(at: Index, flip in 1..=255_u8) {
        let mut list: Vec<_> = LAB.mira.certificates.iter().map(|x509| x509.to_der().unwrap()).collect();
        *at.get_mut(&mut list[0]) ^= flip;
        let peer = Chain::from_der(&list).and_then(|chain| ROOTS.authenticate(&chain, now()));
        prop_assert!(peer.is_err());
    }
}
