//! The folder of outside roots and CRLs behind `tessera trust`.
//!
//! Each is one PEM file named by its fingerprint, so adding twice changes nothing and concurrent
//! commands cannot lose each other's work.

use std::path::{Path, PathBuf};
use std::{fs, io};

use openssl::x509::{CrlStatus, X509Crl};
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;

use super::certificate::{Certificate, CertificateError, Fingerprint};
use super::site::Site;
use super::{encoding, files, rules};

const CRL_LABEL: &str = "X509 CRL";
const MIN_PREFIX: usize = 8;

#[derive(Clone, Debug)]
pub struct TrustFolder(PathBuf);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Root {
        fingerprint: Fingerprint,
        urn: Urn,
        expires: Timestamp,
        /// The flaw, if any, for which the root needs `trust.allow_weak_certificates`.
        weakness: Option<&'static str>,
    },
    Crl {
        fingerprint: Fingerprint,
        /// The root that signed the CRL. Any other CRL is checked against its issuer, an
        /// intermediate, when a chain presents that certificate.
        root: Option<Urn>,
        revoked: usize,
        /// After this time the CRL is stale, but it still applies.
        next_update: Option<Timestamp>,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error("cannot use {}: {source}", .path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is damaged: remove it and add it again ({source})", .path.display())]
    Damaged { path: PathBuf, source: Box<Self> },
    #[error("the file is not a certificate or a CRL in PEM or DER")]
    Unreadable,
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error("{0} is not an authority's CA certificate: add the federation's root")]
    NotARoot(Box<Urn>),
    #[error(
        "the namespace of {root} overlaps this site's own, {site:?}, so either could name the \
         other's users: one of them needs another authority name"
    )]
    Overlap { root: Box<Urn>, site: String },
    #[error("the CRL names {0} as its issuer but is not signed by it: fetch it again")]
    ForgedCrl(Box<Urn>),
    #[error("no root or CRL matches {0:?}: give a URN or a fingerprint from `tessera trust ls`")]
    NotFound(String),
}

impl TrustFolder {
    /// The folder need not exist until something is added.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self(path.into())
    }

    /// Adds every root and CRL in the content of one file, unless any of them is refused.
    pub fn add(&self, site: &Site, file: &[u8]) -> Result<Vec<Entry>, FolderError> {
        let new = Contents::parse(file)?;
        let known = [self.read()?.roots, new.roots.clone()].concat();
        new.roots
            .iter()
            .try_for_each(|root| check_root(root, site))?;
        new.crls.iter().try_for_each(|crl| crl.check(&known))?;

        files::make_folder(&self.0).map_err(io_error(&self.0))?;
        let roots = new.roots.iter().map(|r| (r.fingerprint(), r.to_pem()));
        let crls = new.crls.iter().map(|c| (&c.fingerprint, c.pem.clone()));
        for (fingerprint, pem) in roots.chain(crls) {
            let path = self.0.join(format!("{fingerprint}.pem"));
            files::write(&path, &pem).map_err(io_error(&path))?;
        }
        Ok(new.entries(&known))
    }

    pub fn list(&self) -> Result<Vec<Entry>, FolderError> {
        let contents = self.read()?;
        Ok(contents.entries(&contents.roots))
    }

    /// Removes the entries whose URN or authority is `name`, or whose fingerprint starts with it.
    pub fn remove(&self, name: &str) -> Result<Vec<Entry>, FolderError> {
        let known = self.read()?.roots;
        let mut removed = Vec::new();
        for path in self.files()? {
            let entries = Contents::read(&path)?.entries(&known);
            if entries.iter().any(|entry| entry.matches(name)) {
                fs::remove_file(&path)
                    .and_then(|()| files::sync_parent(&path))
                    .map_err(io_error(&path))?;
                removed.extend(entries);
            }
        }
        if removed.is_empty() {
            return Err(FolderError::NotFound(name.to_owned()));
        }
        Ok(removed)
    }

    pub(super) fn read(&self) -> Result<Contents, FolderError> {
        let mut all = Contents::default();
        for path in self.files()? {
            let one = Contents::read(&path)?;
            all.roots.extend(one.roots);
            all.crls.extend(one.crls);
        }
        Ok(all)
    }

    fn files(&self) -> Result<Vec<PathBuf>, FolderError> {
        let listing = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            listing => listing.map_err(io_error(&self.0))?,
        };
        let mut paths = listing
            .map(|entry| Ok(entry?.path()))
            .collect::<io::Result<Vec<_>>>()
            .map_err(io_error(&self.0))?;
        paths.retain(|path| path.extension().is_some_and(|ending| ending == "pem"));
        paths.sort();
        Ok(paths)
    }
}

impl Entry {
    pub fn fingerprint(&self) -> &Fingerprint {
        let (Self::Root { fingerprint, .. } | Self::Crl { fingerprint, .. }) = self;
        fingerprint
    }

    fn matches(&self, name: &str) -> bool {
        let prefix = name.replace(':', "").to_ascii_lowercase();
        let by_name = matches!(self, Self::Root { urn, .. }
            if urn.authority().eq_ignore_ascii_case(name) || urn.key().eq_ignore_ascii_case(name));
        by_name || prefix.len() >= MIN_PREFIX && self.fingerprint().as_str().starts_with(&prefix)
    }
}

#[derive(Default)]
pub(super) struct Contents {
    pub roots: Vec<Certificate>,
    crls: Vec<Crl>,
}

impl Contents {
    pub fn revokes(&self, subject: &Certificate, issuer: &Certificate) -> bool {
        self.crls.iter().any(|crl| {
            let status = crl.list.get_by_cert(subject.x509());
            matches!(status, CrlStatus::Revoked(_)) && crl.is_signed_by(issuer)
        })
    }

    fn read(path: &Path) -> Result<Self, FolderError> {
        Self::parse(&fs::read(path).map_err(io_error(path))?).map_err(|error| {
            FolderError::Damaged {
                path: path.to_owned(),
                source: error.into(),
            }
        })
    }

    fn parse(file: &[u8]) -> Result<Self, FolderError> {
        let text = String::from_utf8_lossy(file);
        let blocks = |label| encoding::pem_blocks(&text, label).ok_or(FolderError::Unreadable);
        let (mut roots, mut crls) = (blocks("CERTIFICATE")?, blocks(CRL_LABEL)?);
        if roots.is_empty() && crls.is_empty() {
            match Certificate::from_der(file) {
                Err(CertificateError::Unreadable) => crls.push(file.to_vec()),
                _ => roots.push(file.to_vec()),
            }
        }
        let roots = roots.iter().map(|der| Certificate::from_der(der));
        Ok(Self {
            roots: roots.collect::<Result<_, _>>()?,
            crls: crls
                .iter()
                .map(|der| Crl::from_der(der))
                .collect::<Result<_, _>>()?,
        })
    }

    fn entries(&self, known: &[Certificate]) -> Vec<Entry> {
        let roots = self.roots.iter().map(|root| Entry::Root {
            fingerprint: root.fingerprint().clone(),
            urn: root.urn().clone(),
            expires: root.not_after(),
            weakness: rules::weakness(root, true).ok().flatten(),
        });
        let crls = self.crls.iter().map(|crl| Entry::Crl {
            fingerprint: crl.fingerprint.clone(),
            root: known
                .iter()
                .find(|r| crl.is_signed_by(r))
                .map(|r| r.urn().clone()),
            revoked: crl.list.get_revoked().map_or(0, |revoked| revoked.len()),
            next_update: crl.list.next_update().and_then(encoding::timestamp),
        });
        roots.chain(crls).collect()
    }
}

struct Crl {
    list: X509Crl,
    fingerprint: Fingerprint,
    pem: String,
}

impl Crl {
    fn from_der(der: &[u8]) -> Result<Self, FolderError> {
        Ok(Self {
            list: X509Crl::from_der(der).map_err(|_| FolderError::Unreadable)?,
            fingerprint: Fingerprint::of(der),
            pem: encoding::to_pem(CRL_LABEL, der),
        })
    }

    fn is_signed_by(&self, issuer: &Certificate) -> bool {
        self.list.verify(issuer.key()).unwrap_or(false)
    }

    fn check(&self, roots: &[Certificate]) -> Result<(), FolderError> {
        let named = roots.iter().find(|root| {
            let order = self.list.issuer_name().try_cmp(root.x509().subject_name());
            order.is_ok_and(|order| order.is_eq())
        });
        match named {
            Some(root) if !roots.iter().any(|root| self.is_signed_by(root)) => {
                Err(FolderError::ForgedCrl(root.subject()))
            }
            _ => Ok(()),
        }
    }
}

fn check_root(root: &Certificate, site: &Site) -> Result<(), FolderError> {
    let (theirs, ours) = (root.urn(), site.root().urn());
    if !theirs.is("authority") || !rules::may_issue(root, 0, true) {
        return Err(FolderError::NotARoot(root.subject()));
    }
    if theirs.namespace_holds(ours) || ours.namespace_holds(theirs) {
        return Err(FolderError::Overlap {
            root: root.subject(),
            site: ours.authority().to_owned(),
        });
    }
    rules::weakness(root, true)?;
    Ok(())
}

fn io_error(path: &Path) -> impl Fn(io::Error) -> FolderError {
    move |source| FolderError::Io {
        path: path.to_owned(),
        source,
    }
}
