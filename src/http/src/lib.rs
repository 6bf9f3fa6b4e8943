//! The one HTTP/1 client, over a Unix socket, TCP or TLS.
//!
//! It never repeats a request that may have reached a server. Each caller decides which
//! certificates to trust, and handles its own authentication, redirects and error messages.

mod blocking;
mod connection;
mod pool;
#[cfg(test)]
mod tests;
mod tls;

pub use axum::body::{Body, to_bytes};
pub use rustls::pki_types::pem::PemObject;
pub use rustls::pki_types::{CertificateDer, PrivateKeyDer};

pub use self::blocking::{block_on, blocking_reader};
pub use self::connection::{Address, Connection, Stream, Upgraded, upgrade};
pub use self::pool::{Pool, SendError};
pub use self::tls::{Tls, Trust, crypto_provider};
