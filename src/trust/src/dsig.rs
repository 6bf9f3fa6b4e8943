//! Reads and writes the one form of XML signature that GENI uses.
//!
//! General XML-DSig is not implemented, on purpose: a signature has one reference, to a
//! `credential` element, no transform that changes anything, and an RSA key from a certificate.

use bergshamra_c14n::C14nMode;
use openssl::hash::{MessageDigest, hash};
use openssl::pkey::{Id, PKey, Private};
use openssl::sha::sha1;
use openssl::sign::{Signer, Verifier};

use super::certificate::Certificate;
use super::chain::Chain;
use super::encoding::{from_base64, to_base64};
use super::handshake::has_long_exponent;
use super::markup::Limits;
use super::refusal::{Malformed, excerpt};
use super::sign_error::SignError;
use super::xml::{Element, Xml};

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const SHA1: &str = "http://www.w3.org/2000/09/xmldsig#sha1";
const SHA256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
const RSA_SHA1: &str = "http://www.w3.org/2000/09/xmldsig#rsa-sha1";
const RSA_SHA256: &str = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256";
/// gcf declares `xsi` when it delegates, which would break a signature made without it.
const ROOT: &str = r#"<signed-credential xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">"#;

/// The outermost `credential` of a `signed-credential`, and the `Signature` elements beside it.
pub fn envelope(xml: &Xml) -> Result<(Element<'_>, Vec<Element<'_>>), Malformed> {
    let root = xml.root()?;
    if !root.is(None, "signed-credential") {
        return Err(Malformed::Value {
            field: "the root element",
            value: root.name(),
        });
    }
    let credential = root
        .allow_only(&["credential", "signatures"])?
        .one("credential")?;
    let signatures = match root.optional("signatures")? {
        Some(list) => list
            .allow_only_in(Some(DSIG), &["Signature"])?
            .children()
            .collect(),
        None => Vec::new(),
    };
    Ok((credential, signatures))
}

pub struct Signature {
    /// The reference's URI.
    pub uri: String,
    /// `KeyInfo` is not signed, so these are only candidates for the signer.
    pub certificates: Chain,
    signed_info: Vec<u8>,
    method: MessageDigest,
    value: Vec<u8>,
    digest_method: MessageDigest,
    digest: Vec<u8>,
}

impl Signature {
    /// If `KeyInfo` has no certificate, `implied_signer` is asked for one, with the id of the signed
    /// element.
    pub fn read(
        element: Element<'_>,
        implied_signer: impl FnOnce(&str) -> Option<Chain>,
    ) -> Result<Self, Malformed> {
        element.allow_only(&["SignedInfo", "SignatureValue", "KeyInfo"])?;
        let info = element.one("SignedInfo")?;
        info.allow_only(&["CanonicalizationMethod", "SignatureMethod", "Reference"])?;
        let reference = info.one("Reference")?;
        reference.allow_only(&["Transforms", "DigestMethod", "DigestValue"])?;
        if let Some(transforms) = reference.optional("Transforms")? {
            for transform in transforms.allow_only(&["Transform"])?.children() {
                algorithm(transform, &[(ENVELOPED, ())])?;
            }
        }
        let modes = [C14nMode::Inclusive, C14nMode::Exclusive].map(|mode| (mode.uri(), mode));
        let mode = algorithm(info.one("CanonicalizationMethod")?, &modes)?;
        let (sha1, sha256) = (MessageDigest::sha1(), MessageDigest::sha256());
        let methods = [(RSA_SHA1, sha1), (RSA_SHA256, sha256)];
        let digests = [(SHA1, sha1), (SHA256, sha256)];
        let uri = reference.attribute("URI")?;
        let implied = || implied_signer(uri.strip_prefix('#')?);
        Ok(Self {
            uri: uri.to_owned(),
            method: algorithm(info.one("SignatureMethod")?, &methods)?,
            value: element.value("SignatureValue", from_base64)?,
            digest_method: algorithm(reference.one("DigestMethod")?, &digests)?,
            digest: reference.value("DigestValue", from_base64)?,
            certificates: certificates(element.one("KeyInfo")?, implied)?,
            signed_info: info.canonical(mode)?,
        })
    }

    pub fn refers_to(&self, id: &str) -> bool {
        self.uri.strip_prefix('#') == Some(id)
    }

    /// Whether the digest of `credential` is the one that was signed.
    pub fn covers(&self, credential: Element<'_>) -> Result<bool, Malformed> {
        let canonical = credential.canonical(C14nMode::Inclusive)?;
        Ok(hash(self.digest_method, &canonical).is_ok_and(|digest| *digest == *self.digest))
    }

    pub fn is_signed_by(&self, certificate: &Certificate) -> bool {
        certificate.key().id() == Id::RSA
            && !has_long_exponent(certificate.key())
            && Verifier::new(self.method, certificate.key())
                .and_then(|mut verifier| verifier.verify_oneshot(&self.value, &self.signed_info))
                .unwrap_or(false)
    }
}

/// Makes a signed document of a `credential` element that holds `fields`.
///
/// The digest is SHA-1, the only one that every GENI verifier is known to take. The random id
/// comes before any text of a caller's choosing, so a collision cannot be prepared.
pub fn sign(
    fields: &str,
    chain: &Chain,
    key: &PKey<Private>,
    limits: &Limits,
) -> Result<String, SignError> {
    let id = format!("ref{}", uuid::Uuid::new_v4().simple());
    let credential = format!("<credential xml:id=\"{id}\">\n{fields}</credential>");
    let digest = to_base64(&sha1(&canonical(&credential, 1, limits)?));
    let (digest, c14n) = (digest.trim_end(), C14nMode::Inclusive.uri());
    let opening = format!(
        "<Signature xmlns=\"{DSIG}\" xml:id=\"Sig_{id}\">\n<SignedInfo>\n\
         <CanonicalizationMethod Algorithm=\"{c14n}\"/>\n\
         <SignatureMethod Algorithm=\"{RSA_SHA1}\"/>\n\
         <Reference URI=\"#{id}\">\n\
         <Transforms><Transform Algorithm=\"{ENVELOPED}\"/></Transforms>\n\
         <DigestMethod Algorithm=\"{SHA1}\"/>\n<DigestValue>{digest}</DigestValue>\n\
         </Reference>\n</SignedInfo>\n"
    );
    let signed_info = canonical(&format!("{opening}</Signature>"), 2, limits)?;
    let value = Signer::new(MessageDigest::sha1(), key)?.sign_oneshot_to_vec(&signed_info)?;
    let value = to_base64(&value);
    let certificates: String = chain
        .iter()
        .map(|member| format!("<X509Certificate>{}</X509Certificate>\n", member.gid()))
        .collect();
    Ok(format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{ROOT}\n{credential}\n<signatures>\n{opening}\
         <SignatureValue>{value}</SignatureValue>\n\
         <KeyInfo><X509Data>\n{certificates}</X509Data></KeyInfo>\n\
         </Signature>\n</signatures>\n</signed-credential>\n"
    ))
}

/// The canonical form of the first element `depth` levels below a root that holds `content`.
fn canonical(content: &str, depth: usize, limits: &Limits) -> Result<Vec<u8>, Malformed> {
    let text = format!("{ROOT}{content}</signed-credential>");
    let xml = Xml::parse(&text, limits)?;
    (0..depth)
        .try_fold(xml.root()?, |element, _| element.children().next())
        .ok_or(Malformed::Missing("the signed element"))?
        .canonical(C14nMode::Inclusive)
}

fn algorithm<T: Copy>(element: Element<'_>, known: &[(&str, T)]) -> Result<T, Malformed> {
    let uri = element.attribute("Algorithm")?;
    let found = known.iter().find(|(known, _)| *known == uri);
    let (_, meaning) = found.ok_or_else(|| Malformed::Algorithm(excerpt(uri)))?;
    element.allow_only(&[])?;
    Ok(*meaning)
}

fn certificates(
    key_info: Element<'_>,
    implied: impl FnOnce() -> Option<Chain>,
) -> Result<Chain, Malformed> {
    let field = "X509Certificate";
    let mut list = Vec::new();
    for element in key_info.all("X509Data").flat_map(|data| data.all(field)) {
        let text = element.text()?;
        if !text.is_empty() {
            let value = excerpt(&text);
            list.push(from_base64(&text).ok_or(Malformed::Value { field, value })?);
        }
    }
    if list.is_empty()
        && let Some(chain) = implied()
    {
        return Ok(chain);
    }
    Chain::from_der(&list).map_err(|source| Malformed::Certificate { field, source })
}
