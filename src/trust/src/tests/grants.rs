//! Signers, owners, targets, privileges and expiry.

use CertificateError as E;

use super::unsigned::genuine;
use super::*;

fn for_mira(privileges: &[(&str, bool)], until: i64) -> String {
    UnsignedCredential::new(&LAB.mira, &LAB.slice, privileges, until).signed_by(&LAB.sa)
}

#[test]
fn a_grant_says_who_may_do_what_until_when() {
    let grant = control(&LAB.mira, &[genuine()]).unwrap();
    assert_eq!(grant.user().chain(), &LAB.mira.chain());
    assert_eq!(grant.tool(), None);
    assert_eq!(grant.target(), &LAB.slice.chain());
    assert_eq!(grant.signer(), &LAB.sa.urn());
    assert_eq!(grant.expires(), day(10));
    assert_eq!(grant.privileges(), [Privilege::all()]);
}

#[test]
fn a_slice_may_have_an_owner_from_another_federation() {
    let text = genuine_for(&LOCAL_USER.chain);
    let roots = roots();
    let peer = roots.authenticate(&LOCAL_USER.chain, now()).unwrap();
    let grant = roots.authorize::<Control>(&peer, &[text], None, Target::Any, now());
    assert!(grant.unwrap().user().is_local());
}

fn genuine_for(owner: &Chain) -> String {
    let draft = UnsignedCredential::usual().edit(&LAB.mira.pem(), &owner.to_pem());
    draft
        .edit(&LAB.mira.urn().to_string(), &owner.urn().to_string())
        .signed_by(&LAB.sa)
}

#[test]
fn the_owner_is_a_name_so_a_renewed_certificate_works() {
    let renewed = Spec::leaf("lab.example+user+MIRA", 5).under(&LAB.sa);
    control(&renewed, &[genuine()]).unwrap();
    assert_refused!(control(&LAB.noor, &[genuine()]), Refusal::NotOwner { .. });
}

#[test]
fn the_signer_must_be_trusted() {
    let twin = Spec::ca("lab.example+authority+root", 5).self_signed();
    let mut sa = Spec::ca("lab.example+authority+sa", 3).under(&twin);
    sa.certificates.extend(twin.certificates.clone());
    for signer in [twin, sa] {
        assert_refused!(
            control(
                &LAB.mira,
                &[&UnsignedCredential::usual().signed_by(&signer)]
            ),
            Refusal::Certificate {
                role: "signer",
                source: E::Untrusted(_)
            }
        );
    }
}

#[test]
fn the_signer_must_be_an_authority_over_the_target() {
    let authority = |name: &str| Spec::ca(&format!("{name}+authority+sa"), 5);
    let (other, alike) = (
        authority("other.example").self_signed(),
        authority("lab").self_signed(),
    );
    let roots = trusting(
        &[&LAB.root.pem(), &other.pem(), &alike.pem()],
        Policy::default(),
    );
    let peer = roots.authenticate(&LAB.mira.chain(), now()).unwrap();
    let slice = Spec::leaf("lab.example:robots+slice+demo", 4).under(&LAB.sa);
    let verify = |signer: &Holder| {
        let text = UnsignedCredential::new(&LAB.mira, &slice, &[("*", true)], 10).signed_by(signer);
        roots.authorize::<Any>(&peer, &[text], None, Target::Any, now())
    };
    let below = |name| authority(name).under(&LAB.root);
    verify(&below("lab.example:robots")).unwrap();
    for signer in [
        &LAB.mira,
        &slice,
        &other,
        &alike,
        &below("lab.example:drones"),
        &below("lab.example:robot"),
        &below("lab.example:robots:arm"),
    ] {
        assert_refused!(verify(signer), Refusal::SignerNotAuthority { .. });
    }
}

#[test]
fn an_outside_authority_above_the_site_cannot_grant_its_slices() {
    let folder = tempfile::tempdir().unwrap();
    let site = Site::create(
        &folder.path().join("keys"),
        "lab.example:site",
        "localhost",
        now(),
    )
    .unwrap();
    std::fs::write(folder.path().join("lab.pem"), LAB.root.pem()).unwrap();
    let roots = Roots::load(&site, &TrustFolder::new(folder.path()), Policy::default()).unwrap();
    let name = urn("lab.example:site+slice+demo");
    let slice = site
        .slice_authority()
        .name(&name, Uuid::new_v4(), now())
        .unwrap();
    let draft = UnsignedCredential::usual().edit(&LAB.slice.pem(), &slice.to_pem());
    let text = draft
        .edit("lab.example+slice", "lab.example:site+slice")
        .signed_by(&LAB.sa);
    let verdict = ask::<Any>(&roots, &LAB.mira, &[&text], None, now());
    assert_refused!(verdict, Refusal::SignerNotAuthority { .. });
}

#[test]
fn signer_owner_and_target_must_each_be_current_and_unrevoked() {
    let caller = Spec::leaf("lab.example+user+mira", 2).under(&LAB.root);
    let signer = Spec::leaf("lab.example+authority+ch", 5).under(&LAB.sa);
    let parties = [
        ("signer", signer),
        ("owner", LAB.mira.clone()),
        ("target", LAB.slice.clone()),
    ];
    let sign = |[signer, owner, target]: &[Holder; 3]| {
        UnsignedCredential::new(owner, target, &[("*", true)], 10).signed_by(signer)
    };
    for (index, (name, holder)) in parties.iter().enumerate() {
        let mut holders = parties.clone().map(|(_, holder)| holder);
        let roots = trusting(
            &[&LAB.root.pem(), &LAB.sa.revoke(holder)],
            Policy::default(),
        );
        assert_refused!(
            ask::<Any>(&roots, &caller, &[&sign(&holders)], None, now()),
            Refusal::Certificate { role, source: E::Revoked(_) } if role == *name
        );

        let brief =
            Spec::leaf("a+b+c", 5).with(|s| (s.urns, s.days) = (vec![holder.urn()], (-1, 3)));
        holders[index] = brief.under(&LAB.sa);
        let (roots, text) = (super::roots(), sign(&holders));
        let on = |at| ask::<Any>(&roots, &caller, &[&text], None, at);
        assert_eq!(on(now()).unwrap().expires(), day(3));
        assert_refused!(on(day(3)), Refusal::Certificate { role, source: E::Expired { .. } } if role == *name);
        assert_refused!(on(day(-2)), Refusal::Certificate { role, source: E::NotYetValid { .. } } if role == *name);
    }
}

#[test]
fn a_cached_credential_expires_on_the_second() {
    let roots = roots();
    let on = |at| ask::<Control>(&roots, &LAB.mira, &[genuine()], None, at);
    on(day(10) - TimeDelta::seconds(1)).unwrap();
    assert_refused!(on(day(10)), Refusal::Expired(at) if at == day(10));
    assert_refused!(
        ask::<Any>(&roots, &LAB.noor, &[genuine()], None, now()),
        Refusal::NotOwner { .. }
    );
}

#[test]
fn the_target_must_be_the_one_asked_for() {
    let other = Spec::leaf("lab.example+slice+other", 4).under(&LAB.sa);
    let others_sliver = Spec::leaf("lab.example+sliver+7", 4).under(&LAB.sa);
    for wrong in [&other, &others_sliver, &LAB.mira] {
        let text = UnsignedCredential::new(&LAB.mira, wrong, &[("*", true)], 10).signed_by(&LAB.sa);
        assert_refused!(control(&LAB.mira, &[&text]), Refusal::WrongTarget { target, .. } if *target == wrong.urn());
    }
}

#[test]
fn reading_and_controlling_require_their_own_privileges() {
    fn passes<P: Need>(text: &str) -> bool {
        let verdict = ask::<P>(&roots(), &LAB.mira, &[text], None, now());
        assert!(matches!(verdict, Ok(_) | Err(Refusal::NoPrivilege(_))));
        verdict.is_ok()
    }
    for (privileges, expected) in [
        (&[("Embed", false)][..], [true, true, true]),
        (&[("refresh", true), ("pi", false)], [true, true, true]),
        (&[("info", true)], [true, true, false]),
        (&[("bind", true), ("unknown", true)], [true, false, false]),
        (&[], [true, false, false]),
    ] {
        let text = for_mira(privileges, 10);
        let found = [
            passes::<Any>(&text),
            passes::<Read>(&text),
            passes::<Control>(&text),
        ];
        assert_eq!(found, expected, "{privileges:?}");
    }
}

#[test]
fn the_longest_lived_good_credential_wins_among_bad_ones() {
    let (longer, longest_but_weak) = (
        for_mira(&[("*", true)], 20),
        for_mira(&[("info", true)], 30),
    );
    let grant = control(
        &LAB.mira,
        &["junk", genuine(), &longer, &longest_but_weak, genuine()],
    );
    assert_eq!(grant.unwrap().expires(), day(20));
}

#[test]
fn with_no_good_credential_the_most_relevant_refusal_is_given() {
    let expired = for_mira(&[("*", true)], -1);
    let own = UnsignedCredential::new(&LAB.mira, &LAB.mira, &[("*", true)], 10).signed_by(&LAB.sa);
    let kind = |list: &[&str]| control(&LAB.mira, list).unwrap_err().kind();
    assert_refused!(
        control(&LAB.mira, &[&own, &expired, "junk"]),
        Refusal::Expired(_)
    );
    assert_refused!(control(&LAB.mira, &[]), Refusal::NoCredential);
    assert_refused!(
        control(&LAB.mira, &[genuine(); 33]),
        Refusal::TooManyCredentials(32)
    );
    assert_eq!(kind(&["junk"]), RefusalKind::Malformed);
    assert_eq!(kind(&["junk", &own]), RefusalKind::Forbidden);
    assert_eq!(kind(&[&expired]), RefusalKind::Expired);
}
