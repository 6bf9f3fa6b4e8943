//! Who may log in to a slice's nodes.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::ssh_key::SshKey;
use super::urn::Urn;

const MAX_LOGIN: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub login: Login,
    pub user: Option<Urn>,
    pub keys: Vec<SshKey>,
}

/// A user who needs an account, before a login name is chosen.
pub struct UserKeys {
    pub user: Urn,
    pub keys: Vec<SshKey>,
}

/// A Unix user name that is safe in `/etc/passwd`, in a path and on a command line.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Login(String);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AccountError {
    #[error(
        "{0:?} is not a login name: use a letter, then letters, digits, '_', '-' or '.', \
         {MAX_LOGIN} characters at most"
    )]
    Login(String),
}

/// Returns one account for each user: the user's account in `known`, or a new one named after them.
///
/// Users of two authorities may share a name but must not share a login, so the later user's login
/// gets a number.
pub fn accounts_for(users: Vec<UserKeys>, known: &[Account]) -> Vec<Account> {
    let owned = || {
        known
            .iter()
            .filter_map(|a| Some((a.user.as_ref()?.key(), a.login.clone())))
    };
    let mut logins: HashMap<String, Login> = owned().rev().collect();
    let mut taken: HashSet<Login> = owned().map(|(_, login)| login).collect();
    let mut number = 1;
    let mut accounts: Vec<Account> = Vec::new();
    let mut indexes: HashMap<String, usize> = HashMap::new();
    for UserKeys { user, keys } in users {
        let index = *indexes.entry(user.key()).or_insert(accounts.len());
        if let Some(listed_before) = accounts.get_mut(index) {
            listed_before.keys.extend(keys);
            continue;
        }
        let login = logins.remove(&user.key()).unwrap_or_else(|| {
            let mut login = Login::for_user(&user);
            while !taken.insert(login.clone()) {
                number += 1;
                login = Login(format!("{:.24}{number}", Login::for_user(&user).0));
            }
            login
        });
        let user = Some(user);
        accounts.push(Account { login, user, keys });
    }
    accounts
}

impl Login {
    pub fn root() -> Self {
        Self("root".to_owned())
    }

    /// The default login of a user: the name in their URN, with illegal characters replaced.
    pub fn for_user(user: &Urn) -> Self {
        let name = user.name();
        let lead = (!name.starts_with(|c: char| c.is_ascii_alphabetic())).then_some('u');
        let rest = name.chars().map(|c| if is_login_char(c) { c } else { '_' });
        Self(lead.into_iter().chain(rest).take(MAX_LOGIN).collect())
    }
}

impl FromStr for Login {
    type Err = AccountError;

    fn from_str(text: &str) -> Result<Self, AccountError> {
        let legal = text.len() <= MAX_LOGIN
            && text.starts_with(|c: char| c.is_ascii_alphabetic())
            && text.chars().all(is_login_char);
        if legal {
            Ok(Self(text.to_owned()))
        } else {
            Err(AccountError::Login(
                text.chars().take(2 * MAX_LOGIN).collect(),
            ))
        }
    }
}

impl fmt::Display for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn is_login_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_-.".contains(c)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_cannot_escape_a_path_or_a_passwd_line() {
        for bad in ["", "..", "a/b", "a:b", "-o", "a\n"] {
            assert_eq!(bad.parse::<Login>(), Err(AccountError::Login(bad.into())));
        }
        let user = Urn::new("lab.example", "user", "7of9@borg").unwrap();
        assert_eq!(Login::for_user(&user).to_string(), "u7of9_borg");
    }
}
