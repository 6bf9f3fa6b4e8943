//! Credentials that their owners pass on.

use super::paper::genuine;
use super::*;

fn to_noor(privileges: &[(&str, bool)], until: i64) -> Paper {
    Paper::new(&LAB.noor, &LAB.slice, privileges, until)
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
    let paper = Paper::new(&LAB.noor.alone(), &LAB.slice.alone(), &[("*", false)], 10);
    control(
        &LAB.noor,
        &[&paper.delegating(genuine()).signed_by(&LAB.mira.alone())],
    )
    .unwrap();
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
    let judge = |paper: Paper, parent: &str| {
        control(&LAB.noor, &[&paper.delegating(parent).signed_by(&LAB.mira)])
    };
    let all = &[("*", true)];
    assert_refused!(judge(to_noor(all, 11), genuine()), Refusal::DelegationOutlivesParent(at) if at == day(10));

    let namesake = Spec::leaf("lab.example+slice+demo", 4).under(&LAB.sa);
    assert_refused!(
        judge(Paper::new(&LAB.noor, &namesake, all, 5), genuine()),
        Refusal::DelegationChangesTarget
    );

    let ticket = |paper: Paper| paper.edit("<type>privilege", "<type>ticket");
    assert_refused!(
        judge(ticket(to_noor(all, 5)), genuine()),
        Refusal::WrongType(_)
    );
    assert_refused!(
        judge(to_noor(all, 5), &ticket(Paper::usual()).signed_by(&LAB.sa)),
        Refusal::WrongType(_)
    );

    let narrow =
        Paper::new(&LAB.mira, &LAB.slice, &[("info", true), ("pi", false)], 10).signed_by(&LAB.sa);
    for added in ["*", "control"] {
        assert_refused!(judge(to_noor(&[(added, false)], 5), &narrow), Refusal::DelegationAddsPrivilege(name) if name == added);
    }
    assert_refused!(judge(to_noor(&[("pi", false)], 5), &narrow), Refusal::NotDelegable(name) if name == "pi");
}

#[test]
fn each_links_own_flags_govern_the_next() {
    let onward = |name| {
        let paper = Paper::new(&LAB.tool, &LAB.slice, &[(name, false)], 5);
        let text = paper.delegating(&delegated()).signed_by(&LAB.noor);
        ask::<Read>(&roots(), &LAB.tool, &[&text], None, now())
    };
    onward("info").unwrap();
    assert_refused!(onward("control"), Refusal::NotDelegable(_));
}

#[test]
fn every_ancestor_is_verified() {
    let judge = |parent: &str| {
        control(
            &LAB.noor,
            &[&to_noor(&[("*", true)], 5)
                .delegating(parent)
                .signed_by(&LAB.mira)],
        )
    };
    let expired = Paper::new(&LAB.mira, &LAB.slice, &[("*", true)], -1).signed_by(&LAB.sa);
    assert_refused!(judge(&expired), Refusal::Expired(at) if at == day(-1));
    assert_refused!(
        judge(&edit(genuine(), "<serial>8", "<serial>9")),
        Refusal::Altered
    );
    assert_refused!(
        judge(&Paper::usual().signed_by(&LAB.mira)),
        Refusal::SignerNotAuthority { .. }
    );
    let unsigned = edit(
        genuine(),
        span(genuine(), "<Signature ", "</Signature>"),
        "",
    );
    assert_refused!(judge(&unsigned), Refusal::Malformed(Malformed::Unsigned(_)));
}

#[test]
fn eight_delegations_are_the_most() {
    let again = |parent: String| Paper::usual().delegating(&parent).signed_by(&LAB.mira);
    let eighth = (0..8).fold(genuine().to_owned(), |parent, _| again(parent));
    control(&LAB.mira, &[&eighth]).unwrap();
    assert_refused!(
        control(&LAB.mira, &[&again(eighth)]),
        Refusal::Malformed(Malformed::TooMany("delegations"))
    );
}
