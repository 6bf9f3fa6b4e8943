//! Credentials and tickets that this site signs, verified by this crate and by other programs.

use super::*;

const AWKWARD_RSPEC: &str = r#"<r:rspec xmlns:r="http://www.geni.net/resources/rspec/3" xmlns="urn:x" xml:id="ref1" xml:lang="en" z='a"&#10;	b' r:a="&lt;">
<!--> it's a comment --><?note a="b
>c<&" ?><?empty?>é &#233;&#13;&amp; > <![CDATA[</ticket><a b='
'>]]><a b=">
  c" d="&#9;"/>
<credential xmlns="" xml:id="ref0"><type>privilege</type><serial>1</serial></credential>
<Signature xmlns="http://www.w3.org/2000/09/xmldsig#" xml:id="Sig_ref0"/>
<node xmlns:xsi="urn:other" xmlns:r="http://www.geni.net/resources/rspec/3"/></r:rspec>"#;

pub fn credential(signer: &Signer, kind: &'static str) -> String {
    let target = signer
        .name(&signer.urn().sibling(kind, "a&<b"), Uuid::new_v4(), now())
        .unwrap();
    signer
        .credential(&LOCAL_USER.chain, &target, &[Privilege::all()], day(7))
        .unwrap()
}

pub fn ticket(signer: &Signer, rspec: &str) -> Result<String, SignError> {
    signer.ticket(42, Uuid::new_v4(), &LOCAL_USER.chain, day(-1), rspec)
}

fn xmlsec1_verifies(text: &str, root: &str) -> Result<String, String> {
    let id = span(text, "xml:id=\"ref", "\">").split('"').nth(1).unwrap();
    let args =
        format!("--verify --enabled-key-data x509 --trusted-pem ca.pem --node-id Sig_{id} in.xml");
    run(
        "xmlsec1",
        &args.split(' ').collect::<Vec<_>>(),
        &[("ca.pem", root), ("in.xml", text)],
    )
}

fn documents() -> [String; 3] {
    [
        credential(SITE.slice_authority(), "slice"),
        credential(SITE.aggregate(), "sliver"),
        ticket(SITE.aggregate(), "<rspec/>").unwrap(),
    ]
}

fn authorize(roots: &Roots, text: String) -> Grant<Control> {
    let peer = roots.authenticate(&LOCAL_USER.chain, now()).unwrap();
    roots
        .authorize(&peer, &[text], None, Target::Any, now())
        .unwrap()
}

#[test]
fn xmlsec1_verifies_credentials_and_tickets() {
    for text in documents() {
        assert!(text.is_ascii() && text.starts_with("<?xml"));
        xmlsec1_verifies(&text, &SITE.root().to_pem()).unwrap();
        xmlsec1_verifies(&text, &LAB.root.pem()).unwrap_err();
    }
}

#[test]
fn credentials_and_tickets_follow_the_schema() {
    let Some(schema) = tessera_testing::shared("schemas/credential/credential.xsd") else {
        return;
    };
    for text in documents() {
        let args = [
            "--nonet",
            "--noout",
            "--schema",
            schema.to_str().unwrap(),
            "in.xml",
        ];
        run("xmllint", &args, &[("in.xml", &text)]).unwrap();
    }
}

#[test]
fn a_credential_carries_its_targets_names_and_only_the_privileges_given() {
    let (sa, uuid) = (SITE.slice_authority(), Uuid::new_v4());
    let slice = sa
        .name(&urn("site.example:project+slice+demo"), uuid, now())
        .unwrap();
    let given = [
        Privilege {
            name: "control".into(),
            can_delegate: false,
        },
        Privilege {
            name: "<&>".into(),
            can_delegate: true,
        },
    ];
    let grant = authorize(
        &roots(),
        sa.credential(&LOCAL_USER.chain, &slice, &given, day(7))
            .unwrap(),
    );
    assert_eq!(
        (grant.target(), grant.target().leaf().uuid()),
        (&slice, Some(uuid))
    );
    assert_eq!((grant.privileges(), grant.expires()), (&given[..], day(7)));
    assert_eq!(slice.leaf().not_after(), sa.chain().leaf().not_after());
}

#[test]
fn a_signer_keeps_to_its_namespace() {
    let sa = SITE.slice_authority();
    assert_refused!(
        sa.name(&LAB.slice.urn(), Uuid::new_v4(), now()),
        SignError::OutsideNamespace { .. }
    );
    assert_refused!(
        sa.credential(&LOCAL_USER.chain, &LAB.slice.chain(), &[], day(1)),
        SignError::OutsideNamespace { .. }
    );
}

#[test]
fn xmlsec1_can_delegate_what_this_site_signed() {
    let sa = SITE.slice_authority();
    let slice = sa
        .name(&urn("site.example+slice+demo"), Uuid::new_v4(), now())
        .unwrap();
    let parent = sa
        .credential(&LAB.mira.chain(), &slice, &[Privilege::all()], day(7))
        .unwrap();
    let text = UnsignedCredential::new(&LAB.noor, &LAB.slice, &[("control", false)], 7)
        .edit(&LAB.slice.pem(), &slice.to_pem())
        .edit("lab.example+slice", "site.example+slice")
        .delegating(&parent)
        .signed_by(&LAB.mira);
    let roots = roots();
    let noor = roots.authenticate(&LAB.noor.chain(), now()).unwrap();
    let grant = roots.authorize::<Control>(&noor, &[text], None, Target::Any, now());
    assert_eq!(grant.unwrap().signer(), sa.urn());
}

#[test]
fn a_ticket_carries_any_rspec() {
    let cm = SITE.aggregate();
    for rspec in [AWKWARD_RSPEC, &AWKWARD_RSPEC.replace('\n', "\r\n")] {
        let text = ticket(cm, rspec).unwrap();
        assert!(text.contains(rspec));
        xmlsec1_verifies(&text, &SITE.root().to_pem()).unwrap();
        assert_eq!(cm.read_ticket(&text), Ok(42));
    }
    let repeated_ids = ticket(cm, "<a xml:id='x'><b xml:id='x'/></a>").unwrap();
    assert_eq!(cm.read_ticket(&repeated_ids), Ok(42));
    for broken in [
        "",
        "<a>",
        "<a/><b/>",
        "</ticket><ticket>",
        "<?xml version='1.0'?><a/>",
    ] {
        assert_refused!(ticket(cm, broken), SignError::Document(Malformed::Xml(_)));
    }
}

#[test]
fn altered_and_foreign_tickets_are_told_apart() {
    let cm = SITE.aggregate();
    let (text, other) = (ticket(cm, "<a/>").unwrap(), ticket(cm, "<a/>").unwrap());
    let value = |text| span(text, "<SignatureValue>", "</SignatureValue>");
    for (from, to) in [
        ("<serial>42", "<serial>43"),
        ("<a/>", "<b/>"),
        (value(&text), value(&other)),
    ] {
        assert_eq!(
            cm.read_ticket(&edit(&text, from, to)),
            Err(TicketError::Altered)
        );
    }
    let foreign = ticket(SITE.slice_authority(), "<a/>").unwrap();
    assert_eq!(cm.read_ticket(&foreign), Err(TicketError::Foreign));
    assert_refused!(
        cm.read_ticket(&credential(cm, "sliver")),
        TicketError::NotATicket(_)
    );
    assert_refused!(cm.read_ticket("42"), TicketError::Malformed(_));
    assert_refused!(control(&LAB.mira, &[&text]), Refusal::WrongType(kind) if kind == "ticket");
}

#[test]
fn the_aggregate_may_sign_under_an_outside_federation() {
    let scratch = tempfile::tempdir().unwrap();
    let load = |content: String| {
        let file = scratch.path().join("am.pem");
        std::fs::write(&file, content).unwrap();
        SITE.clone().with_aggregate(&file, &file)
    };
    let am = Spec::ca("lab.example:rack+authority+am", 5).under(&LAB.sa);
    let site = load(am.key_pem() + &am.pem()).unwrap();
    let text = credential(site.aggregate(), "sliver");
    xmlsec1_verifies(&text, &LAB.root.pem()).unwrap();
    assert_eq!(authorize(&roots(), text).signer(), &am.urn());

    assert_refused!(load(am.pem()), SiteError::Key(_));
    assert_refused!(
        load(am.pem() + &LAB.mira.key_pem()),
        SiteError::KeyMismatch(_)
    );
    assert_refused!(
        load(LAB.mira.pem() + &LAB.mira.key_pem()),
        SiteError::NotAnIssuer(_)
    );
    let cipher = openssl::symm::Cipher::aes_128_cbc();
    let locked = am
        .key
        .private_key_to_pem_pkcs8_passphrase(cipher, b"secret")
        .unwrap();
    assert_refused!(
        load(am.pem() + &String::from_utf8(locked).unwrap()),
        SiteError::Key(_)
    );
}
