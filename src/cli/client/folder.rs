//! A user's folder: all that they need to use a site, with Tessera or with other clients.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tessera_api::{AM_PATH, CH_PATH, FEDERATION_PATH, SA_PATH, wire};
use tessera_gateway::new_user_key;
use tessera_model::account::SshKey;
use tessera_support::config::DataFolder;
use tessera_trust::{Site, files};

use super::http::Http;

/// This file is written last, so a folder that has it is complete.
const PROFILE: &str = "user.toml";
const GENERATED_KEY: &str = "id_ed25519";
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
}

/// The SSH key that a user will log in with.
struct Key {
    public: SshKey,
    /// The path of the private key, and its text if it is new and must be written there.
    identity: PathBuf,
    private: Option<String>,
}

/// Enrols a user and writes their folder. Without `ssh_key`, they are given a new one.
pub async fn enrol(
    server: &mut Http,
    site: &wire::Site,
    mut user: wire::NewUser,
    ssh_key: Option<&Path>,
    out: &Path,
) -> Result<()> {
    let key = Key::choose(ssh_key, &user.name)?;
    ensure!(
        !UserFolder::is_complete(out),
        "{} already holds a user: name another folder",
        out.display()
    );
    check_writable(out)?;
    user.keys.push(key.public.as_str().to_owned());
    write(out, site, &server.post(&["users"], &user).await?, key)
}

/// Gives a user new secrets and writes their folder, which may be the one that they had.
pub async fn renew(
    server: &mut Http,
    site: &wire::Site,
    name: &str,
    ssh_key: Option<&Path>,
    out: &Path,
) -> Result<()> {
    let key = Key::choose(ssh_key, name)?;
    if let Ok(old) = UserFolder::open(out) {
        ensure!(
            old.name().eq_ignore_ascii_case(name),
            "{} is {}'s folder: name another",
            out.display(),
            old.name()
        );
    }
    check_writable(out)?;
    let renewal = wire::UserRenewal {
        keys: vec![key.public.as_str().to_owned()],
    };
    write(
        out,
        site,
        &server.post(&["users", name, "renew"], &renewal).await?,
        key,
    )
}

/// Writes a certificate and key, and the root that the server's certificate chains to.
pub fn write_identity(folder: &Path, site: &wire::Site, identity: &wire::Identity) -> Result<()> {
    check_writable(folder)?;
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
    pub fn ssh_options(&self) -> [String; 4] {
        let quoted = |file: &Path| {
            let path = self.path.join(file).display().to_string();
            format!(
                "\"{}\"",
                path.replace('\\', r"\\")
                    .replace('"', "\\\"")
                    .replace('%', "%%")
            )
        };
        [
            format!("User {}", self.profile.name),
            format!("IdentityFile {}", quoted(&self.profile.identity)),
            "IdentitiesOnly yes".to_owned(),
            format!("UserKnownHostsFile {}", quoted(Path::new("known_hosts"))),
        ]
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
}

impl Key {
    fn choose(file: Option<&Path>, comment: &str) -> Result<Self> {
        let Some(file) = file else {
            let (private, public) =
                new_user_key(&comment.replace(|c: char| !c.is_ascii_graphic(), "_"))?;
            return Ok(Self {
                public,
                identity: GENERATED_KEY.into(),
                private: Some(private),
            });
        };
        let read = || anyhow::Ok(encoding_rs::UTF_8.decode(&fs::read(file)?).0.parse()?);
        let public = read().with_context(|| format!("cannot use {}", file.display()))?;
        let file = std::path::absolute(file)?;
        let identity = if file.extension().is_some_and(|end| end == "pub") {
            file.with_extension("")
        } else {
            file
        };
        Ok(Self {
            public,
            identity,
            private: None,
        })
    }
}

/// Checks that the folder can be written. This comes before the server makes the secrets, which it
/// gives out only once.
fn check_writable(folder: &Path) -> Result<()> {
    files::make_folder(folder)
        .and_then(|()| tempfile::tempfile_in(folder))
        .map(drop)
        .with_context(|| format!("cannot write in {}", folder.display()))
}

fn write(folder: &Path, site: &wire::Site, enrolment: &wire::Enrolment, key: Key) -> Result<()> {
    let path = std::path::absolute(folder)?;
    write_identity(&path, site, &enrolment.identity)?;
    save(&path, "password", &format!("{}\n", enrolment.password))?;
    save(&path, "known_hosts", &format!("* {}\n", site.host_key))?;
    let public_key = match &key.private {
        Some(private) => {
            save(&path, GENERATED_KEY, private)?;
            format!("{GENERATED_KEY}.pub")
        }
        None => "ssh_key.pub".to_owned(),
    };
    save(&path, &public_key, &format!("{}\n", key.public.as_str()))?;
    save(
        &path,
        "omni_config",
        &omni_config(&path, site, &enrolment.user, &public_key),
    )?;

    let profile = Profile {
        name: enrolment.user.name.clone(),
        url: site.url.clone(),
        identity: key.identity,
    };
    let folder = UserFolder { path, profile };
    folder.refresh_ssh_config()?;
    save(&folder.path, PROFILE, &toml::to_string(&folder.profile)?)
}

/// Every section but omni's own has a hyphen in its name, which no user's name can clash with.
fn omni_config(folder: &Path, site: &wire::Site, user: &wire::User, public_key: &str) -> String {
    let wire::Site {
        url,
        aggregate,
        authority,
        ..
    } = site;
    let wire::User { name, urn, .. } = user;
    let folder = folder.display();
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
keys = {folder}/{public_key}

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
