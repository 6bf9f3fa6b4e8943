//! The form of a credential and of its signature.

use Malformed as M;

use super::unsigned::genuine;
use super::*;

const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";

fn present(text: &str) -> Result<Grant<Control>, Refusal> {
    control(&LAB.mira, &[text])
}

fn form(text: &str) -> Result<Grant<Control>, Malformed> {
    present(text).map_err(|refusal| match refusal {
        Refusal::Malformed(flaw) => flaw,
        other => panic!("not refused for its form: {other:?}"),
    })
}

fn edited(from: &str, to: &str) -> Result<Grant<Control>, Malformed> {
    form(&edit(genuine(), from, to))
}

fn part(start: &str, end: &str) -> &'static str {
    span(genuine(), start, end)
}

fn before(marker: &str, insertion: &str) -> Result<Grant<Control>, Malformed> {
    edited(marker, &format!("{insertion}{marker}"))
}

#[test]
fn accepts_the_variants_that_federations_write() {
    let expires = time::format(day(10));
    for draft in [
        UnsignedCredential::usual().edit(&expires, expires.trim_end_matches('Z')),
        UnsignedCredential::usual().edit(&LAB.mira.pem(), &LAB.mira.chain().leaf().gid()),
        UnsignedCredential::usual().edit(part("<owner_urn>", "</owner_urn>"), ""),
        UnsignedCredential::usual().edit(
            "</credential>",
            "<extensions><x:a xmlns:x='urn:x'>é</x:a></extensions><extensions/></credential>",
        ),
        UnsignedCredential::usual().edit("TR/2001/REC-xml-c14n-20010315", "2001/10/xml-exc-c14n#"),
        UnsignedCredential::usual()
            .edit(
                "2000/09/xmldsig#rsa-sha1",
                "2001/04/xmldsig-more#rsa-sha256",
            )
            .edit("2000/09/xmldsig#sha1", "2001/04/xmlenc#sha256"),
    ] {
        assert_eq!(
            present(&draft.signed_by(&LAB.sa)).unwrap().expires(),
            day(10)
        );
    }
    present(&genuine().replace('\n', "\r\n")).unwrap();
    present(&UnsignedCredential::usual().signed_by(&LAB.root)).unwrap();
}

#[test]
fn the_signer_need_not_come_first() {
    let signer = part("<X509Certificate>", "</X509Certificate>");
    let root = format!(
        "<X509Certificate>{}</X509Certificate>",
        LAB.root.chain().gid()
    );
    let grant = present(&edit(genuine(), signer, &format!("{root}{signer}"))).unwrap();
    assert_eq!(grant.signer(), &LAB.sa.urn());
}

#[test]
fn refuses_empty_broken_huge_and_deep_xml() {
    assert_refused!(form(""), M::Xml(_));
    assert_refused!(edited("</signed-credential>", ""), M::Xml(_));
    assert_refused!(
        before("<signatures>", &" ".repeat(256 * 1024)),
        M::TooLarge(_)
    );
    assert_refused!(before("<uuid/>", &("<a>".repeat(60) + &"</a>".repeat(60))), M::Xml(e) if e.contains("depth"));
    assert_refused!(before("<uuid/>", &"<a/>".repeat(5000)), M::TooMany(_));
    let long = format!("<a xmlns='urn:{}'/>", "x".repeat(600));
    assert_refused!(before("<uuid/>", &long), M::TooMany(_));
}

#[test]
fn refuses_any_doctype() {
    for doctype in [
        "<!DOCTYPE signed-credential>",
        "<!DOCTYPE a [<!ENTITY e 'x'>]>",
    ] {
        assert_refused!(before("<signed-credential", doctype), M::Xml(_));
    }
}

#[test]
fn refuses_another_root_or_type() {
    assert_refused!(
        form("<credential/>"),
        M::Value {
            field: "the root element",
            ..
        }
    );
    assert_refused!(
        edited("xmlns:xsi=", "xmlns="),
        M::Value {
            field: "the root element",
            ..
        }
    );
    for kind in ["ticket", "capability", "geni_sfa"] {
        let draft = UnsignedCredential::usual().edit("<type>privilege", &format!("<type>{kind}"));
        assert_refused!(present(&draft.signed_by(&LAB.sa)), Refusal::WrongType(found) if found == kind);
    }
}

#[test]
fn refuses_unknown_elements_in_the_envelope() {
    assert_refused!(before("<signatures>", "<note/>"), M::Unexpected { found, .. } if found == "note");
    assert_refused!(before("<signatures>", "hello"), M::Unexpected { found, .. } if found == "hello");
    assert_refused!(
        before("<signatures>", "<credential/>"),
        M::Repeated("credential")
    );
    assert_refused!(
        before("<signatures>", "<signatures/>"),
        M::Repeated("signatures")
    );
    assert_refused!(before("</signatures>", "<Signature/>"), M::Unexpected { parent, .. } if parent == "signatures");
}

#[test]
fn refuses_a_repeated_id_even_where_nothing_is_signed() {
    let id = part("xml:id=\"ref", "\">").trim_end_matches('>');
    assert_refused!(
        before("</KeyInfo>", &format!("<KeyName {id}/>")),
        M::DuplicateId(_)
    );
}

#[test]
fn refuses_a_genuine_credential_wrapped_beside_a_forged_one() {
    let real = part("<credential ", "</credential>");
    let forged = edit(real, "xml:id=\"ref", "xml:id=\"forged");
    let swapped = edit(genuine(), real, &forged);
    let hide = |marker: &str, wrapper: String| form(&edit(&swapped, marker, &(wrapper + marker)));
    assert_refused!(
        hide("</credential>", format!("<extensions>{real}</extensions>")),
        M::StraySignature(_)
    );
    assert_refused!(
        hide("</KeyInfo>", format!("<KeyName>{real}</KeyName>")),
        M::StraySignature(_)
    );
    assert_refused!(hide("</signatures>", real.to_owned()), M::Unexpected { found, .. } if found == "credential");
    assert_refused!(hide("</Signature>", format!("<Object>{real}</Object>")), M::Unexpected { found, .. } if found == "Object");
    assert_refused!(
        before("</credential>", &format!("<extensions>{real}</extensions>")),
        M::DuplicateId(_)
    );
}

#[test]
fn refuses_missing_repeated_and_unparsable_fields() {
    for name in [
        "type",
        "owner_gid",
        "target_gid",
        "expires",
        "privileges",
        "can_delegate",
    ] {
        let field = part(&format!("<{name}>"), &format!("</{name}>"));
        assert_refused!(edited(field, ""), M::Missing(found) if found == name);
        assert_refused!(before(field, field), M::Repeated(found) if found == name);
    }
    assert_refused!(
        edited("<expires>", "<expires>soon"),
        M::Value {
            field: "expires",
            ..
        }
    );
    assert_refused!(
        edited(">true<", ">yes<"),
        M::Value {
            field: "can_delegate",
            ..
        }
    );
    assert_refused!(edited("<name>*", "<name>*<b/>"), M::Unexpected { .. });
    assert_refused!(
        edited("MII", "AII"),
        M::Certificate {
            field: "owner_gid",
            ..
        }
    );
}

#[test]
fn a_comment_does_not_cut_a_value_short() {
    let signed = UnsignedCredential::new(&LAB.mira, &LAB.slice, &[("controlled", true)], 10)
        .signed_by(&LAB.sa);
    let split = edit(&signed, "controlled", "control<!---->led");
    assert_refused!(present(&split), Refusal::NoPrivilege(_));
}

#[test]
fn each_level_has_exactly_one_signature() {
    let signature = part("<Signature ", "</Signature>");
    assert_refused!(edited(signature, ""), M::Unsigned(_));
    assert_refused!(
        edited(part("<signatures>", "</signatures>"), ""),
        M::Unsigned(_)
    );
    let second = edit(signature, "Sig_", "Second_");
    assert_refused!(before("</signatures>", &second), M::SignedTwice(_));
    assert_refused!(
        before("</signatures>", &edit(&second, "#ref", "#other")),
        M::StraySignature(_)
    );
}

#[test]
fn a_signature_has_one_reference_and_that_to_its_level() {
    let reference = part("<Reference ", "</Reference>");
    assert_refused!(edited(reference, ""), M::Missing("Reference"));
    assert_refused!(before(reference, reference), M::Repeated("Reference"));
    for uri in ["", "#other", "other.xml", "#xpointer(/)"] {
        let to = format!("URI=\"{uri}\">");
        assert_refused!(edited(part("URI=", ">"), &to), M::StraySignature(found) if found == uri);
    }
}

#[test]
fn refuses_other_transforms_and_algorithms() {
    for (from, to) in [
        (
            "enveloped-signature",
            "http://www.w3.org/TR/1999/REC-xpath-19991116",
        ),
        (
            "enveloped-signature",
            "http://www.w3.org/TR/1999/REC-xslt-19991116",
        ),
        ("rsa-sha1", "http://www.w3.org/2000/09/xmldsig#hmac-sha1"),
        ("rsa-sha1", "http://www.w3.org/2001/04/xmldsig-more#rsa-md5"),
        ("sha1", "http://www.w3.org/2001/04/xmldsig-more#md5"),
    ] {
        assert_refused!(edited(&format!("{DSIG}{from}"), to), M::Algorithm(found) if found == to);
    }
    assert_refused!(edited("20010315", "20010315#WithComments"), M::Algorithm(_));
}

#[test]
fn refuses_changed_content_digest_or_signature() {
    let changed = |from: &str, to: &str| present(&edit(genuine(), from, to));
    let other = UnsignedCredential::usual().signed_by(&LAB.sa);
    assert_refused!(
        changed(&time::format(day(10)), &time::format(day(11))),
        Refusal::Altered
    );
    assert_refused!(
        changed("xmlns:xsi", "xmlns:x='urn:x' xmlns:xsi"),
        Refusal::Altered
    );
    let (start, end) = ("<DigestValue>", "</DigestValue>");
    assert_refused!(
        changed(part(start, end), span(&other, start, end)),
        Refusal::Altered
    );
    let (start, end) = ("<SignatureValue>", "</SignatureValue>");
    assert_refused!(
        changed(part(start, end), span(&other, start, end)),
        Refusal::BadSignature
    );
}

#[test]
fn only_a_certificates_key_counts() {
    // KeyValue holds the forger's key, and X509Data the authority's certificate.
    let forged = UnsignedCredential::usual().signed_by(&LAB.noor);
    let data = span(&forged, "<X509Data>", "</X509Data>");
    let borrowed = edit(&forged, data, part("<X509Data>", "</X509Data>"));
    assert_refused!(present(&borrowed), Refusal::BadSignature);
    assert_refused!(
        form(&edit(&forged, data, "")),
        M::Certificate {
            source: CertificateError::Missing,
            ..
        }
    );
}

#[test]
fn a_stated_urn_must_be_the_certificates() {
    for (from, to, name) in [
        ("+mira<", "+noor<", "owner_urn"),
        ("+demo<", "+other<", "target_urn"),
    ] {
        let signed = UnsignedCredential::usual()
            .edit(from, to)
            .signed_by(&LAB.sa);
        assert_refused!(form(&signed), M::UrnMismatch { field, .. } if field == name);
    }
}
