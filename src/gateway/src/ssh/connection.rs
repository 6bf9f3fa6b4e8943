//! What every SSH connection has in common: its algorithms and its deadlines.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use russh::keys::Algorithm;
use russh::server::{Config, Handler, start_stream};
use russh::{MethodKind, MethodSet, Preferred, SshId};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::sleep;

use super::admission::Visitor;
use super::inbox::WINDOW;
use super::keys::HostKey;

/// Long enough for a person to accept a host key and type a passphrase.
const LOGIN_TIME: Duration = Duration::from_secs(120);

/// Keys that one connection may try. Agents often hold many.
pub const MAX_ATTEMPTS: usize = 32;

/// RSA with SHA-1.
pub const WEAK: Algorithm = Algorithm::Rsa { hash: None };

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

pub fn methods() -> MethodSet {
    MethodSet::from(&[MethodKind::PublicKey][..])
}

pub fn config(host_key: HostKey) -> Config {
    let mut preferred = Preferred::default();
    preferred
        .key
        .to_mut()
        .retain(|algorithm| *algorithm != WEAK);
    Config {
        server_id: SshId::Standard("SSH-2.0-Tessera".into()),
        methods: methods(),
        // A key cannot be guessed, so a pause would only slow a user whose first key is wrong.
        auth_rejection_time: Duration::ZERO,
        // russh counts a client's opening question, which methods there are, as an attempt.
        max_auth_attempts: MAX_ATTEMPTS + 1,
        keys: vec![host_key.into_private()],
        preferred,
        window_size: WINDOW,
        keepalive_interval: Some(Duration::from_secs(60)),
        keepalive_max: 10,
        inactivity_timeout: Some(Duration::from_secs(660)),
        ..Config::default()
    }
}

/// Runs a connection to its end, or until its visitor has lost its place or taken too long.
pub async fn run<H>(config: Arc<Config>, stream: impl Stream, handler: H, visitor: Visitor)
where
    H: Handler<Error = russh::Error> + Send + 'static,
{
    let (from, cores) = (visitor.from, visitor.admission.cores.clone());
    let (reader, writer) = tokio::io::split(stream);
    let stream = tokio::io::join(visitor.ration(reader), writer);
    let mut serving = Box::pin(async { start_stream(config, stream, handler).await?.1.await });
    let serving = cores.share(from.ip().into(), serving.as_mut());
    let deadline = async move {
        let has_logged_in = tokio::select! {
            biased;
            () = visitor.known.cancelled() => true,
            () = visitor.place.lost() => false,
            () = sleep(LOGIN_TIME) => false,
        };
        if has_logged_in {
            visitor.carrier.iter().for_each(|carrier| carrier.cancel());
            drop(visitor);
            pending().await
        }
    };
    tokio::select! {
        result = serving => tracing::debug!(%from, ?result, "an SSH connection ended"),
        () = deadline => tracing::debug!(%from, "an SSH connection did not log in on time"),
    }
}
