//! The TLS listener's configuration.
//!
//! The handshake only proves that the client holds its certificate's key, and OpenSSL checks
//! that, because rustls refuses the older certificates that federations still use. The chain is
//! verified for each request instead: a refusal can then say why, and a revocation reaches
//! connections that are already open.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};
use tessera_aggregate::Privileged;
use tessera_http::crypto_provider;
use tessera_trust::{HANDSHAKE_SCHEMES, TlsIdentity, verify_handshake};
use tokio_rustls::TlsAcceptor;

use super::error::ServerError;

/// An acceptor with the site's own certificate, which is reissued first if it will expire soon.
pub(super) fn site_acceptor(aggregate: &Privileged) -> Result<TlsAcceptor, ServerError> {
    let hostname = &aggregate.site.address().hostname;
    Ok(acceptor(
        aggregate
            .keys()
            .tls_identity(hostname, aggregate.site.now())?,
    )?)
}

fn acceptor(identity: TlsIdentity) -> Result<TlsAcceptor, Error> {
    let key = PrivatePkcs8KeyDer::from(identity.key_pkcs8_der);
    let mut config = ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(Arc::new(KeyPossessionVerifier))
        .with_single_cert(vec![identity.certificate_der.into()], key.into())?;
    config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    Ok(TlsAcceptor::from(Arc::new(config)))
}

/// Accepts any client that holds the key of the certificate it shows, or that shows none.
#[derive(Debug)]
struct KeyPossessionVerifier;

type SignatureCheck = Result<HandshakeSignatureValid, Error>;

impl ClientCertVerifier for KeyPossessionVerifier {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> SignatureCheck {
        verify(message, leaf, signed, false)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> SignatureCheck {
        verify(message, leaf, signed, true)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        HANDSHAKE_SCHEMES.map(SignatureScheme::from).to_vec()
    }
}

fn verify(
    message: &[u8],
    leaf: &[u8],
    signed: &DigitallySignedStruct,
    tls13: bool,
) -> SignatureCheck {
    verify_handshake(
        leaf,
        signed.scheme.into(),
        tls13,
        message,
        signed.signature(),
    )
    .map(|()| HandshakeSignatureValid::assertion())
    .map_err(|_| CertificateError::BadSignature.into())
}
