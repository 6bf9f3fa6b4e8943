//! Proofs of permission. Operations demand them, and only this crate can make them.
//!
//! | Proof | Made from | Good for |
//! |---|---|---|
//! | [`Principal`] | an enrolled user's certificate, password or token, or the control socket | the built-in authority and the JSON APIs |
//! | [`Permit`] | a credential, or a principal who may use the slice | one slice |
//! | [`NodePermit`], [`LoginPermit`], [`CapturePermit`] | a permit | measuring a node, connecting to it, or capturing on a link |
//! | [`Admin`] | a principal who is an administrator | the site |
//! | [`Operator`] | a principal who can open the data folder | the stored records, and the server's listeners |
//! | [`ClearinghousePermit`] | a Clearinghouse's credential, or an administrator | usage, history and shutdown |
//!
//! A credential carries its own privileges, which the trust crate checks. Only `authorize` decides
//! what a principal may do.

mod permit;
mod policy;
mod principal;

pub(crate) use self::permit::expect_kind;
pub use self::permit::{
    CallerCredentials, CapturePermit, LoginPermit, NodePermit, Permit, SliceNeed,
};
pub(crate) use self::policy::{Action, Resource, authorize};
pub use self::policy::{Admin, ClearinghousePermit, Operator};
pub use self::principal::{Principal, SignIn};
