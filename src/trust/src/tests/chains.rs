//! Which certificates are trusted.

use CertificateError as E;
use openssl::hash::MessageDigest;

use super::*;

fn authenticate(holder: &Holder) -> Result<Peer, E> {
    roots().authenticate(&holder.chain(), now())
}

fn user() -> Spec {
    Spec::leaf("lab.example+user+omar", 5)
}

#[test]
fn only_the_sites_own_root_makes_a_peer_local() {
    let outsider = authenticate(&LAB.mira).unwrap();
    assert_eq!(
        (outsider.urn(), outsider.is_local()),
        (&LAB.mira.urn(), false)
    );

    let leaf_only = Chain::parse(&LOCAL_USER.chain.leaf().gid()).unwrap();
    let local = roots().authenticate(&leaf_only, now()).unwrap();
    assert!(local.is_local());
    assert_eq!(local.chain(), &LOCAL_USER.chain);
}

#[test]
fn sub_authorities_and_intermediates_come_in_any_order() {
    let project = Spec::ca("lab.example:robots+authority+sa", 3).under(&LAB.sa);
    let mut member = Spec::leaf("LAB.example:robots:arm+user+averylongname", 5).under(&project);
    let path = member.chain();
    member.certificates.swap(1, 2);
    member
        .certificates
        .insert(1, LAB.root.certificates[0].clone());
    assert_eq!(authenticate(&member).unwrap().chain(), &path);
    assert_refused!(authenticate(&member.alone()), E::Untrusted(_));
}

#[test]
fn reads_chains_in_every_form() {
    let chain = LAB.mira.chain();
    let separated = edit(
        &LAB.mira.pem(),
        "-----\n-----",
        "-----\n-----parent-----\n-----",
    );
    for text in [
        LAB.mira.key_pem() + &separated,
        LAB.mira.pem().replace('\n', "\r\n    "),
        LAB.mira.pem().replace('\n', ""),
    ] {
        assert_eq!(Chain::parse(&text).as_ref(), Ok(&chain));
    }
    let json = serde_json::to_string(&chain).unwrap();
    assert_eq!(serde_json::from_str::<Chain>(&json).unwrap(), chain);
    assert_refused!(Chain::parse(" "), E::Missing);
    assert_refused!(Chain::parse("AAAA"), E::Unreadable);
    assert_refused!(Chain::parse(&LAB.root.pem().repeat(9)), E::TooMany(8));
    let padded = [chain.leaf().der(), &[0]].concat();
    assert_refused!(Certificate::from_der(&padded), E::Unreadable);
}

#[test]
fn a_certificate_has_exactly_one_urn() {
    let parse = |spec: Spec| Chain::parse(&spec.under(&LAB.sa).pem());
    assert_refused!(parse(user().with(|s| s.urns.clear())), E::NoUrn);
    assert_refused!(
        parse(user().with(|s| s.urns.push(LAB.mira.urn()))),
        E::TwoUrns(..)
    );
}

#[test]
fn a_root_is_not_trusted_for_being_enclosed_or_for_its_name() {
    let twin = Spec::ca("lab.example+authority+root", 5).self_signed();
    let mut forged = user().under(&twin);
    forged.certificates.extend(twin.certificates.clone());
    assert_refused!(authenticate(&forged), E::Untrusted(_));
    assert_refused!(authenticate(&twin), E::Untrusted(_));
}

#[test]
fn every_certificate_must_be_within_its_dates() {
    let dated = |days| user().with(|s| s.days = days).under(&LAB.sa);
    assert_refused!(authenticate(&dated((-5, -1))), E::Expired { at, .. } if at == day(-1));
    assert_refused!(authenticate(&dated((1, 5))), E::NotYetValid { at, .. } if at == day(1));

    let old = Spec::ca("lab.example+authority+root", 0)
        .with(|s| s.days = (-5, -1))
        .self_signed();
    let (old, new, mira) = (old.pem(), LAB.root.pem(), LAB.mira.chain());
    assert_refused!(
        trusting(&[&old], Policy::default()).authenticate(&mira, now()),
        E::Expired { subject, .. } if *subject == LAB.root.urn()
    );
    trusting(&[&old, &new], Policy::default())
        .authenticate(&mira, now())
        .unwrap();
}

#[test]
fn a_cached_peer_is_good_only_within_its_dates() {
    let (roots, mira) = (roots(), LAB.mira.chain());
    roots.authenticate(&mira, now()).unwrap();
    assert_refused!(roots.authenticate(&mira, day(100)), E::Expired { .. });
    assert_refused!(roots.authenticate(&mira, day(-11)), E::NotYetValid { .. });
}

#[test]
fn an_issuer_must_be_a_ca() {
    let ma = || Spec::ca("lab.example+authority+ma", 3);
    let shallow = Spec::ca("lab.example+authority+ch", 2).with(|s| s.pathlen = Some(0));
    for issuer in [
        ma().with(|s| s.ca = Some(false)).under(&LAB.root),
        ma().with(|s| s.ca = None).under(&LAB.root),
        ma().with(|s| s.extension = Some(pki::signing_only()))
            .under(&LAB.root),
        ma().under(&shallow.under(&LAB.root)),
    ] {
        assert_refused!(authenticate(&user().under(&issuer)), E::IssuerNotCa { .. });
    }
}

#[test]
fn an_issuer_must_be_an_authority_over_its_subject() {
    let person = Spec::ca("lab.example+user+boss", 3).under(&LAB.sa);
    assert_refused!(
        authenticate(&user().under(&person)),
        E::IssuerNotAuthority { .. }
    );

    let project = Spec::ca("lab.example:robots+authority+sa", 3).under(&LAB.sa);
    for (issuer, authority) in [
        (&LAB.root, "other.example"),
        (&LAB.sa, "lab.example.org"),
        (&project, "lab.example"),
        (&project, "lab.example:robots2"),
    ] {
        let stray = Spec::leaf(&format!("{authority}+user+omar"), 5).under(issuer);
        assert_refused!(authenticate(&stray), E::OutsideNamespace { .. });
    }
}

#[test]
fn no_outside_root_vouches_for_the_sites_names() {
    let rival = Spec::ca("SITE.example+authority+root", 0).self_signed();
    let roots = trusting(&[&rival.pem()], Policy::default());
    for name in ["site.example+user+lena", "site.example:x+authority+ch"] {
        let chain = Spec::leaf(name, 5).under(&rival).chain();
        assert_refused!(roots.authenticate(&chain, now()), E::SiteNamespace(_));
    }
}

#[test]
fn crls_revoke_leaves_and_intermediates() {
    let with = |crl: &str| trusting(&[&LAB.root.pem(), crl], Policy::default());
    let (mira, noor) = (LAB.mira.chain(), LAB.noor.chain());

    let roots = with(&LAB.sa.revoke(&LAB.mira));
    assert_refused!(roots.authenticate(&mira, now()), E::Revoked(who) if *who == *mira.urn());
    assert_refused!(roots.authenticate(&mira, day(50)), E::Revoked(_));
    roots.authenticate(&noor, now()).unwrap();

    let crl = LAB.root.revoke(&LAB.sa);
    for roots in [with(&crl), with(&(crl + &LAB.sa.pem()))] {
        assert_refused!(roots.authenticate(&noor, now()), E::Revoked(who) if *who == LAB.sa.urn());
    }

    let twin = Spec::ca("lab.example+authority+sa", 5).self_signed();
    with(&twin.revoke(&LAB.mira))
        .authenticate(&mira, now())
        .unwrap();
}

#[test]
fn the_site_revokes_by_fingerprint() {
    let chain = &LOCAL_USER.chain;
    let revoked = [chain.leaf().fingerprint().clone()].into();
    let roots = trusting(
        &[],
        Policy {
            revoked,
            ..Policy::default()
        },
    );
    assert_refused!(roots.authenticate(chain, now()), E::Revoked(_));
}

#[test]
fn weak_certificates_need_the_setting_that_the_refusal_names() {
    let root = |change: fn(&mut Spec)| {
        Spec::ca("lab.example+authority+root", 0)
            .with(change)
            .self_signed()
    };
    let short_root = root(|s| s.key = pki::rsa(1024));
    let v1_root = root(|s| (s.version, s.ca) = (0, None));
    for (root, spec, expected) in [
        (
            &LAB.root,
            user().with(|s| s.key = pki::rsa(1024)),
            "2048 bits",
        ),
        (
            &LAB.root,
            user().with(|s| s.digest = MessageDigest::sha1()),
            "SHA-1",
        ),
        (
            &LAB.root,
            user().with(|s| s.digest = MessageDigest::md5()),
            "MD5",
        ),
        (&LAB.root, user().with(|s| s.version = 0), "version 3"),
        (&short_root, user(), "2048 bits"),
        (&v1_root, user(), "version 3"),
    ] {
        let chain = spec.under(root).chain();
        let verify = |allow_weak_certificates| {
            let policy = Policy {
                allow_weak_certificates,
                ..Policy::default()
            };
            trusting(&[&root.pem()], policy).authenticate(&chain, now())
        };
        assert_refused!(verify(false), E::Weak { flaw, .. } if flaw.contains(expected));
        assert!(
            verify(false)
                .unwrap_err()
                .to_string()
                .contains("trust.allow_weak_certificates")
        );
        verify(true).unwrap();
    }
    let md5_root = root(|s| s.digest = MessageDigest::md5());
    let roots = trusting(&[&md5_root.pem()], Policy::default());
    roots.authenticate(&LAB.mira.chain(), now()).unwrap();
}

#[test]
fn no_setting_allows_a_broken_key_or_an_unknown_critical_extension() {
    let policy = Policy {
        allow_weak_certificates: true,
        ..Policy::default()
    };
    let roots = trusting(&[&LAB.root.pem()], policy);
    let verify = |change: fn(&mut Spec)| {
        roots.authenticate(&user().with(change).under(&LAB.sa).chain(), now())
    };
    assert_refused!(verify(|s| s.key = pki::rsa(512)), E::Unsupported { .. });
    assert_refused!(
        verify(|s| s.extension = Some(pki::private_extension(true))),
        E::Unsupported { .. }
    );
    verify(|s| s.extension = Some(pki::private_extension(false))).unwrap();
}

#[test]
fn the_search_ends_when_all_issuers_sign_each_other() {
    let knot = || Spec::ca("lab.example+authority+knot", 5).self_signed();
    let mut caller = user().under(&knot());
    caller
        .certificates
        .extend((0..7).flat_map(|_| knot().certificates));
    assert_refused!(authenticate(&caller), E::Untrusted(_));
}
