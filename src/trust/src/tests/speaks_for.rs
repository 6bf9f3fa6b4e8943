//! A tool that acts in a user's name.

use super::unsigned::{genuine, key_id};
use super::*;

fn statement() -> UnsignedCredential {
    UnsignedCredential::speaks_for(&LAB.mira, &LAB.tool, 2)
}

fn as_mira(credentials: &[&str]) -> Result<Grant<Control>, Refusal> {
    ask(
        &roots(),
        &LAB.tool,
        credentials,
        Some(&LAB.mira.urn()),
        now(),
    )
}

fn verify(draft: UnsignedCredential, signer: &Holder) -> Result<Grant<Control>, Refusal> {
    as_mira(&[genuine(), &draft.signed_by(signer)])
}

#[test]
fn the_user_takes_the_tools_place() {
    let grant = verify(statement(), &LAB.mira).unwrap();
    assert_eq!(grant.user().chain(), &LAB.mira.chain());
    assert_eq!(grant.tool(), Some(&LAB.tool.urn()));
    assert_eq!(grant.expires(), day(10));
}

#[test]
fn it_takes_the_option_the_statement_and_the_users_credential() {
    let signed = statement().signed_by(&LAB.mira);
    assert_refused!(
        control(&LAB.tool, &[&signed, genuine()]),
        Refusal::NotOwner { .. }
    );
    assert_refused!(as_mira(&[genuine()]), Refusal::NoSpeaksFor(_));
    assert_refused!(as_mira(&[&signed]), Refusal::WrongType(kind) if kind == "abac");
    let tools_own =
        UnsignedCredential::new(&LAB.tool, &LAB.slice, &[("*", true)], 10).signed_by(&LAB.sa);
    assert_refused!(as_mira(&[&signed, &tools_own]), Refusal::NotOwner { .. });
    assert_refused!(as_mira(&[&tools_own]), Refusal::NoSpeaksFor(_));
}

#[test]
fn speaking_for_oneself_needs_no_statement() {
    let grant = ask::<Control>(
        &roots(),
        &LAB.mira,
        &[genuine()],
        Some(&LAB.mira.urn()),
        now(),
    );
    assert_eq!(grant.unwrap().tool(), None);
}

#[test]
fn it_must_be_current_from_that_user_and_for_that_tool() {
    let (mira, noor, tool) = (&LAB.mira, &LAB.noor, &LAB.tool);
    assert_refused!(
        verify(UnsignedCredential::speaks_for(mira, tool, -1), mira),
        Refusal::Expired(_)
    );
    assert_refused!(
        verify(UnsignedCredential::speaks_for(noor, tool, 2), noor),
        Refusal::SpeaksForOtherUser { .. }
    );
    assert_refused!(
        verify(UnsignedCredential::speaks_for(mira, noor, 2), mira),
        Refusal::SpeaksForOtherTool(_)
    );
    assert_refused!(verify(statement(), noor), Refusal::NotSpeaksFor(why) if why.contains("head"));
    let impostor = Spec::leaf("lab.example+user+mira", 5).self_signed();
    assert_refused!(
        verify(
            UnsignedCredential::speaks_for(&impostor, tool, 2),
            &impostor
        ),
        Refusal::Certificate {
            source: CertificateError::Untrusted(_),
            ..
        }
    );
}

#[test]
fn it_must_say_exactly_that_one_tool_speaks_for_the_user() {
    let tail = format!(
        "<tail><ABACprincipal><keyid>{}</keyid></ABACprincipal></tail></rt0>",
        key_id(&LAB.noor)
    );
    for (draft, expected) in [
        (
            statement().edit("speaks_for_", "friend_of_"),
            "another role",
        ),
        (statement().edit("</rt0>", &tail), "several tails"),
        (
            statement().edit("</tail>", "<role>member</role></tail>"),
            "role in its tail",
        ),
        (
            statement().edit("</tail>", "<linking_role>x</linking_role></tail>"),
            "role in its tail",
        ),
        (
            statement().delegating(&statement().signed_by(&LAB.mira)),
            "delegated",
        ),
    ] {
        assert_refused!(verify(draft, &LAB.mira), Refusal::NotSpeaksFor(why) if why.contains(expected));
    }
}
