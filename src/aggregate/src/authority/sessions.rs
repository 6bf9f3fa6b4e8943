//! The console's single-use sign-in links, and the sessions that a link or a password opens.
//!
//! Both are kept in memory by digest, so a restart ends them. Each stores its user's password hash,
//! so renewing the user ends them too.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::TimeDelta;
use parking_lot::Mutex;
use tessera_model::time::Timestamp;
use tessera_model::user::User;

use super::{Authority, tokens};
use crate::access::{Action, Principal, Resource, SignIn, authorize};
use crate::{Denied, Error, Result};

/// The limit on one user's links, and on their sessions. Exceeding it ends the oldest.
const MAX_PER_USER: usize = 32;

#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<String, Entry>>);

#[derive(Clone)]
struct Entry {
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
        self.issue(Kind::Link, user_for_session(by)?)
    }

    /// The secret of a new session, which the JSON APIs take in place of a token.
    pub fn open_session(&self, by: &Principal) -> Result<String> {
        self.issue(Kind::Session, user_for_session(by)?)
    }

    /// Consumes a link, and opens a session for the user who made it.
    pub fn follow_sign_in_link(&self, secret: &str) -> Result<String> {
        let entry = self.sessions.0.lock().remove(&Kind::Link.key(secret));
        let user = self.holder(entry)?.ok_or(Denied::StaleLink)?;
        self.issue(Kind::Session, &user)
    }

    pub fn session_holder(&self, secret: &str) -> Result<Option<Principal>> {
        let key = Kind::Session.key(secret);
        let entry = self.sessions.0.lock().get(&key).cloned();
        let user = self.holder(entry)?;
        Ok(user.map(|user| Principal::of(user, SignIn::Session)))
    }

    pub fn close_session(&self, secret: &str) {
        self.sessions.0.lock().remove(&Kind::Session.key(secret));
    }

    fn holder(&self, entry: Option<Entry>) -> Result<Option<Arc<User>>> {
        let Some(entry) = entry.filter(|entry| entry.expires > self.site.now()) else {
            return Ok(None);
        };
        let user = self.active_user(&entry.user)?;
        Ok(user.filter(|user| user.password_hash == entry.password_hash))
    }

    fn issue(&self, kind: Kind, user: &User) -> Result<String> {
        let secret = tokens::new_secret().map_err(Error::internal)?;
        let (now, name) = (self.site.now(), user.urn.name());
        let mut entries = self.sessions.0.lock();
        entries.retain(|_, entry| entry.expires > now);
        let own = || {
            let all = entries.iter();
            all.filter(|(_, entry)| entry.kind == kind && entry.user == name)
        };
        let oldest = own().min_by_key(|(_, entry)| entry.expires);
        let surplus = oldest.filter(|_| own().count() >= MAX_PER_USER);
        if let Some(key) = surplus.map(|(key, _)| key.clone()) {
            entries.remove(&key);
        }
        let entry = Entry {
            kind,
            user: name.to_owned(),
            password_hash: user.password_hash.clone(),
            expires: now + kind.life(),
        };
        entries.insert(kind.key(&secret), entry);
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

    /// The key includes the kind, so that a link's secret cannot be used as a session's, or the
    /// reverse.
    fn key(self, secret: &str) -> String {
        tokens::digest(&format!("{} {secret}", self as u8))
    }
}

fn user_for_session(by: &Principal) -> Result<&User> {
    authorize(by, Action::IssueSecrets, Resource::User(by.urn()))?;
    let user = by.user().map(|user| &**user);
    user.ok_or_else(|| Denied::NotEnrolled(by.urn().clone().into()).into())
}
