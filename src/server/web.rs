//! The optional second listener, for browsers and JSON clients.
//!
//! It asks for no client certificate, which would make a browser prompt for one, and it shows a
//! certificate of the operator's choosing, which clients may trust without the site's `ca.pem`.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tessera_http::crypto_provider;
use tessera_support::config::{self, DataFolder};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use super::error::ServerError;
use super::tcp;

pub(super) struct WebListener {
    pub(super) listener: TcpListener,
    /// `None` is plain HTTP, which the settings allow on loopback only.
    pub(super) tls: Option<TlsAcceptor>,
}

impl WebListener {
    pub(super) fn bind(
        data: &DataFolder,
        settings: &config::Web,
    ) -> Result<Option<Self>, ServerError> {
        let Some(address) = settings.listen else {
            return Ok(None);
        };
        let tls = tls(data, settings)?;
        let listener =
            tcp::bind(address).map_err(|source| ServerError::WebListen { address, source })?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        tracing::info!("browsers and JSON clients are also served at {scheme}://{address}");
        Ok(Some(Self { listener, tls }))
    }
}

/// Reads the certificate that the settings name, if they name one.
pub(super) fn tls(
    data: &DataFolder,
    settings: &config::Web,
) -> Result<Option<TlsAcceptor>, ServerError> {
    let files = settings.certificate.as_ref().zip(settings.key.as_ref());
    let tls = files.map(|(chain, key)| acceptor(&data.path().join(chain), &data.path().join(key)));
    tls.transpose()
}

fn acceptor(chain: &Path, key: &Path) -> Result<TlsAcceptor, ServerError> {
    let unreadable = |path: &Path| {
        let path = path.to_owned();
        move |source: pem::Error| ServerError::WebFile { path, source }
    };
    let certificates = CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
    let certificates = certificates.map_err(unreadable(chain))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(unreadable(key))?;
    let mut config = ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates, key)
        .map_err(ServerError::WebCertificate)?;
    config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}
