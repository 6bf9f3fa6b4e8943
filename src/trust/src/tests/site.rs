//! The authority's folder, its users and its TLS certificate.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, UnixTime};

use super::*;

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

/// Python's default context is OpenSSL with this same strict flag.
fn openssl_verifies(site: &Site, purpose: &str, chain: &str) {
    let args = format!(
        "verify -x509_strict -auth_level 2 -purpose {purpose} -CAfile ca.pem -untrusted in.pem in.pem"
    );
    let files = [("ca.pem", &*site.root().to_pem()), ("in.pem", chain)];
    run("openssl", &args.split(' ').collect::<Vec<_>>(), &files).unwrap();
}

fn rustls_accepts(site: &Site, identity: &TlsIdentity, host: &'static str) -> bool {
    #[allow(
        deprecated,
        reason = "ring is the provider that builds with no system library"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let key = PrivatePkcs8KeyDer::from(identity.key_pkcs8_der.clone());
    let certificate = CertificateDer::from(identity.certificate_der.clone());
    rustls::sign::CertifiedKey::from_der(vec![certificate.clone()], key.into(), &provider).unwrap();
    let mut store = rustls::RootCertStore::empty();
    store.add(site.root().der().into()).unwrap();
    let verifier = WebPkiServerVerifier::builder_with_provider(store.into(), provider)
        .build()
        .unwrap();
    verifier
        .verify_server_cert(
            &certificate,
            &[],
            &host.try_into().unwrap(),
            &[],
            UnixTime::now(),
        )
        .is_ok()
}

#[test]
fn of_two_racing_creations_one_wins_and_leaves_private_files() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("keys");
    assert_refused!(Site::open(&folder), SiteError::Missing(_));
    let create = || Site::create(&folder, "localhost", "localhost", now());
    let (first, second) = std::thread::scope(|scope| {
        let other = scope.spawn(create);
        (create(), other.join().unwrap())
    });
    let (winner, loser) = if first.is_ok() {
        (first, second)
    } else {
        (second, first)
    };
    assert_refused!(loser, SiteError::Exists(_));
    let site = Site::open(&folder).unwrap();
    assert_eq!(site.root(), winner.unwrap().root());
    assert_eq!(site.aggregate().urn(), &urn("localhost+authority+cm"));

    site.tls_identity("localhost", now()).unwrap();
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 1);
    assert_eq!(mode(&folder), 0o700);
    let modes: Vec<_> = fs::read_dir(&folder)
        .unwrap()
        .map(|file| mode(&file.unwrap().path()))
        .collect();
    assert_eq!(modes, [0o600; 6]);
}

#[test]
fn bad_names_create_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let create =
        |authority, host| Site::create(&scratch.path().join("keys"), authority, host, now());
    assert_refused!(create("a b", "localhost"), SiteError::Authority(_));
    for host in ["", "a..b", "a,DNS:b", "*.example", "é"] {
        assert_refused!(create("lab", host), SiteError::Hostname(_));
    }
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
}

#[test]
fn the_tls_certificate_satisfies_strict_clients_and_follows_the_host_name() {
    let scratch = tempfile::tempdir().unwrap();
    let long = format!("{0}.{0}.example", "a".repeat(60));
    let site = Site::create(&scratch.path().join("keys"), &long, &long, now()).unwrap();
    let der = |host, at| site.tls_identity(host, at).unwrap().certificate_der;

    let identity = site.tls_identity("testbed.example", now()).unwrap();
    openssl_verifies(
        &site,
        "sslserver",
        &encoding::to_pem("CERTIFICATE", &identity.certificate_der),
    );
    for host in ["testbed.example", "localhost", "127.0.0.1", "::1"] {
        assert!(rustls_accepts(&site, &identity, host), "{host}");
    }
    assert!(!rustls_accepts(&site, &identity, "other.example"));

    assert_eq!(der("testbed.example", day(300)), identity.certificate_der);
    assert_ne!(der("testbed.example", day(310)), identity.certificate_der);
    let moved = site.tls_identity("192.0.2.7", now()).unwrap();
    assert!(rustls_accepts(&site, &moved, "192.0.2.7"));
    assert_eq!(der("192.0.2.7", now()), moved.certificate_der);
}

#[test]
fn users_and_the_clearinghouse_are_tls_clients() {
    let clearinghouse = SITE.clearinghouse().export().unwrap();
    for (identity, name) in [
        (&*LOCAL_USER, "user+lena"),
        (&clearinghouse, "authority+ch"),
    ] {
        openssl_verifies(&SITE, "sslclient", &identity.chain.to_pem());
        let key = openssl::pkey::PKey::private_key_from_pem(identity.key_pem.as_bytes()).unwrap();
        assert!(key.public_eq(identity.chain.leaf().key()));
        let peer = roots().authenticate(&identity.chain, now()).unwrap();
        assert_eq!(
            (peer.urn(), peer.is_local()),
            (&urn(&format!("site.example+{name}")), true)
        );
    }
}

#[test]
fn a_users_certificate_expires() {
    assert_refused!(
        roots().authenticate(&LOCAL_USER.chain, day(800)),
        CertificateError::Expired { .. }
    );
}

#[test]
fn refuses_bad_user_names_and_addresses() {
    let issue = |name, email| SITE.issue_user(name, Uuid::new_v4(), email, now());
    for name in ["", "1a", "a-b", "ninechars", "é"] {
        assert_refused!(issue(name, None), SignError::UserName(_));
    }
    for email in ["", "a@", "a@b, URI:urn:publicid:IDN+x+user+y", "é@b"] {
        assert_refused!(issue("mira", Some(email)), SignError::Email(_));
    }
}

#[test]
fn issuers_have_the_bare_ca_flag_that_gcf_compares_with() {
    for issuer in SITE.issuers() {
        assert_eq!(
            (issuer.ca_flag(), issuer.x509().pathlen()),
            (Some(true), None)
        );
    }
}
