//! TLS to an engine, whose certificate is self-signed and names none of its addresses.
//!
//! So that one certificate is pinned. All members of a cluster show the same.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio_rustls::TlsConnector;

use crate::error::{Context, Result};

/// PEM files.
#[derive(Clone, Debug)]
pub struct Certificates {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub server_certificate: PathBuf,
}

impl Certificates {
    pub fn connector(&self, provider: Arc<CryptoProvider>) -> Result<TlsConnector> {
        let own = read::<CertificateDer>("lxd.certificate", &self.certificate)?;
        let key = read::<PrivateKeyDer>("lxd.key", &self.key)?;
        let pinned = Pinned {
            certificate: read("lxd.server_certificate", &self.server_certificate)?,
            provider: Arc::clone(&provider),
        };
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|config| {
                config
                    .dangerous()
                    .with_custom_certificate_verifier(Arc::new(pinned))
                    .with_client_auth_cert(vec![own], key)
            });
        let config = config.map_err(io::Error::other);
        Ok(Arc::new(config.doing("use lxd.certificate with lxd.key")?).into())
    }
}

fn read<T: PemObject>(setting: &str, path: &Path) -> Result<T> {
    let read = T::from_pem_file(path).map_err(io::Error::other);
    read.doing(format_args!("read {setting}, {}, as PEM", path.display()))
}

#[derive(Debug)]
struct Pinned {
    certificate: CertificateDer<'static>,
    provider: Arc<CryptoProvider>,
}

type Verdict<T> = std::result::Result<T, Error>;

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        if *shown == self.certificate {
            return Ok(ServerCertVerified::assertion());
        }
        Err(Error::General(
            "its certificate is not the one in lxd.server_certificate".to_owned(),
        ))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls12_signature(message, shown, signed, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        let algorithms = &self.provider.signature_verification_algorithms;
        crypto::verify_tls13_signature(message, shown, signed, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        let algorithms = &self.provider.signature_verification_algorithms;
        algorithms.supported_schemes()
    }
}
