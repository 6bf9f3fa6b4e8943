//! Adding, listing and removing roots and CRLs.

use super::*;

fn empty() -> (tempfile::TempDir, TrustFolder) {
    let scratch = tempfile::tempdir().unwrap();
    let folder = TrustFolder::new(scratch.path().join("trust"));
    (scratch, folder)
}

fn mira_by(folder: &TrustFolder) -> Result<Peer, CertificateError> {
    let roots = Roots::load(&SITE, folder, Policy::default()).unwrap();
    roots.authenticate(&LAB.mira.chain(), now())
}

#[test]
fn a_root_is_trusted_from_when_it_is_added_until_it_is_removed() {
    let (_scratch, folder) = empty();
    let root = LAB.root.chain().leaf().clone();
    let names = [
        &root.urn().to_string(),
        "LAB.example",
        &root.fingerprint().as_str()[..8],
    ];
    for name in names {
        assert_refused!(mira_by(&folder), CertificateError::Untrusted(_));
        let added = folder.add(&SITE, root.to_pem().as_bytes()).unwrap();
        assert_eq!(folder.add(&SITE, root.der()).unwrap(), added);
        assert_eq!(folder.list().unwrap(), added);
        mira_by(&folder).unwrap();
        assert_refused!(folder.remove(""), FolderError::NotFound(_));
        assert_eq!(folder.remove(name).unwrap(), added);
    }
}

#[test]
fn a_crl_applies_until_it_is_removed() {
    let (_scratch, folder) = empty();
    folder.add(&SITE, LAB.root.pem().as_bytes()).unwrap();
    for (crl, signer) in [
        (LAB.root.revoke(&LAB.sa), Some(LAB.root.urn())),
        (LAB.sa.revoke(&LAB.mira), None),
    ] {
        let added = folder.add(&SITE, crl.as_bytes()).unwrap();
        assert!(matches!(&added[..], [Entry::Crl { root, revoked: 1, .. }] if *root == signer));
        assert_refused!(mira_by(&folder), CertificateError::Revoked(_));
        folder.remove(added[0].fingerprint().as_str()).unwrap();
        mira_by(&folder).unwrap();
    }
    let twin = Spec::ca("lab.example+authority+root", 5).self_signed();
    assert_refused!(
        folder.add(&SITE, twin.revoke(&LAB.sa).as_bytes()),
        FolderError::ForgedCrl(_)
    );
}

#[test]
fn a_file_with_one_bad_root_adds_nothing() {
    let (_scratch, folder) = empty();
    let add = |spec: Spec| {
        folder.add(
            &SITE,
            (LAB.root.pem() + &spec.self_signed().pem()).as_bytes(),
        )
    };
    assert_refused!(
        add(Spec::ca("SITE.example+authority+x", 5)),
        FolderError::Overlap { .. }
    );
    assert_refused!(
        add(Spec::ca("site.example:sub+authority+x", 5)),
        FolderError::Overlap { .. }
    );
    assert_refused!(
        add(Spec::ca("x.example+user+x", 5)),
        FolderError::NotARoot(_)
    );
    assert_refused!(
        add(Spec::leaf("x.example+authority+x", 5)),
        FolderError::NotARoot(_)
    );
    assert_refused!(
        add(Spec::ca("a+b+c", 5).with(|s| s.urns.clear())),
        FolderError::Certificate(CertificateError::NoUrn)
    );
    assert_refused!(folder.add(&SITE, b"hello"), FolderError::Unreadable);
    assert_eq!(folder.list().unwrap(), []);
}

#[test]
fn a_root_above_the_site_overlaps_it() {
    let (scratch, folder) = empty();
    let site = Site::create(
        &scratch.path().join("keys"),
        "lab.example:site",
        "localhost",
        now(),
    )
    .unwrap();
    assert_refused!(
        folder.add(&site, LAB.root.pem().as_bytes()),
        FolderError::Overlap { .. }
    );
}

#[test]
fn a_damaged_file_is_named_and_not_skipped() {
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join("crl.pem");
    std::fs::write(&file, "-----BEGIN X509 CRL-----\nAAAA").unwrap();
    let loaded = Roots::load(&SITE, &TrustFolder::new(scratch.path()), Policy::default());
    assert_refused!(loaded, FolderError::Damaged { path, .. } if path == file);
}
