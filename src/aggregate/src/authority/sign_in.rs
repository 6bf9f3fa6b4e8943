//! Signing in with a password or a token.
//!
//! A token, or a password that has been right before, costs one SHA-256 and never waits. Anything
//! else is a guess. Guesses at one name from one network take turns, and each wrong one doubles the
//! pause that follows it, so a guesser holds up neither signed-in clients nor other people.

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

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A lane with no wrong guess for this long starts afresh.
const FORGIVEN_AFTER: Duration = Duration::from_secs(60);
/// How long a guess waits for its turn before it is refused unheard.
const TIMEOUT: Duration = Duration::from_secs(20);
/// Past either limit, newcomers share one lane.
const MAX_SOURCES: usize = 4096;
const MAX_NAMES_FROM_A_SOURCE: usize = 64;
/// Each takes a core and 19 MiB.
const HASHES_AT_ONCE: usize = 2;

/// What a caller shows in place of a certificate.
#[derive(Clone, Copy)]
pub enum Secret<'a> {
    /// A user's name, with their password or one of their tokens.
    Named {
        user: &'a str,
        secret: &'a str,
    },
    Token(&'a str),
}

pub(crate) struct Guard {
    /// For each user, a digest of the password that was right together with its stored hash.
    proven: Mutex<HashMap<u64, String>>,
    /// The lane of no name serves a source's tokens, and its names that have none of their own.
    lanes: Mutex<HashMap<Source, HashMap<String, Arc<Lane>>>>,
    /// Shared by all newcomers while `lanes` is full.
    overflow: Arc<Lane>,
    /// A source that guesses at many names still has only one hash in the queue.
    turns: ConcurrencyLimiter,
    hashing: Semaphore,
}

type Lane = tokio::sync::Mutex<Option<Pause>>;

#[derive(Clone, Copy)]
struct Pause {
    length: Duration,
    until: Instant,
}

impl Authority {
    pub async fn sign_in(&self, shown: Secret<'_>, from: IpAddr) -> Result<Principal> {
        if let Some(principal) = self.recognise(shown)? {
            return Ok(principal);
        }
        let name = match shown {
            Secret::Named { user, .. } => user,
            Secret::Token(_) => "",
        };
        let lane = self.guard.lane(from.into(), name);
        let turn = timeout(TIMEOUT, lane.lock()).await;
        let mut pause = turn.map_err(|_| Denied::TooManyGuesses)?;
        if let Some(principal) = self.recognise(shown)? {
            return Ok(principal);
        }
        // The pause is booked before the check, so that hanging up does not escape it.
        if let Some(earlier) = *pause {
            sleep_until(earlier.until).await;
        }
        let next = Pause::after(*pause, Instant::now());
        *pause = Some(next);
        if let Some(principal) = self.check_password(shown, from.into()).await? {
            *pause = None;
            return Ok(principal);
        }
        tracing::info!(%from, "refused a wrong password or token");
        sleep_until(next.until).await;
        Err(Denied::WrongSecret.into())
    }

    fn recognise(&self, shown: Secret<'_>) -> Result<Option<Principal>> {
        let (named, secret) = match shown {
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
            .filter(|user| self.guard.has_proven(user, secret))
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
        self.note_use(&token);
        let owner = self.active_user(token.user.name())?;
        Ok(owner.map(|user| Principal::of(user, SignIn::Token(token.id.clone()))))
    }

    async fn check_password(&self, shown: Secret<'_>, from: Source) -> Result<Option<Principal>> {
        let Secret::Named { user, secret } = shown else {
            return Ok(None);
        };
        let _turn = self.guard.turns.take(from).await;
        let _core = self
            .guard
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
        self.guard
            .proven
            .lock()
            .insert(user.number, proof(&user, secret));
        Ok(Some(Principal::of(user, SignIn::Password)))
    }
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            proven: Mutex::default(),
            lanes: Mutex::default(),
            overflow: Arc::default(),
            turns: ConcurrencyLimiter::default(),
            hashing: Semaphore::new(HASHES_AT_ONCE),
        }
    }
}

impl Guard {
    fn has_proven(&self, user: &User, password: &str) -> bool {
        let proof = proof(user, password);
        self.proven.lock().get(&user.number) == Some(&proof)
    }

    fn lane(&self, from: Source, name: &str) -> Arc<Lane> {
        let name: String = name.chars().take(MAX_USER_NAME + 1).collect();
        let (mut name, now) = (name.to_ascii_lowercase(), Instant::now());
        let mut sources = self.lanes.lock();
        if sources.len() >= MAX_SOURCES && !sources.contains_key(&from) {
            sources.retain(|_, lanes| lanes.values().any(|lane| is_in_use(lane, now)));
            if sources.len() >= MAX_SOURCES {
                return Arc::clone(&self.overflow);
            }
        }
        let lanes = sources.entry(from).or_default();
        lanes.retain(|_, lane| is_in_use(lane, now));
        if lanes.len() >= MAX_NAMES_FROM_A_SOURCE && !lanes.contains_key(&name) {
            name.clear();
        }
        Arc::clone(lanes.entry(name).or_default())
    }
}

impl Pause {
    fn after(earlier: Option<Self>, now: Instant) -> Self {
        let earlier = earlier.filter(|pause| !pause.is_forgiven(now));
        let length = earlier.map_or(FIRST_PAUSE, |pause| LONGEST_PAUSE.min(pause.length * 2));
        Self {
            length,
            until: now + length,
        }
    }

    fn is_forgiven(self, now: Instant) -> bool {
        now >= self.until + FORGIVEN_AFTER
    }
}

/// It covers the stored hash, so a new password ends the old one's proof.
fn proof(user: &User, password: &str) -> String {
    tokens::digest(&format!("{} {password}", user.password_hash))
}

fn is_in_use(lane: &Arc<Lane>, now: Instant) -> bool {
    let is_clear = |pause: Option<Pause>| pause.is_none_or(|pause| pause.is_forgiven(now));
    Arc::strong_count(lane) > 1 || !lane.try_lock().is_ok_and(|pause| is_clear(*pause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_are_forgiven() {
        let now = Instant::now();
        let pauses = std::iter::successors(Some(Pause::after(None, now)), |pause| {
            Some(Pause::after(Some(*pause), pause.until))
        });
        let pauses: Vec<Pause> = pauses.take(7).collect();
        let lengths: Vec<u128> = pauses
            .iter()
            .map(|pause| pause.length.as_millis())
            .collect();
        assert_eq!(lengths, [100, 200, 400, 800, 1600, 2000, 2000]);
        let later = pauses[6].until + FORGIVEN_AFTER;
        assert_eq!(Pause::after(Some(pauses[6]), later).length, FIRST_PAUSE);
    }

    #[test]
    fn a_lane_is_for_one_name_and_one_network() {
        let guard = Guard::default();
        let lane =
            |address: &str, name| guard.lane(address.parse::<IpAddr>().unwrap().into(), name);
        let first = lane("2001:db8::1", "alice");
        assert!(Arc::ptr_eq(&first, &lane("2001:db8::2", "Alice")));
        assert!(!Arc::ptr_eq(&first, &lane("2001:db8::1", "bob")));
        assert!(!Arc::ptr_eq(&first, &lane("2001:db8:0:1::1", "alice")));
    }

    #[test]
    fn a_source_that_tries_many_names_uses_up_only_its_own_lanes() {
        let guard = Guard::default();
        let lane = |host, name: usize| {
            guard.lane(IpAddr::from([192, 0, 2, host]).into(), &name.to_string())
        };
        let tried = Vec::from_iter((0..2 * MAX_SOURCES).map(|name| lane(1, name)));
        assert!(Arc::ptr_eq(
            &tried[MAX_NAMES_FROM_A_SOURCE],
            &tried[MAX_SOURCES]
        ));
        assert!(!Arc::ptr_eq(&lane(2, 0), &lane(2, 1)));
    }
}
