//! Signing in to the console: links that work once, and the sessions that they or a password open.
//!
//! Both are kept in memory, by digest, so a restart ends them. Each remembers the password hash
//! that its user had, so renewing a user ends theirs too.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::TimeDelta;
use parking_lot::Mutex;
use tessera_model::time::Timestamp;
use tessera_model::user::User;

use super::{Authority, tokens};
use crate::access::{Action, Principal, Resource, SignIn, authorize};
use crate::{Denied, Error, Result};

/// A further one ends the user's oldest.
const MAX_PASSES_PER_USER: usize = 32;

#[derive(Default)]
pub(crate) struct Sessions(Mutex<HashMap<String, Pass>>);

#[derive(Clone)]
struct Pass {
    kind: Kind,
    user: String,
    password_hash: String,
    expires: Timestamp,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Link,
    Session,
}

impl Authority {
    /// The secret of a link that signs the caller in once.
    pub fn new_sign_in_link(&self, by: &Principal) -> Result<String> {
        self.issue(Kind::Link, vouched_user(by)?)
    }

    /// The secret of a new session, which the JSON APIs take in place of a token.
    pub fn open_session(&self, by: &Principal) -> Result<String> {
        self.issue(Kind::Session, vouched_user(by)?)
    }

    /// Uses a link up, and opens a session for whoever made it.
    pub fn follow_sign_in_link(&self, secret: &str) -> Result<String> {
        let pass = self.sessions.0.lock().remove(&Kind::Link.key(secret));
        let user = self.holder(pass)?.ok_or(Denied::StaleLink)?;
        self.issue(Kind::Session, &user)
    }

    pub fn session_holder(&self, secret: &str) -> Result<Option<Principal>> {
        let key = Kind::Session.key(secret);
        let pass = self.sessions.0.lock().get(&key).cloned();
        let user = self.holder(pass)?;
        Ok(user.map(|user| Principal::of(user, SignIn::Session)))
    }

    pub fn close_session(&self, secret: &str) {
        self.sessions.0.lock().remove(&Kind::Session.key(secret));
    }

    fn holder(&self, pass: Option<Pass>) -> Result<Option<Arc<User>>> {
        let Some(pass) = pass.filter(|pass| pass.expires > self.site.now()) else {
            return Ok(None);
        };
        let user = self.active_user(&pass.user)?;
        Ok(user.filter(|user| user.password_hash == pass.password_hash))
    }

    fn issue(&self, kind: Kind, user: &User) -> Result<String> {
        let secret = tokens::new_secret().map_err(Error::internal)?;
        let (now, name) = (self.site.now(), user.urn.name());
        let mut passes = self.sessions.0.lock();
        passes.retain(|_, pass| pass.expires > now);
        let own = || {
            let all = passes.iter();
            all.filter(|(_, pass)| pass.kind == kind && pass.user == name)
        };
        let oldest = own().min_by_key(|(_, pass)| pass.expires);
        let surplus = oldest.filter(|_| own().count() >= MAX_PASSES_PER_USER);
        if let Some(key) = surplus.map(|(key, _)| key.clone()) {
            passes.remove(&key);
        }
        let pass = Pass {
            kind,
            user: name.to_owned(),
            password_hash: user.password_hash.clone(),
            expires: now + kind.life(),
        };
        passes.insert(kind.key(&secret), pass);
        Ok(secret)
    }
}

impl Kind {
    fn life(self) -> TimeDelta {
        match self {
            Self::Link => TimeDelta::minutes(10),
            Self::Session => TimeDelta::hours(12),
        }
    }

    /// A secret of one kind never finds a pass of the other.
    fn key(self, secret: &str) -> String {
        tokens::digest(&format!("{} {secret}", self as u8))
    }
}

fn vouched_user(by: &Principal) -> Result<&User> {
    authorize(by, Action::IssueSecrets, Resource::User(by.urn()))?;
    let user = by.user().map(|user| &**user);
    user.ok_or_else(|| Denied::NotEnrolled(by.urn().clone().into()).into())
}
