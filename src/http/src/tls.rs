//! The client's side of TLS, and the crypto provider that all of Tessera uses.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::{Connect, TlsConnector};

/// Which server certificates a client accepts.
pub enum Trust {
    /// Any that one of these roots has issued for the host. Unparsable roots are ignored.
    Roots(Vec<CertificateDer<'static>>),
    /// Only this one, whatever names it has. The string is the error message for any other.
    Pinned(CertificateDer<'static>, &'static str),
}

#[derive(Clone)]
pub struct Tls {
    config: Arc<ClientConfig>,
    is_pinned: bool,
    /// The name that the certificate must have, if it is not the host's in the address.
    server_name: Option<&'static str>,
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds quickly and with no CMake"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

impl Tls {
    /// `identity` is the client's own certificate chain and key, if it presents one.
    pub fn new(
        trust: Trust,
        identity: Option<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)>,
    ) -> Result<Self, Error> {
        let is_pinned = matches!(trust, Trust::Pinned(..));
        let builder = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?;
        let builder = match trust {
            Trust::Roots(certificates) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates);
                builder.with_root_certificates(roots)
            }
            Trust::Pinned(certificate, mismatch) => {
                let pin = Arc::new(PinVerifier(certificate, mismatch));
                builder.dangerous().with_custom_certificate_verifier(pin)
            }
        };
        let config = Arc::new(match identity {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key)?,
            None => builder.with_no_client_auth(),
        });
        Ok(Self {
            config,
            is_pinned,
            server_name: None,
        })
    }

    /// Checks the server's certificate against this name, whatever address is connected to.
    pub fn expecting(mut self, server_name: &'static str) -> Self {
        self.server_name = Some(server_name);
        self
    }

    pub(crate) fn start(&self, address: &str, tcp: TcpStream) -> io::Result<Connect<TcpStream>> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let host = self.server_name.unwrap_or(host);
        let name = if self.is_pinned {
            // Given an IP address, rustls sends no server name, so the server shows its default.
            tcp.peer_addr()?.ip().into()
        } else {
            ServerName::try_from(host.trim_matches(['[', ']'])).map_err(io::Error::other)?
        };
        Ok(TlsConnector::from(Arc::clone(&self.config)).connect(name.to_owned(), tcp))
    }
}

#[derive(Debug)]
struct PinVerifier(CertificateDer<'static>, &'static str);

impl ServerCertVerifier for PinVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Self(pinned, mismatch) = self;
        let verified = (presented == pinned).then(ServerCertVerified::assertion);
        verified.ok_or_else(|| Error::General(mismatch.to_string()))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, presented, signature, &algorithms())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, presented, signature, &algorithms())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}

fn algorithms() -> WebPkiSupportedAlgorithms {
    crypto_provider().signature_verification_algorithms
}
