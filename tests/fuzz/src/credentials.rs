//! Credentials: whatever verifies claims exactly what one of the signed vectors claims.

use std::sync::LazyLock;

use tessera_model::time::{self, Timestamp};
use tessera_trust::{Policy, Report, Roots, Site, TrustFolder, inspect};

const ROOT: &str = include_str!("../../../certs/vectors/root.pem");
const SIGNED: [&str; 2] = [
    include_str!("../../../certs/vectors/delegated.xml"),
    include_str!("../../../certs/vectors/speaks-for.xml"),
];

/// A day on which the vectors are valid.
static NOW: LazyLock<Timestamp> = LazyLock::new(|| time::parse("2026-12-22").unwrap());

static ROOTS: LazyLock<Roots> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let [keys, trusted] = ["keys", "trusted"].map(|name| folder.path().join(name));
    let site = Site::create(&keys, "site.example", "localhost", *NOW).unwrap();
    std::fs::create_dir(&trusted).unwrap();
    std::fs::write(trusted.join("root.pem"), ROOT).unwrap();
    Roots::load(&site, &TrustFolder::new(&trusted), Policy::default()).unwrap()
});

static GENUINE: LazyLock<[Vec<String>; 2]> = LazyLock::new(|| {
    SIGNED.map(|text| {
        let report = inspect(&ROOTS, text, *NOW);
        assert!(report.is_accepted(), "{report}");
        claims(&report)
    })
});

pub fn credential(text: &str) {
    let report = inspect(&ROOTS, text, *NOW);
    // The parent of a delegated credential is a genuine credential too.
    let is_genuine = GENUINE.iter().any(|all| all.starts_with(&claims(&report)));
    assert!(is_genuine || !report.is_accepted(), "{report}");
}

fn claims(report: &Report) -> Vec<String> {
    let steps = report.steps.iter();
    steps.map(|step| format!("{step:?}")).collect()
}
