//! The `keys` argument: a flat list of the caller's keys, or a list of users with theirs.

use serde_json::{Value as Json, json};
use tessera_model::account::{Account, Login};
use tessera_model::ssh_key::{self, CallKeys, SshKey};
use tessera_model::urn::Urn;

use crate::xmlrpc::{Arg, ArgError, Members};

pub(super) fn read(args: Members<'_>, caller: &Urn) -> Result<Vec<Account>, ArgError> {
    let Some(entries) = args.get("keys") else {
        return Ok(Vec::new());
    };
    let (mut accounts, mut own) = (Vec::new(), Vec::new());
    let mut call = CallKeys::default();
    for entry in entries.items()? {
        let account = entry.members().ok().map(|it| user(it, &mut call));
        match account.transpose()?.flatten() {
            Some(account) => accounts.push(account),
            None => own.extend(key(entry)?),
        }
    }
    if !own.is_empty() {
        let own = Account {
            login: Login::for_user(caller),
            user: Some(caller.clone()),
            keys: entries.ssh_keys(own, &mut call)?,
        };
        accounts.insert(0, own);
    }
    call.finish().map_err(|error| entries.invalid(error))?;
    Ok(accounts)
}

pub(super) fn write(keys: &[SshKey]) -> Json {
    ssh_key::usable(keys)
        .iter()
        .map(|key| json!({"type": "ssh", "key": key.as_str()}))
        .collect()
}

/// Reads the account that an entry describes, or returns `None` if the entry is a bare key.
fn user(entry: Members<'_>, call: &mut CallKeys) -> Result<Option<Account>, ArgError> {
    let user: Option<Urn> = entry.parse("urn")?;
    let Some(login) = entry.parse("login")?.or(user.as_ref().map(Login::for_user)) else {
        return Ok(None);
    };
    let keys = entry.require("keys")?;
    let files = keys.items()?.filter_map(|entry| key(entry).transpose());
    Ok(Some(Account {
        login,
        user,
        keys: keys.ssh_keys(files.collect::<Result<Vec<_>, _>>()?, call)?,
    }))
}

/// Finds the text of a key, given as `{type, key}` or as a string. Keys of a type other than `ssh` are ignored.
fn key(entry: Arg<'_>) -> Result<Option<Arg<'_>>, ArgError> {
    let Ok(members) = entry.members() else {
        return Ok(Some(entry));
    };
    let is_ssh = members
        .parse::<String>("type")?
        .is_none_or(|kind| kind.eq_ignore_ascii_case("ssh"));
    is_ssh.then(|| members.require("key")).transpose()
}
