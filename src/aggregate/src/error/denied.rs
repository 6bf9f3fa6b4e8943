//! The caller is not authenticated, or is not permitted to make the call.

use tessera_model::ownership::Right;
use tessera_model::time::{Timestamp, format};
use tessera_model::urn::Urn;
use tessera_trust::CertificateError;
use uuid::Uuid;

#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("that is another user's: only they or an administrator may change it")]
    NotHolder,
    #[error("a request may be for {0} VMs of each pool at most: ask for fewer")]
    OrderSize(u32),
    #[error("you have {0} requests open: wait for one to be filled, or cancel it")]
    OpenOrders(usize),
    #[error("you may not {right} {kind} {id}: ask its owner to change its permissions")]
    Document {
        kind: &'static str,
        id: u64,
        right: Right,
    },
    #[error("a client certificate is needed: use the cert.pem and key.pem from `tessera user add`")]
    Anonymous,
    #[error(
        "sign in with HTTP Basic and your password or token, with X-AUTH-TOKEN, or with your client certificate"
    )]
    SignedOut,
    #[error(
        "the Authorization header is not HTTP Basic: send `Basic`, then `name:password` in base64"
    )]
    NotBasic,
    #[error(
        "the user name, password or token is wrong: see the `password` file in your user folder, or `tessera token`"
    )]
    WrongSecret,
    #[error(
        "too many wrong passwords or tokens have come from this address: try again in a minute"
    )]
    TooManyAttempts,
    #[error(
        "a token cannot list tokens, or do what would outlast it: sign in with your password or certificate"
    )]
    TokenNotEnough,
    #[error("this link has been used, or is too old: run `tessera console` for another")]
    StaleLink,
    #[error("your session has ended: sign in again")]
    SessionOver,
    #[error("you have no login in the slice {0}: one of its users can add your SSH key to it")]
    NoLogin(String),
    #[error("the client certificate is refused: {0}")]
    Certificate(#[from] CertificateError),
    #[error("{0} is not enrolled here: ask the operator to run `tessera user add`")]
    NotEnrolled(Box<Urn>),
    #[error("the credential is from {0}: present one from this authority's GetCredential")]
    ForeignCredential(Box<Urn>),
    #[error("only an administrator may do this")]
    NotAdministrator,
    #[error("only the site's operator may do this: run the command on the server's machine")]
    NotOperator,
    #[error("only an administrator may act for another owner: your own UUID is {own}")]
    OtherOwner { own: Uuid },
    #[error(
        "egress is off at this site, and only an administrator can give it to a slice: ask the operator for `tessera serve --egress`, or the setting egress.enabled"
    )]
    Egress,
    #[error(
        "only a Clearinghouse may do this: see `tessera clearinghouse` and the setting trust.clearinghouses"
    )]
    NotClearinghouse,
    #[error(
        "you are not a member of {0}: ask one of its members to add you, or choose another name"
    )]
    NotMember(Box<Urn>),
    #[error("only {0} may do this: name yourself, or send that user's speaks-for credential")]
    OtherUser(Box<Urn>),
    #[error("the slice was shut down at {}: clear that first, with Shutdown and `clear`", format(*.0))]
    ShutDown(Timestamp),
    #[error(
        "the slice was shut down by {0}: only a Clearinghouse or an administrator can clear that"
    )]
    ForcedShutdown(Box<Urn>),
}
