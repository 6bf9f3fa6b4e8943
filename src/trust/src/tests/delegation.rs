//! Credentials that their owners pass on.

use super::unsigned::genuine;
use super::*;

fn to_noor(privileges: &[(&str, bool)], until: i64) -> UnsignedCredential {
    UnsignedCredential::new(&LAB.noor, &LAB.slice, privileges, until)
}

fn delegated() -> String {
    to_noor(&[("control", false), ("info", true)], 5)
        .delegating(genuine())
        .signed_by(&LAB.mira)
}

#[test]
fn the_delegate_gets_what_was_passed_on_and_the_delegator_nothing() {
    let text = delegated();
    let grant = control(&LAB.noor, &[&text]).unwrap();
    assert_eq!((grant.signer(), grant.expires()), (&LAB.sa.urn(), day(5)));
    let names: Vec<_> = grant.privileges().iter().map(|p| p.name.as_str()).collect();
    assert_eq!(names, ["control", "info"]);
    assert_refused!(control(&LAB.mira, &[&text]), Refusal::NotOwner { .. });
}

#[test]
fn intermediates_may_come_from_anywhere_in_the_document() {
    let draft = UnsignedCredential::new(&LAB.noor.alone(), &LAB.slice.alone(), &[("*", false)], 10);
    control(
        &LAB.noor,
        &[&draft.delegating(genuine()).signed_by(&LAB.mira.alone())],
    )
    .unwrap();
}

#[test]
fn a_delegation_with_no_certificate_must_be_signed_with_the_parents_owners_key() {
    let without_last_certificates = |text: &str| {
        let (start, end) = (text.rfind("<X509Data>"), text.rfind("</X509Data>"));
        let empty = "<X509Data><X509Certificate/>";
        format!(
            "{}{empty}{}",
            &text[..start.unwrap()],
            &text[end.unwrap()..]
        )
    };
    control(&LAB.noor, &[&without_last_certificates(&delegated())]).unwrap();
    let forged = to_noor(&[("*", true)], 5)
        .delegating(genuine())
        .signed_by(&LAB.noor);
    assert_refused!(
        control(&LAB.noor, &[&without_last_certificates(&forged)]),
        Refusal::BadSignature
    );
    assert_refused!(
        control(&LAB.mira, &[&without_last_certificates(genuine())]),
        Refusal::Malformed(_)
    );
}

#[test]
fn only_the_parents_owner_delegates() {
    for signer in [&LAB.noor, &LAB.sa] {
        let text = to_noor(&[("*", true)], 5)
            .delegating(genuine())
            .signed_by(signer);
        assert_refused!(
            control(&LAB.noor, &[&text]),
            Refusal::DelegatorNotOwner { .. }
        );
    }
}

#[test]
fn a_delegation_keeps_within_its_parent() {
    let verify = |draft: UnsignedCredential, parent: &str| {
        control(&LAB.noor, &[&draft.delegating(parent).signed_by(&LAB.mira)])
    };
    let all = &[("*", true)];
    assert_refused!(verify(to_noor(all, 11), genuine()), Refusal::DelegationOutlivesParent(at) if at == day(10));

    let namesake = Spec::leaf("lab.example+slice+demo", 4).under(&LAB.sa);
    assert_refused!(
        verify(
            UnsignedCredential::new(&LAB.noor, &namesake, all, 5),
            genuine()
        ),
        Refusal::DelegationChangesTarget
    );

    let ticket = |draft: UnsignedCredential| draft.edit("<type>privilege", "<type>ticket");
    assert_refused!(
        verify(ticket(to_noor(all, 5)), genuine()),
        Refusal::WrongType(_)
    );
    assert_refused!(
        verify(
            to_noor(all, 5),
            &ticket(UnsignedCredential::usual()).signed_by(&LAB.sa)
        ),
        Refusal::WrongType(_)
    );

    let narrow =
        UnsignedCredential::new(&LAB.mira, &LAB.slice, &[("info", true), ("pi", false)], 10)
            .signed_by(&LAB.sa);
    for added in ["*", "control"] {
        assert_refused!(verify(to_noor(&[(added, false)], 5), &narrow), Refusal::DelegationAddsPrivilege(name) if name == added);
    }
    assert_refused!(verify(to_noor(&[("pi", false)], 5), &narrow), Refusal::NotDelegable(name) if name == "pi");
}

#[test]
fn each_delegations_flags_govern_the_next() {
    let onward = |name| {
        let draft = UnsignedCredential::new(&LAB.tool, &LAB.slice, &[(name, false)], 5);
        let text = draft.delegating(&delegated()).signed_by(&LAB.noor);
        ask::<Read>(&roots(), &LAB.tool, &[&text], None, now())
    };
    onward("info").unwrap();
    assert_refused!(onward("control"), Refusal::NotDelegable(_));
}

#[test]
fn every_ancestor_is_verified() {
    let verify = |parent: &str| {
        control(
            &LAB.noor,
            &[&to_noor(&[("*", true)], 5)
                .delegating(parent)
                .signed_by(&LAB.mira)],
        )
    };
    let expired =
        UnsignedCredential::new(&LAB.mira, &LAB.slice, &[("*", true)], -1).signed_by(&LAB.sa);
    assert_refused!(verify(&expired), Refusal::Expired(at) if at == day(-1));
    assert_refused!(
        verify(&edit(genuine(), "<serial>8", "<serial>9")),
        Refusal::Altered
    );
    assert_refused!(
        verify(&UnsignedCredential::usual().signed_by(&LAB.mira)),
        Refusal::SignerNotAuthority { .. }
    );
    let unsigned = edit(
        genuine(),
        span(genuine(), "<Signature ", "</Signature>"),
        "",
    );
    assert_refused!(
        verify(&unsigned),
        Refusal::Malformed(Malformed::Unsigned(_))
    );
}

#[test]
fn eight_delegations_are_the_most() {
    let again = |parent: String| {
        UnsignedCredential::usual()
            .delegating(&parent)
            .signed_by(&LAB.mira)
    };
    let eighth = (0..8).fold(genuine().to_owned(), |parent, _| again(parent));
    control(&LAB.mira, &[&eighth]).unwrap();
    assert_refused!(
        control(&LAB.mira, &[&again(eighth)]),
        Refusal::Malformed(Malformed::TooMany("delegations"))
    );
}
