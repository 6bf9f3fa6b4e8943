//! API tokens, which all the JSON APIs share.
//!
//! A token cannot make or list tokens, so removing a leaked one is enough. The time of each token's
//! last use is kept in memory and stored periodically, so a request costs no disk write.

use std::collections::HashMap;
use std::sync::Arc;

use chrono::TimeDelta;
use openssl::error::ErrorStack;
use parking_lot::Mutex;
use tessera_model::time::Timestamp;
use tessera_model::token::{MAX_TOKEN_LABEL, Token, TokenId};
use tessera_model::urn::Urn;
use tessera_model::user::User;
use tessera_store::{StoreError, Txn, View};
use tessera_support::blocking;
use tessera_trust::Vault;

use super::Authority;
use crate::access::{Action, Principal, Resource, authorize};
use crate::{Denied, Error, Invalid, Missing, Result, Shortage};

/// How stale the stored time of a token's last use may grow.
const USE_RECORDED_EVERY: TimeDelta = TimeDelta::minutes(10);
const SECRET_LENGTH: usize = 32;

/// A token as it is shown to a caller.
pub struct TokenInfo {
    pub id: TokenId,
    /// Present only for the token's owner, its creator, and a caller who sent it.
    pub secret: Option<String>,
    pub user: Urn,
    pub label: String,
    pub created: Timestamp,
    pub last_used: Option<Timestamp>,
}

pub(crate) struct Tokens {
    vault: Vault,
    last_used: Mutex<HashMap<TokenId, Timestamp>>,
}

impl Authority {
    /// Makes a token for the caller, or as an administrator for the user `owner`.
    pub async fn add_token(
        &self,
        by: &Principal,
        owner: Option<&str>,
        label: &str,
    ) -> Result<TokenInfo> {
        if label.chars().count() > MAX_TOKEN_LABEL || label.contains(char::is_control) {
            return Err(Invalid::TokenLabel.into());
        }
        let secret = new_secret().map_err(Error::internal)?;
        let digest = digest(&secret);
        let token = self.site.commit(|txn| {
            let owner = self.token_owner(txn, by, owner)?;
            if owner.revoked.is_some() {
                return Err(Denied::NotEnrolled(owner.urn.clone().into()).into());
            }
            let limit = self.site.settings().limits.tokens_per_user;
            if tokens_of(txn, &owner.urn)?.len() as u64 >= limit {
                return Err(Shortage::Tokens { limit }.into());
            }
            let sealed = self.tokens.vault.seal(&secret, &owner.urn.key());
            Ok(txn.put(Token {
                id: TokenId::of_digest(&digest),
                digest,
                sealed: sealed.map_err(Error::internal)?,
                user: owner.urn.clone(),
                label: label.to_owned(),
                created: self.site.now(),
                last_used: None,
            })?)
        });
        Ok(self.tokens.info(&*token.await?, Some(secret)))
    }

    /// The caller's tokens, or as an administrator those of the user `owner`, oldest first.
    pub fn tokens(&self, by: &Principal, owner: Option<&str>) -> Result<Vec<TokenInfo>> {
        let mut tokens = self
            .site
            .store
            .read(|view| tokens_of(view, &self.token_owner(view, by, owner)?.urn))?;
        tokens.sort_by_key(|token| token.created);
        let info = tokens.iter().map(|token| {
            let secret = self.tokens.vault.open(&token.sealed, &token.user.key());
            self.tokens.info(
                token,
                secret.filter(|_| by.may(Action::ActAsOwner, Resource::User(&token.user))),
            )
        });
        Ok(info.collect())
    }

    /// Describes a token to a caller who has its secret. This does not count as a use.
    pub fn token(&self, secret: &str) -> Result<TokenInfo> {
        let token = self.site.store.read(|view| with_secret(view, secret))?;
        let token = token.ok_or(Missing::Token)?;
        Ok(self.tokens.info(&token, Some(secret.to_owned())))
    }

    /// Removes one of the caller's tokens, or anyone's for an administrator. `name` is the token or
    /// its id.
    pub async fn remove_token(&self, by: &Principal, name: &str) -> Result<TokenInfo> {
        let token = self.site.commit(|txn| {
            let token = with_secret(txn, name)?.or(txn.get::<Token>(name)?);
            let token = token.filter(|token| by.may(Action::Control, Resource::User(&token.user)));
            let token = token.ok_or(Missing::Token)?;
            txn.delete::<Token>(&token.id.to_string());
            Ok(token)
        });
        let info = self.tokens.info(&*token.await?, None);
        self.tokens.last_used.lock().remove(&info.id);
        Ok(info)
    }

    /// Records a token's use. A failed write is ignored, so that it does not lock the holder out.
    pub(super) fn record_use(&self, token: &Token) {
        let now = self.site.now();
        self.tokens.last_used.lock().insert(token.id.clone(), now);
        let is_stale = |token: &Token| {
            token
                .last_used
                .is_none_or(|at| now - at >= USE_RECORDED_EVERY)
        };
        if !is_stale(token) {
            return;
        }
        let record = |txn: &mut Txn<'_>| {
            // Read again, so as not to bring back a token that was removed meanwhile.
            let token = txn.get::<Token>(&token.id.to_string())?;
            if let Some(token) = token.filter(|token| is_stale(token)) {
                txn.put(Token {
                    last_used: Some(now),
                    ..Token::clone(&token)
                })?;
            }
            Ok::<_, StoreError>(())
        };
        drop(blocking(|| self.site.store.write(record)));
    }

    fn token_owner(
        &self,
        view: &View<'_>,
        by: &Principal,
        name: Option<&str>,
    ) -> Result<Arc<User>> {
        authorize(by, Action::IssueSecrets, Resource::User(by.urn()))?;
        let owner = self.find_user(view, name.unwrap_or(&by.urn().to_string()))?;
        authorize(by, Action::Control, Resource::User(&owner.urn))?;
        Ok(owner)
    }
}

impl Tokens {
    pub(super) fn new(vault: Vault) -> Self {
        Self {
            vault,
            last_used: Mutex::default(),
        }
    }

    fn info(&self, token: &Token, secret: Option<String>) -> TokenInfo {
        TokenInfo {
            id: token.id.clone(),
            secret,
            user: token.user.clone(),
            label: token.label.clone(),
            created: token.created,
            last_used: self
                .last_used
                .lock()
                .get(&token.id)
                .copied()
                .or(token.last_used),
        }
    }
}

pub(super) fn with_secret(view: &View<'_>, secret: &str) -> Result<Option<Arc<Token>>> {
    let digest = digest(secret);
    let token = view.get::<Token>(&TokenId::of_digest(&digest).to_string())?;
    Ok(token.filter(|token| token.digest == digest))
}

pub(super) fn remove_all(txn: &mut Txn<'_>, user: &Urn) -> Result<()> {
    for token in tokens_of(txn, user)? {
        txn.delete::<Token>(&token.id.to_string());
    }
    Ok(())
}

pub(super) fn digest(secret: &str) -> String {
    let digest = openssl::sha::sha256(secret.as_bytes());
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn tokens_of(view: &View<'_>, user: &Urn) -> Result<Vec<Arc<Token>>> {
    let mut tokens = view.scan::<Token>("")?;
    tokens.retain(|token| token.user == *user);
    Ok(tokens)
}

/// Makes a secret of 159 bits in vmpooler's format: a lower-case letter, then letters and digits.
pub(super) fn new_secret() -> Result<String, ErrorStack> {
    const SYMBOLS: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
    let mut random = [0; SECRET_LENGTH];
    openssl::rand::rand_bytes(&mut random)?;
    random[0] %= 16;
    let symbol = |byte: u8| char::from(SYMBOLS[usize::from(byte) % SYMBOLS.len()]);
    Ok(random.into_iter().map(symbol).collect())
}
