//! The built-in authority's keys, in a folder of their own.
//!
//! The folder is filled under a temporary name and then renamed, so it is complete or absent, and
//! if two processes create it at once exactly one succeeds. Each file holds a key together with its
//! certificate, so the two always match.

use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io, thread};

use chrono::TimeDelta;
use openssl::ec::{EcGroup, EcKey};
use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Private, Public};
use openssl::rsa::Rsa;
use openssl::x509::X509;
use tessera_model::time::Timestamp;
use tessera_model::urn::{Urn, UrnError};
use uuid::Uuid;

use super::certificate::{Certificate, CertificateError};
use super::chain::Chain;
use super::profile::{Subject, profiles};
use super::refusal::excerpt;
use super::sign_error::SignError;
use super::signer::{Identity, Signer, contact, key_pem};
use super::vault::Vault;
use super::{encoding, files, rules};

const RSA_BITS: u32 = 2048;
const NAME_KEY_FILE: &str = "names.pub";
const VAULT_FILE: &str = "tokens.key";
const RENEW_TLS_WITHIN: TimeDelta = TimeDelta::days(90);

#[derive(Clone, Debug)]
pub struct Site {
    folder: PathBuf,
    root: Signer,
    slice_authority: Signer,
    aggregate: Signer,
    clearinghouse: Signer,
}

/// The server's certificate, which the root issued, and its key.
pub struct TlsIdentity {
    pub certificate_der: Vec<u8>,
    pub key_pkcs8_der: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum SiteError {
    #[error("there is no authority in {}: run `tessera init`", .0.display())]
    Missing(PathBuf),
    #[error("{} already holds an authority: use another data folder for a new one", .0.display())]
    Exists(PathBuf),
    #[error(transparent)]
    Authority(#[from] UrnError),
    #[error("{0:?} is not a host name: give one like testbed.lab.example, or an IP address")]
    Hostname(String),
    #[error("cannot use {}: {source}", .path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("in {}, {source}", .path.display())]
    Certificate {
        path: PathBuf,
        source: CertificateError,
    },
    #[error("{} holds no usable key: it must be RSA, in PEM, with no passphrase", .0.display())]
    Key(PathBuf),
    #[error("the key in {} does not belong to the first certificate of its chain", .0.display())]
    KeyMismatch(PathBuf),
    #[error("{0} cannot issue slivers' certificates: ask for an authority's, with CA:TRUE")]
    NotAnIssuer(Box<Urn>),
    #[error(transparent)]
    Sign(#[from] SignError),
    #[error("OpenSSL failed: {0}")]
    OpenSsl(#[from] ErrorStack),
}

impl Site {
    /// Makes a new authority in `folder`, which must be absent or empty.
    pub fn create(
        folder: &Path,
        authority: &str,
        hostname: &str,
        now: Timestamp,
    ) -> Result<Self, SiteError> {
        check_hostname(hostname)?;
        let contents = generate(&Urn::new(authority, "authority", "root")?, hostname, now)?;
        let parent = files::parent(folder);
        files::make_folder(parent).map_err(io_error(parent))?;
        let staging = tempfile::Builder::new()
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir_in(parent)
            .map_err(io_error(parent))?;
        for (name, content) in contents {
            files::write(&staging.path().join(name), &content).map_err(io_error(folder))?;
        }
        fs::rename(staging.path(), folder).map_err(|error| match error.kind() {
            io::ErrorKind::DirectoryNotEmpty | io::ErrorKind::AlreadyExists => {
                SiteError::Exists(folder.to_owned())
            }
            _ => io_error(folder)(error),
        })?;
        let _renamed = staging.keep();
        files::sync_parent(folder).map_err(io_error(folder))?;
        Self::open(folder)
    }

    pub fn open(folder: &Path) -> Result<Self, SiteError> {
        let path = folder.join(NAME_KEY_FILE);
        if !path.try_exists().map_err(io_error(&path))? {
            return Err(SiteError::Missing(folder.to_owned()));
        }
        let name_key = PKey::public_key_from_pem(read(&path)?.as_bytes());
        let name_key = name_key.map_err(|_| SiteError::Key(path))?;
        let signer = |name: &str| {
            let path = folder.join(format!("{name}.pem"));
            load_signer(&path, &path, &name_key)
        };
        Ok(Self {
            folder: folder.to_owned(),
            root: signer("root")?,
            slice_authority: signer("sa")?,
            aggregate: signer("cm")?,
            clearinghouse: signer("ch")?,
        })
    }

    /// Signs as an aggregate that an outside federation certified. The two files may be one.
    pub fn with_aggregate(self, chain: &Path, key: &Path) -> Result<Self, SiteError> {
        let aggregate = load_signer(chain, key, &self.root.name_key)?;
        let leaf = aggregate.chain.leaf();
        if !leaf.urn().is("authority") || !rules::may_issue(leaf, 0, false) {
            return Err(SiteError::NotAnIssuer(leaf.subject()));
        }
        Ok(Self { aggregate, ..self })
    }

    /// The root certificate, which clients have as `ca.pem`.
    pub fn root(&self) -> &Certificate {
        self.root.chain.leaf()
    }

    pub fn slice_authority(&self) -> &Signer {
        &self.slice_authority
    }

    pub fn aggregate(&self) -> &Signer {
        &self.aggregate
    }

    pub fn clearinghouse(&self) -> &Signer {
        &self.clearinghouse
    }

    /// The key that encrypts API tokens. It is created on first use.
    pub fn vault(&self) -> Result<Vault, SiteError> {
        let path = self.folder.join(VAULT_FILE);
        Vault::load_or_create(&path).map_err(io_error(&path))
    }

    /// A new key and certificate for the user `name`. The address defaults to `name@authority`.
    pub fn issue_user(
        &self,
        name: &str,
        uuid: Uuid,
        email: Option<&str>,
        now: Timestamp,
    ) -> Result<Identity, SignError> {
        if !is_user_name(name) {
            return Err(SignError::UserName(excerpt(name)));
        }
        if let Some(email) = email.filter(|email| !is_email(email)) {
            return Err(SignError::Email(excerpt(email)));
        }
        let (urn, key) = (self.root.urn().sibling("user", name), rsa_key()?);
        let fallback = contact(&urn);
        let subject = Subject::Geni {
            urn: &urn,
            uuid,
            email: email.unwrap_or(&fallback),
            common_name: name,
        };
        let profile = &profiles()?.user;
        Ok(Identity {
            chain: self.slice_authority.certify(profile, &subject, &key, now)?,
            key_pem: key_pem(&key)?,
        })
    }

    /// The TLS certificate, which is reissued if it expires soon or does not name `hostname`.
    pub fn tls_identity(&self, hostname: &str, now: Timestamp) -> Result<TlsIdentity, SiteError> {
        check_hostname(hostname)?;
        let path = self.folder.join("server.pem");
        let existing = fs::read(&path).ok();
        // A time before the site was created means that the clock is wrong, which is no reason to
        // reissue.
        let now = if now < self.root().not_before() {
            let start = |pem: &[u8]| encoding::timestamp(X509::from_pem(pem).ok()?.not_before());
            existing.as_deref().and_then(start).unwrap_or(now)
        } else {
            now
        };
        if let Some(identity) = existing.and_then(|pem| usable_tls_identity(&pem, hostname, now)) {
            return Ok(identity);
        }
        let mut hosts = vec!["localhost", "127.0.0.1", "::1"];
        hosts.retain(|host| *host != hostname);
        hosts.insert(0, hostname);
        let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)?;
        let key = PKey::from_ec_key(EcKey::generate(&curve)?)?;
        let (profile, subject) = (&profiles()?.server, Subject::Hosts(&hosts));
        let der = profile.issue(&subject, &key, Some(self.root()), &self.root.key, now)?;
        let pem = encoding::to_pem("CERTIFICATE", &der) + &key_pem(&key)?;
        files::write(&path, &pem).map_err(io_error(&path))?;
        Ok(TlsIdentity {
            certificate_der: der,
            key_pkcs8_der: key.private_key_to_pkcs8()?,
        })
    }

    /// The intermediates between a root and the certificates that this site issues.
    pub(super) fn issuers(&self) -> impl Iterator<Item = &Certificate> {
        self.slice_authority
            .chain
            .iter()
            .chain(self.aggregate.chain.iter())
    }
}

/// The name and content of each file of a new site.
fn generate(
    root_urn: &Urn,
    hostname: &str,
    now: Timestamp,
) -> Result<Vec<(String, String)>, SignError> {
    let [root_key, sa, cm, ch, names] = thread::scope(|scope| {
        let workers = [(); 5].map(|()| scope.spawn(rsa_key));
        workers.map(|worker| {
            worker
                .join()
                .unwrap_or_else(|e| std::panic::resume_unwind(e))
        })
    });
    let (root_key, profiles) = (root_key?, profiles()?);
    let names = encoding::to_pem("PUBLIC KEY", &names?.public_key_to_der()?);
    let mut contents = vec![(NAME_KEY_FILE.to_owned(), names)];
    // Many sites are called localhost, so a root's name is made unique. ProtoGENI's scripts take
    // the server's name from the common name of a user's issuer.
    let unique = format!("Tessera root {}", Uuid::new_v4());
    let mut root = None;
    for (name, profile, key, common_name) in [
        ("root", &profiles.root, root_key.clone(), unique.as_str()),
        ("sa", &profiles.authority, sa?, hostname),
        ("cm", &profiles.authority, cm?, hostname),
        ("ch", &profiles.clearinghouse, ch?, hostname),
    ] {
        let urn = &root_urn.sibling("authority", name);
        let (uuid, email) = (Uuid::new_v4(), &contact(urn));
        let subject = Subject::Geni {
            urn,
            uuid,
            email,
            common_name,
        };
        let der = profile.issue(&subject, &key, root.as_ref(), &root_key, now)?;
        let certificate = Certificate::from_der(&der)?;
        contents.push((
            format!("{name}.pem"),
            certificate.to_pem() + &key_pem(&key)?,
        ));
        root.get_or_insert(certificate);
    }
    Ok(contents)
}

fn rsa_key() -> Result<PKey<Private>, ErrorStack> {
    PKey::from_rsa(Rsa::generate(RSA_BITS)?)
}

/// With a passphrase given, even an empty one, OpenSSL does not prompt for it.
fn private_key(pem: &[u8]) -> Option<PKey<Private>> {
    PKey::private_key_from_pem_passphrase(pem, b"").ok()
}

fn load_signer(chain: &Path, key: &Path, name_key: &PKey<Public>) -> Result<Signer, SiteError> {
    let signer = Signer {
        chain: Chain::parse(&read(chain)?).map_err(|source| SiteError::Certificate {
            path: chain.to_owned(),
            source,
        })?,
        key: private_key(read(key)?.as_bytes())
            .filter(|key| key.id() == Id::RSA)
            .ok_or_else(|| SiteError::Key(key.to_owned()))?,
        name_key: name_key.clone(),
    };
    if !signer.key.public_eq(signer.chain.leaf().key()) {
        return Err(SiteError::KeyMismatch(key.to_owned()));
    }
    Ok(signer)
}

fn usable_tls_identity(pem: &[u8], hostname: &str, now: Timestamp) -> Option<TlsIdentity> {
    let certificate = X509::from_pem(pem).ok()?;
    let names = certificate.subject_alt_names()?;
    let first = names.iter().next()?;
    let same_host = match hostname.parse() {
        Ok(IpAddr::V4(address)) => first.ipaddress()? == address.octets(),
        Ok(IpAddr::V6(address)) => first.ipaddress()? == address.octets(),
        Err(_) => first.dnsname()? == hostname,
    };
    let start = encoding::timestamp(certificate.not_before())?;
    let end = encoding::timestamp(certificate.not_after())?;
    (same_host && start <= now && end - now > RENEW_TLS_WITHIN).then_some(TlsIdentity {
        certificate_der: certificate.to_der().ok()?,
        key_pkcs8_der: private_key(pem)?.private_key_to_pkcs8().ok()?,
    })
}

fn check_hostname(hostname: &str) -> Result<(), SiteError> {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    if hostname.parse::<IpAddr>().is_ok()
        || hostname.len() <= 253 && hostname.split('.').all(is_label)
    {
        return Ok(());
    }
    Err(SiteError::Hostname(excerpt(hostname)))
}

fn is_user_name(name: &str) -> bool {
    name.len() <= 8
        && name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

fn is_email(text: &str) -> bool {
    text.len() <= 254
        && text.bytes().all(|b| b.is_ascii_graphic())
        && text
            .split_once('@')
            .is_some_and(|(user, host)| !user.is_empty() && !host.is_empty())
}

fn read(path: &Path) -> Result<String, SiteError> {
    fs::read_to_string(path).map_err(io_error(path))
}

fn io_error(path: &Path) -> impl Fn(io::Error) -> SiteError {
    move |source| SiteError::Io {
        path: path.to_owned(),
        source,
    }
}
