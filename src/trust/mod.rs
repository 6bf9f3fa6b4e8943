//! Certificates and credentials.
