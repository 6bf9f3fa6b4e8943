//! Signing in with a password or a token.
//!
//! A valid token, or a password that has been verified before, costs one SHA-256 and never waits.
//! Any other attempt is throttled. Attempts on one name from one network share a bucket and run one
//! at a time, and each failure doubles the bucket's backoff. So an attacker delays neither
//! signed-in clients nor other users.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use argon2::{Argon2, PasswordVerifier};
use parking_lot::Mutex;
use tessera_model::user::{MAX_USER_NAME, User};
use tessera_support::blocking;
use tessera_support::fairness::{ConcurrencyLimiter, Source};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Authority, tokens};
use crate::access::{Principal, SignIn};
use crate::{Denied, Error, Result};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// A bucket's backoff is reset after this long with no failure.
const RESET_AFTER: Duration = Duration::from_secs(60);
/// How long an attempt waits for its bucket before it is refused without being checked.
const TIMEOUT: Duration = Duration::from_secs(20);
/// Beyond either of these two limits, further sources or names share one bucket.
const MAX_SOURCES: usize = 4096;
const MAX_NAMES_FROM_A_SOURCE: usize = 64;
/// Each password hash takes a core and 19 MiB.
const HASHES_AT_ONCE: usize = 2;

/// The secret that a caller sends in place of a certificate.
#[derive(Clone, Copy)]
pub enum Secret<'a> {
    /// A user's name, with their password or one of their tokens.
    Named {
        user: &'a str,
        secret: &'a str,
    },
    Token(&'a str),
}

pub(super) struct Throttle {
    /// For each user, a digest of the last verified password together with its stored hash.
    verified: Mutex<HashMap<u64, String>>,
    /// The bucket with the empty name serves a source's tokens, and its names beyond the limit.
    buckets: Mutex<HashMap<Source, HashMap<String, Arc<Bucket>>>>,
    /// All new sources share this bucket while `buckets` is full.
    overflow: Arc<Bucket>,
    /// Limits each source to one queued hash, however many names it tries.
    per_source: ConcurrencyLimiter,
    hashing: Semaphore,
}

type Bucket = tokio::sync::Mutex<Option<Backoff>>;

#[derive(Clone, Copy)]
struct Backoff {
    length: Duration,
    until: Instant,
}

impl Authority {
    pub async fn sign_in(&self, sent: Secret<'_>, from: IpAddr) -> Result<Principal> {
        if let Some(principal) = self.check_without_hashing(sent)? {
            return Ok(principal);
        }
        let name = match sent {
            Secret::Named { user, .. } => user,
            Secret::Token(_) => "",
        };
        let bucket = self.throttle.bucket(from.into(), name);
        let locked = timeout(TIMEOUT, bucket.lock()).await;
        let mut backoff = locked.map_err(|_| Denied::TooManyAttempts)?;
        if let Some(principal) = self.check_without_hashing(sent)? {
            return Ok(principal);
        }
        // The backoff is recorded before the check, so that a caller cannot avoid it by
        // disconnecting.
        if let Some(earlier) = *backoff {
            sleep_until(earlier.until).await;
        }
        let next = Backoff::after(*backoff, Instant::now());
        *backoff = Some(next);
        if let Some(principal) = self.check_password(sent, from.into()).await? {
            *backoff = None;
            return Ok(principal);
        }
        tracing::info!(%from, "refused a wrong password or token");
        sleep_until(next.until).await;
        Err(Denied::WrongSecret.into())
    }

    fn check_without_hashing(&self, sent: Secret<'_>) -> Result<Option<Principal>> {
        let (named, secret) = match sent {
            Secret::Named { user, secret } => match self.active_user(user)? {
                Some(user) => (Some(user), secret),
                None => return Ok(None),
            },
            Secret::Token(secret) => match self.session_holder(secret)? {
                None => (None, secret),
                holder => return Ok(holder),
            },
        };
        if let Some(user) = named
            .as_ref()
            .filter(|user| self.throttle.is_verified(user, secret))
        {
            return Ok(Some(Principal::of(Arc::clone(user), SignIn::Password)));
        }
        let token = self
            .site
            .store
            .read(|view| tokens::with_secret(view, secret))?;
        let Some(token) = token.filter(|token| named.is_none_or(|user| user.urn == token.user))
        else {
            return Ok(None);
        };
        self.record_use(&token);
        let owner = self.active_user(token.user.name())?;
        Ok(owner.map(|user| Principal::of(user, SignIn::Token(token.id.clone()))))
    }

    async fn check_password(&self, sent: Secret<'_>, from: Source) -> Result<Option<Principal>> {
        let Secret::Named { user, secret } = sent else {
            return Ok(None);
        };
        let _slot = self.throttle.per_source.take(from).await;
        let _core = self
            .throttle
            .hashing
            .acquire()
            .await
            .map_err(Error::internal)?;
        let Some(user) = self.active_user(user)? else {
            return Ok(None);
        };
        let hash = user.password_hash.as_str();
        if blocking(|| Argon2::default().verify_password(secret.as_bytes(), hash)).is_err() {
            return Ok(None);
        }
        self.throttle
            .verified
            .lock()
            .insert(user.number, password_digest(&user, secret));
        Ok(Some(Principal::of(user, SignIn::Password)))
    }
}

impl Default for Throttle {
    fn default() -> Self {
        Self {
            verified: Mutex::default(),
            buckets: Mutex::default(),
            overflow: Arc::default(),
            per_source: ConcurrencyLimiter::default(),
            hashing: Semaphore::new(HASHES_AT_ONCE),
        }
    }
}

impl Throttle {
    fn is_verified(&self, user: &User, password: &str) -> bool {
        let password_digest = password_digest(user, password);
        self.verified.lock().get(&user.number) == Some(&password_digest)
    }

    fn bucket(&self, from: Source, name: &str) -> Arc<Bucket> {
        let name: String = name.chars().take(MAX_USER_NAME + 1).collect();
        let (mut name, now) = (name.to_ascii_lowercase(), Instant::now());
        let mut sources = self.buckets.lock();
        if sources.len() >= MAX_SOURCES && !sources.contains_key(&from) {
            sources.retain(|_, buckets| buckets.values().any(|bucket| is_in_use(bucket, now)));
            if sources.len() >= MAX_SOURCES {
                return Arc::clone(&self.overflow);
            }
        }
        let buckets = sources.entry(from).or_default();
        buckets.retain(|_, bucket| is_in_use(bucket, now));
        if buckets.len() >= MAX_NAMES_FROM_A_SOURCE && !buckets.contains_key(&name) {
            name.clear();
        }
        Arc::clone(buckets.entry(name).or_default())
    }
}

impl Backoff {
    fn after(earlier: Option<Self>, now: Instant) -> Self {
        let earlier = earlier.filter(|backoff| !backoff.has_reset(now));
        let length = earlier.map_or(FIRST_BACKOFF, |backoff| MAX_BACKOFF.min(backoff.length * 2));
        Self {
            length,
            until: now + length,
        }
    }

    fn has_reset(self, now: Instant) -> bool {
        now >= self.until + RESET_AFTER
    }
}

/// The digest includes the stored hash, so a password change invalidates the cached one.
fn password_digest(user: &User, password: &str) -> String {
    tokens::digest(&format!("{} {password}", user.password_hash))
}

fn is_in_use(bucket: &Arc<Bucket>, now: Instant) -> bool {
    let is_clear = |backoff: Option<Backoff>| backoff.is_none_or(|backoff| backoff.has_reset(now));
    Arc::strong_count(bucket) > 1 || !bucket.try_lock().is_ok_and(|backoff| is_clear(*backoff))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_backoff_doubles_up_to_a_limit_and_then_resets() {
        let now = Instant::now();
        let backoffs = std::iter::successors(Some(Backoff::after(None, now)), |backoff| {
            Some(Backoff::after(Some(*backoff), backoff.until))
        });
        let backoffs: Vec<Backoff> = backoffs.take(7).collect();
        let lengths: Vec<u128> = backoffs
            .iter()
            .map(|backoff| backoff.length.as_millis())
            .collect();
        assert_eq!(lengths, [100, 200, 400, 800, 1600, 2000, 2000]);
        let later = backoffs[6].until + RESET_AFTER;
        assert_eq!(
            Backoff::after(Some(backoffs[6]), later).length,
            FIRST_BACKOFF
        );
    }

    #[test]
    fn a_bucket_is_for_one_name_and_one_network() {
        let throttle = Throttle::default();
        let bucket =
            |address: &str, name| throttle.bucket(address.parse::<IpAddr>().unwrap().into(), name);
        let first = bucket("2001:db8::1", "alice");
        assert!(Arc::ptr_eq(&first, &bucket("2001:db8::2", "Alice")));
        assert!(!Arc::ptr_eq(&first, &bucket("2001:db8::1", "bob")));
        assert!(!Arc::ptr_eq(&first, &bucket("2001:db8:0:1::1", "alice")));
    }

    #[test]
    fn a_source_that_tries_many_names_uses_up_only_its_own_buckets() {
        let throttle = Throttle::default();
        let bucket = |host, name: usize| {
            throttle.bucket(IpAddr::from([192, 0, 2, host]).into(), &name.to_string())
        };
        let tried = Vec::from_iter((0..2 * MAX_SOURCES).map(|name| bucket(1, name)));
        assert!(Arc::ptr_eq(
            &tried[MAX_NAMES_FROM_A_SOURCE],
            &tried[MAX_SOURCES]
        ));
        assert!(!Arc::ptr_eq(&bucket(2, 0), &bucket(2, 1)));
    }
}
