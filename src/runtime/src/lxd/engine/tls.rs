//! TLS to an engine. Its certificate is self-signed and names none of its addresses, so it is
//! pinned. All members of a cluster present the same one.

use std::io;
use std::path::{Path, PathBuf};

use tessera_http::{PemObject, Tls, Trust};

use crate::error::{Context, Result};

/// The paths of PEM files.
#[derive(Clone, Debug)]
pub struct Certificates {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub server_certificate: PathBuf,
}

impl Certificates {
    pub fn tls(&self) -> Result<Tls> {
        let own = read("lxd.certificate", &self.certificate)?;
        let key = read("lxd.key", &self.key)?;
        let trust = Trust::Pinned(
            read("lxd.server_certificate", &self.server_certificate)?,
            "its certificate is not the one in lxd.server_certificate",
        );
        let tls = Tls::new(trust, Some((vec![own], key))).map_err(io::Error::other);
        tls.doing("use lxd.certificate with lxd.key")
    }
}

fn read<T: PemObject>(setting: &str, path: &Path) -> Result<T> {
    let read = T::from_pem_file(path).map_err(io::Error::other);
    read.doing(format_args!("read {setting}, {}, as PEM", path.display()))
}
