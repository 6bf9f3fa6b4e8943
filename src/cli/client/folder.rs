//! A user's folder: all that they need to use a site, with Tessera or with other clients.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tessera_api::{AM_PATH, CH_PATH, FEDERATION_PATH, SA_PATH, wire};
use tessera_support::config::DataFolder;
use tessera_trust::{Site, files};

use super::http::Http;
use super::login_keys::LoginKeys;

/// This file is written last, so a folder that has it is complete.
const PROFILE: &str = "user.toml";
const KNOWN_HOSTS: &str = "known_hosts";
const NOTICES_SHOWN: &str = "notices_shown";

pub struct UserFolder {
    path: PathBuf,
    profile: Profile,
}

#[derive(Serialize, Deserialize)]
struct Profile {
    name: String,
    url: String,
    /// The SSH private key, relative to the folder.
    identity: PathBuf,
    /// Public keys in the folder, whose private halves an SSH agent may hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    agent_identities: Vec<String>,
}

/// The folders that were made for a user, innermost first. Dropping it removes those still empty.
struct NewFolders(Vec<PathBuf>);

/// Enrols a user and writes their folder.
pub async fn enrol(
    server: &mut Http,
    site: &wire::Site,
    mut user: wire::NewUser,
    keys: &LoginKeys,
    out: &Path,
) -> Result<()> {
    ensure!(
        !UserFolder::is_complete(out),
        "{} already holds a user: name another folder",
        out.display()
    );
    let _made = make_writable(out)?;
    user.keys.extend(keys.lines());
    write(out, site, &server.post(&["users"], &user).await?, keys)
}

/// Gives a user new secrets and writes their folder, which may be the one that they had.
pub async fn renew(
    server: &mut Http,
    site: &wire::Site,
    name: &str,
    keys: &LoginKeys,
    out: &Path,
) -> Result<()> {
    if let Ok(old) = UserFolder::open(out) {
        ensure!(
            old.name().eq_ignore_ascii_case(name),
            "{} is {}'s folder: name another",
            out.display(),
            old.name()
        );
    }
    let _made = make_writable(out)?;
    let renewal = wire::UserRenewal { keys: keys.lines() };
    write(
        out,
        site,
        &server.post(&["users", name, "renew"], &renewal).await?,
        keys,
    )
}

/// Writes a certificate and key, and the root that the server's certificate chains to.
pub fn write_identity(folder: &Path, site: &wire::Site, identity: &wire::Identity) -> Result<()> {
    let _made = make_writable(folder)?;
    save(folder, "cert.pem", &identity.certificate)?;
    save(folder, "key.pem", &identity.key)?;
    save(folder, "ca.pem", &site.root)
}

impl UserFolder {
    pub fn open(path: &Path) -> Result<Self> {
        let read = || anyhow::Ok(toml::from_str(&fs::read_to_string(path.join(PROFILE))?)?);
        let profile = read().with_context(|| {
            format!(
                "{} is not a folder from `tessera user add`: {PROFILE}",
                path.display()
            )
        })?;
        Ok(Self {
            path: std::path::absolute(path)?,
            profile,
        })
    }

    pub fn is_complete(path: &Path) -> bool {
        path.join(PROFILE).exists()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn name(&self) -> &str {
        &self.profile.name
    }

    pub fn url(&self) -> &str {
        &self.profile.url
    }

    pub fn is_of_site(&self, data: &DataFolder) -> bool {
        let root = fs::read_to_string(self.path.join("ca.pem")).unwrap_or_default();
        Site::open(&data.keys()).is_ok_and(|site| site.root().to_pem() == root)
    }

    pub fn ssh_config(&self) -> PathBuf {
        self.path.join("ssh_config")
    }

    /// The lines of an `ssh` configuration that log in as this user.
    pub fn ssh_options(&self) -> Vec<String> {
        let quoted = |file: &Path| {
            let path = self.path.join(file).display().to_string();
            format!(
                "\"{}\"",
                path.replace('\\', r"\\")
                    .replace('"', "\\\"")
                    .replace('%', "%%")
            )
        };
        let in_agent = self.profile.agent_identities.iter().map(Path::new);
        let in_agent = in_agent.filter(|file| *file != self.profile.identity);
        let identities = [self.profile.identity.as_path()]
            .into_iter()
            .chain(in_agent);
        let mut options = vec![format!("User {}", self.profile.name)];
        options.extend(identities.map(|file| format!("IdentityFile {}", quoted(file))));
        options.extend([
            "IdentitiesOnly yes".to_owned(),
            format!("UserKnownHostsFile {}", quoted(Path::new(KNOWN_HOSTS))),
        ]);
        options
    }

    /// Returns those of a site's notices that this user has not been shown yet, and remembers them.
    pub fn take_new_notices<'a>(&self, notices: &'a [String]) -> Vec<&'a String> {
        let shown = fs::read_to_string(self.path.join(NOTICES_SHOWN)).unwrap_or_default();
        let is_new = |notice: &&String| shown.lines().all(|line| line != *notice);
        let new = Vec::from_iter(notices.iter().filter(is_new));
        if !new.is_empty() {
            // If the folder is read-only, the notices are shown again.
            save(&self.path, NOTICES_SHOWN, &(notices.join("\n") + "\n")).ok();
        }
        new
    }

    /// `ssh` needs absolute paths, so the file is rewritten when the folder has been moved.
    pub fn refresh_ssh_config(&self) -> Result<()> {
        let config = format!(
            "# Written by Tessera, for `ssh -F`.\n{}\n",
            self.ssh_options().join("\n")
        );
        if fs::read_to_string(self.ssh_config()).is_ok_and(|written| written == config) {
            return Ok(());
        }
        save(&self.path, "ssh_config", &config)
    }

    /// Adds the host keys that the site has gained since this folder was written. A file that does
    /// not list the site's first key is the user's own, or another site's, and is left alone.
    pub fn refresh_known_hosts(&self, site: &wire::Site) {
        let known = fs::read_to_string(self.path.join(KNOWN_HOSTS)).unwrap_or_default();
        let is_known = |line: &String| known.lines().any(|it| it == line);
        let mut lines = known_hosts(site);
        let is_ours = lines.first().is_some_and(is_known);
        lines.retain(|line| !is_known(line));
        if is_ours && !lines.is_empty() {
            let text = format!("{}\n{}\n", known.trim_end(), lines.join("\n"));
            // If the folder is read-only, the keys that it has still work.
            save(&self.path, KNOWN_HOSTS, &text).ok();
        }
    }
}

impl Drop for NewFolders {
    fn drop(&mut self) {
        for folder in &self.0 {
            fs::remove_dir(folder).ok();
        }
    }
}

/// Makes the folder, and checks that it can be written. This comes before the server makes the
/// secrets, which it gives out only once.
fn make_writable(folder: &Path) -> Result<NewFolders> {
    let missing = folder.ancestors().filter(|it| !it.exists());
    let made = NewFolders(missing.map(Path::to_owned).collect());
    files::make_folder(folder)
        .and_then(|()| tempfile::tempfile_in(folder))
        .map(|_| made)
        .with_context(|| format!("cannot write in {}", folder.display()))
}

/// A line for each of the site's host keys. Every node shows the same keys, whatever its port.
fn known_hosts(site: &wire::Site) -> Vec<String> {
    let others = site.host_keys.iter().filter(|key| **key != site.host_key);
    let keys = [&site.host_key].into_iter().chain(others);
    keys.map(|key| format!("* {key}")).collect()
}

fn write(
    folder: &Path,
    site: &wire::Site,
    enrolment: &wire::Enrolment,
    keys: &LoginKeys,
) -> Result<()> {
    let path = std::path::absolute(folder)?;
    write_identity(&path, site, &enrolment.identity)?;
    save(&path, "password", &format!("{}\n", enrolment.password))?;
    save(&path, KNOWN_HOSTS, &(known_hosts(site).join("\n") + "\n"))?;
    for (name, text) in keys.files() {
        save(&path, &name, &text)?;
    }
    save(
        &path,
        "omni_config",
        &omni_config(&path, site, &enrolment.user, keys),
    )?;

    let profile = Profile {
        name: enrolment.user.name.clone(),
        url: site.url.clone(),
        identity: keys.identity(),
        agent_identities: keys.agent_identities(),
    };
    let folder = UserFolder { path, profile };
    folder.refresh_ssh_config()?;
    save(&folder.path, PROFILE, &toml::to_string(&folder.profile)?)
}

/// Every section but omni's own has a hyphen in its name, which no user's name can clash with.
fn omni_config(folder: &Path, site: &wire::Site, user: &wire::User, keys: &LoginKeys) -> String {
    let wire::Site {
        url,
        aggregate,
        authority,
        ..
    } = site;
    let wire::User { name, urn, .. } = user;
    let folder = folder.display();
    let in_folder = |name| format!("{folder}/{name}");
    let keys = Vec::from_iter(keys.public_files().into_iter().map(in_folder)).join(", ");
    let identity = format!("cert = {folder}/cert.pem\nkey = {folder}/key.pem\nverbose = false");
    format!(
        "\
[omni]
default_cf = tessera-pg
users = user-{name}
aggregates = {url}{AM_PATH}

[tessera-pg]
type = pg
ch = {url}{CH_PATH}
sa = {url}{SA_PATH}
{identity}

# The same authority by the Common Federation API: omni -f tessera-chapi
[tessera-chapi]
type = chapi
authority = {authority}
ch = {url}{FEDERATION_PATH}
sa = {url}{FEDERATION_PATH}
ma = {url}{FEDERATION_PATH}
speakv2 = true
useprojects = false
{identity}

[user-{name}]
urn = {urn}
keys = {keys}

[aggregate_nicknames]
tessera = {aggregate},{url}{AM_PATH}
"
    )
}

/// Replaces a file atomically, with one that only its owner can read.
fn save(folder: &Path, name: &str, text: &str) -> Result<()> {
    let path = folder.join(name);
    files::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_profile_is_read_and_written_unchanged() {
        let text = "name = \"mira\"\nurl = \"https://localhost:1\"\nidentity = \"id_ed25519\"\n";
        let path = tempfile::tempdir().unwrap();
        fs::write(path.path().join("user.toml"), text).unwrap();
        let folder = UserFolder::open(path.path()).unwrap();
        assert_eq!(
            (folder.name(), folder.url()),
            ("mira", "https://localhost:1")
        );
        assert_eq!(toml::to_string(&folder.profile).unwrap(), text);
    }
}
