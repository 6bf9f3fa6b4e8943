//! What every SSH connection has in common: its algorithms and its deadlines.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use russh::keys::Algorithm;
use russh::server::{Config, Handler, start_stream};
use russh::{MethodKind, MethodSet, Preferred, SshId, kex};
use tessera_node::Duplex;
use tokio::time::sleep;

use super::admission::PreAuth;
use super::input_queue::WINDOW;
use super::keys::HostKey;

/// Long enough for a person to accept a host key and type a passphrase.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(120);

/// Keys that one connection may try. Agents often hold many.
pub const MAX_ATTEMPTS: usize = 32;

/// This signature algorithm is weak, and is refused.
pub const RSA_SHA1: Algorithm = Algorithm::Rsa { hash: None };

/// The key exchanges, and the extensions that are announced with them. The larger Diffie-Hellman
/// groups are left out, as each would let a client that has not logged in take much more CPU time.
const KEY_EXCHANGES: &[kex::Name] = &[
    kex::MLKEM768X25519_SHA256,
    kex::CURVE25519,
    kex::CURVE25519_PRE_RFC_8731,
    kex::ECDH_SHA2_NISTP256,
    kex::ECDH_SHA2_NISTP384,
    kex::ECDH_SHA2_NISTP521,
    kex::DH_G14_SHA256,
    kex::EXTENSION_SUPPORT_AS_CLIENT,
    kex::EXTENSION_SUPPORT_AS_SERVER,
    kex::EXTENSION_OPENSSH_STRICT_KEX_AS_CLIENT,
    kex::EXTENSION_OPENSSH_STRICT_KEX_AS_SERVER,
];

pub fn methods() -> MethodSet {
    MethodSet::from(&[MethodKind::PublicKey][..])
}

pub fn config(host_key: HostKey) -> Config {
    let mut preferred = Preferred {
        kex: KEY_EXCHANGES.into(),
        ..Preferred::default()
    };
    preferred
        .key
        .to_mut()
        .retain(|algorithm| *algorithm != RSA_SHA1);
    Config {
        server_id: SshId::Standard("SSH-2.0-Tessera".into()),
        methods: methods(),
        // A key cannot be guessed, so a pause would only slow a user whose first key is wrong.
        auth_rejection_time: Duration::ZERO,
        // russh counts a client's initial request for the list of methods as an attempt.
        max_auth_attempts: MAX_ATTEMPTS + 1,
        keys: host_key.into_private(),
        preferred,
        window_size: WINDOW,
        keepalive_interval: Some(Duration::from_secs(60)),
        keepalive_max: 10,
        inactivity_timeout: Some(Duration::from_secs(660)),
        ..Config::default()
    }
}

/// Runs a connection until it ends. Before it has authenticated, it also ends if it is evicted or
/// [`LOGIN_TIMEOUT`] passes.
pub async fn run<H>(config: Arc<Config>, stream: impl Duplex, handler: H, pre_auth: PreAuth)
where
    H: Handler<Error = russh::Error> + Send + 'static,
{
    let (from, scheduler) = (pre_auth.from, pre_auth.admission.scheduler.clone());
    let (reader, writer) = tokio::io::split(stream);
    let stream = tokio::io::join(pre_auth.limit_input(reader), writer);
    let mut serving = Box::pin(async { start_stream(config, stream, handler).await?.1.await });
    let serving = scheduler.share(from.ip().into(), serving.as_mut());
    let deadline = async move {
        let has_logged_in = tokio::select! {
            biased;
            () = pre_auth.authenticated.cancelled() => true,
            () = pre_auth.slot.evicted() => false,
            () = sleep(LOGIN_TIMEOUT) => false,
        };
        if has_logged_in {
            pre_auth
                .jump_authenticated
                .iter()
                .for_each(|jump| jump.cancel());
            drop(pre_auth);
            pending().await
        }
    };
    tokio::select! {
        result = serving => tracing::debug!(%from, ?result, "an SSH connection ended"),
        () = deadline => tracing::debug!(%from, "an SSH connection did not log in on time"),
    }
}
