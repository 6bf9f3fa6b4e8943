//! Certificates and CRLs as other federations make them, valid or not.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use openssl::asn1::{Asn1Integer, Asn1Object, Asn1OctetString, Asn1Time};
use openssl::bn::BigNum;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::x509::extension::{BasicConstraints, KeyUsage, SubjectAlternativeName};
use openssl::x509::{X509, X509Extension, X509Name};

use super::*;

/// One of a few shared keys: making one for each certificate would take seconds.
pub fn key(index: usize) -> PKey<Private> {
    static KEYS: [OnceLock<PKey<Private>>; 6] = [const { OnceLock::new() }; 6];
    KEYS[index].get_or_init(|| rsa(2048)).clone()
}

pub fn rsa(bits: u32) -> PKey<Private> {
    PKey::from_rsa(Rsa::generate(bits).unwrap()).unwrap()
}

pub struct Spec {
    pub name: String,
    pub urns: Vec<Urn>,
    pub key: PKey<Private>,
    pub ca: Option<bool>,
    pub pathlen: Option<u32>,
    pub days: (i64, i64),
    pub digest: MessageDigest,
    pub version: i32,
    pub extension: Option<X509Extension>,
}

/// A key, with its certificate and that certificate's issuers except the root.
#[derive(Clone)]
pub struct Holder {
    pub key: PKey<Private>,
    pub certificates: Vec<X509>,
    is_root: bool,
}

impl Spec {
    pub fn leaf(name: &str, key_index: usize) -> Self {
        Self {
            name: name.to_owned(),
            urns: vec![urn(name)],
            key: key(key_index),
            ca: Some(false),
            pathlen: None,
            days: (-10, 100),
            digest: MessageDigest::sha256(),
            version: 2,
            extension: None,
        }
    }

    pub fn ca(name: &str, key_index: usize) -> Self {
        Self::leaf(name, key_index).with(|spec| spec.ca = Some(true))
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn self_signed(self) -> Holder {
        self.build(None)
    }

    pub fn under(self, issuer: &Holder) -> Holder {
        self.build(Some(issuer))
    }

    fn build(self, issuer: Option<&Holder>) -> Holder {
        static SERIAL: AtomicU32 = AtomicU32::new(1);
        let serial = BigNum::from_u32(SERIAL.fetch_add(1, Ordering::Relaxed)).unwrap();
        let at = |offset| Asn1Time::from_unix(day(offset).timestamp()).unwrap();
        let mut name = X509Name::builder().unwrap();
        name.append_entry_by_text("CN", &self.name).unwrap();
        let name = name.build();
        let issuer_name = issuer.map_or(&*name, |issuer| issuer.certificates[0].subject_name());

        let mut x509 = X509::builder().unwrap();
        x509.set_version(self.version).unwrap();
        x509.set_serial_number(&Asn1Integer::from_bn(&serial).unwrap())
            .unwrap();
        x509.set_subject_name(&name).unwrap();
        x509.set_issuer_name(issuer_name).unwrap();
        x509.set_not_before(&at(self.days.0)).unwrap();
        x509.set_not_after(&at(self.days.1)).unwrap();
        x509.set_pubkey(&self.key).unwrap();
        let mut names = SubjectAlternativeName::new();
        names.email("someone@lab.example");
        for urn in &self.urns {
            names.uri(&urn.to_string());
        }
        let names = names.build(&x509.x509v3_context(None, None)).unwrap();
        let constraints = self.ca.map(|is_ca| constraints(is_ca, self.pathlen));
        for extension in [Some(names), constraints, self.extension]
            .into_iter()
            .flatten()
        {
            x509.append_extension(extension).unwrap();
        }
        let signing_key = issuer.map_or(&self.key, |issuer| &issuer.key);
        x509.sign(signing_key, self.digest).unwrap();
        let mut x509 = x509.build();
        if x509.version() != self.version {
            x509 = as_version_1(&x509, signing_key, self.digest);
        }

        let above = issuer
            .filter(|issuer| !issuer.is_root)
            .map(|issuer| issuer.certificates.clone());
        Holder {
            key: self.key,
            certificates: [vec![x509], above.unwrap_or_default()].concat(),
            is_root: issuer.is_none(),
        }
    }
}

/// Newer OpenSSLs raise the version of a certificate with extensions as they sign it. This lowers
/// it in the DER and signs that again, with an RSA key, whose signatures are all of one length.
fn as_version_1(x509: &X509, key: &PKey<Private>, digest: MessageDigest) -> X509 {
    let mut der = x509.to_der().unwrap();
    assert_eq!(der[8..13], [0xa0, 3, 2, 1, 2], "the version comes first");
    der[12] = 0;
    let signed_end = 8 + usize::from(u16::from_be_bytes([der[6], der[7]]));
    let mut signer = openssl::sign::Signer::new(digest, key).unwrap();
    let signature = signer.sign_oneshot_to_vec(&der[4..signed_end]).unwrap();
    der.truncate(der.len() - signature.len());
    der.extend(signature);
    X509::from_der(&der).unwrap()
}

impl Holder {
    pub fn pem(&self) -> String {
        let blocks = self
            .certificates
            .iter()
            .flat_map(|x509| x509.to_pem().unwrap());
        String::from_utf8(blocks.collect()).unwrap()
    }

    pub fn key_pem(&self) -> String {
        String::from_utf8(self.key.private_key_to_pem_pkcs8().unwrap()).unwrap()
    }

    pub fn chain(&self) -> Chain {
        Chain::parse(&self.pem()).unwrap()
    }

    pub fn urn(&self) -> Urn {
        self.chain().urn().clone()
    }

    /// The same holder, sending no issuers.
    pub fn alone(&self) -> Self {
        let certificates = self.certificates[..1].to_vec();
        Self {
            certificates,
            ..self.clone()
        }
    }

    /// A CRL in PEM from `openssl ca`, signed with MD5 as Emulab's are.
    pub fn revoke(&self, revoked: &Holder) -> String {
        let serial = revoked.certificates[0].serial_number().to_bn().unwrap();
        let serial = serial.to_hex_str().unwrap();
        let index = format!("R\t400101000000Z\t200101000000Z\t{serial}\tunknown\t/CN=x\n");
        let args =
            "ca -gencrl -config ca.cnf -name ca -cert cert.pem -keyfile key.pem -md md5 -crldays 1";
        let files = [
            ("ca.cnf", "[ca]\ndatabase = index\n"),
            ("index", &index),
            ("cert.pem", &self.pem()),
            ("key.pem", &self.key_pem()),
        ];
        run("openssl", &args.split(' ').collect::<Vec<_>>(), &files).unwrap()
    }
}

pub fn signing_only() -> X509Extension {
    KeyUsage::new().digital_signature().build().unwrap()
}

pub fn private_extension(critical: bool) -> X509Extension {
    let oid = Asn1Object::from_str("2.999.1").unwrap();
    let null = Asn1OctetString::new_from_bytes(&[5, 0]).unwrap();
    X509Extension::new_from_der(&oid, critical, &null).unwrap()
}

fn constraints(is_ca: bool, pathlen: Option<u32>) -> X509Extension {
    let mut constraints = BasicConstraints::new();
    if is_ca {
        constraints.ca();
    }
    if let Some(most) = pathlen {
        constraints.pathlen(most);
    }
    constraints.build().unwrap()
}
