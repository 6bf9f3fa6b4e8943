//! An authenticated caller, and the method by which they signed in.

use std::sync::Arc;

use tessera_model::token::TokenId;
use tessera_model::urn::Urn;
use tessera_model::user::User;

#[derive(Clone)]
pub struct Principal {
    identity: Identity,
    sign_in: SignIn,
}

/// How a principal proved who they are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SignIn {
    Certificate,
    Password,
    Token(TokenId),
    /// A session of the console, which can do what a token can.
    Session,
    /// A service is acting for its owner.
    Service,
    /// The caller opened the data folder, or the control socket in it.
    DataFolder,
}

#[derive(Clone)]
enum Identity {
    User(Arc<User>),
    /// Whoever can open the data folder.
    Operator(Urn),
}

impl Principal {
    pub(crate) fn of(user: Arc<User>, sign_in: SignIn) -> Self {
        Self {
            identity: Identity::User(user),
            sign_in,
        }
    }

    pub(crate) fn operator(root: Urn) -> Self {
        Self {
            identity: Identity::Operator(root),
            sign_in: SignIn::DataFolder,
        }
    }

    pub fn sign_in(&self) -> &SignIn {
        &self.sign_in
    }

    pub fn urn(&self) -> &Urn {
        match &self.identity {
            Identity::User(user) => &user.urn,
            Identity::Operator(urn) => urn,
        }
    }

    /// The enrolled user, or `None` for the operator.
    pub fn user(&self) -> Option<&Arc<User>> {
        match &self.identity {
            Identity::User(user) => Some(user),
            Identity::Operator(_) => None,
        }
    }
}
