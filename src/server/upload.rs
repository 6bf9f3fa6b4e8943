//! Reading a request's body, within limits on its size, its time, and the memory of all bodies.
//!
//! Anyone may send a body, because it is read before its sender is authenticated. So a large body
//! holds a share of a common memory budget, counted as its bytes arrive, and the number of large
//! requests that are served at once for one source is limited.

use std::pin::pin;
use std::time::Duration;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body, Incoming};
use tessera_support::config;
use tessera_support::fairness::{ConcurrencyLimiter, FairPool, LimiterPermit, Share, Source};
use tokio::time::timeout;

/// A body up to this size is not counted, because a connection's own buffers are as large.
const SMALL_BODY_BYTES: usize = 64 << 10;
/// How many of the largest bodies may be in memory at once: one for each student of a class.
const MAX_LARGEST_BODIES: usize = 32;
/// A call gives up its concurrency permit after this time. By then it is waiting for something,
/// and need not hold up the next call.
const MAX_PERMIT_TIME: Duration = Duration::from_secs(1);

pub(super) struct Uploads {
    max_bytes: usize,
    timeout: Duration,
    memory: FairPool<Source>,
    limiter: ConcurrencyLimiter,
}

/// What a large request holds while it is served.
pub(super) struct UploadPermit(Option<(Share<Source>, LimiterPermit)>);

#[derive(Debug, thiserror::Error)]
pub(super) enum UploadError {
    #[error("the request is over {} MiB, this server's server.max_body_mib", .0 >> 20)]
    TooLarge(usize),
    #[error("the request's body took over {} seconds to arrive", .0.as_secs())]
    TooSlow(Duration),
    #[error("the request's body is broken: {0}")]
    Broken(#[from] hyper::Error),
    #[error("too many large requests are coming from your address at once: send this one again")]
    TooManyUploads,
}

impl Uploads {
    pub(super) fn new(settings: &config::Server) -> Self {
        let max_bytes = (settings.max_body_mib.get() as usize).saturating_mul(1 << 20);
        Self {
            max_bytes,
            timeout: Duration::from_secs(settings.body_seconds.get().into()),
            memory: FairPool::new(max_bytes.saturating_mul(MAX_LARGEST_BODIES)),
            limiter: ConcurrencyLimiter::default(),
        }
    }

    /// Returns when the whole body has arrived and the request may be served.
    pub(super) async fn read(
        &self,
        mut body: Incoming,
        from: Source,
    ) -> Result<(Bytes, UploadPermit), UploadError> {
        let read = timeout(self.timeout, self.collect(&mut body, from)).await;
        let (bytes, share) = match read.map_err(|_| UploadError::TooSlow(self.timeout))? {
            Ok(read) => read,
            Err(refusal) => {
                // A client that is cut off while sending never reads the refusal, so read a little
                // more of its body first.
                let mut rest = Limited::new(body, self.max_bytes.saturating_mul(4));
                let drain = async { while let Some(Ok(_)) = rest.frame().await {} };
                drop(timeout(Duration::from_secs(1), drain).await);
                return Err(refusal);
            }
        };
        let Some(share) = share else {
            return Ok((bytes.into(), UploadPermit(None)));
        };
        share.set_busy(true);
        let permit = unless_evicted(Some(&share), self.limiter.take(from)).await?;
        Ok((bytes.into(), UploadPermit(Some((share, permit)))))
    }

    async fn collect(
        &self,
        body: &mut Incoming,
        from: Source,
    ) -> Result<(Vec<u8>, Option<Share<Source>>), UploadError> {
        let (mut bytes, mut share) = (Vec::new(), None);
        loop {
            let announced = body.size_hint().lower().saturating_add(bytes.len() as u64);
            if announced > self.max_bytes as u64 {
                return Err(UploadError::TooLarge(self.max_bytes));
            }
            if bytes.len() > SMALL_BODY_BYTES {
                share = share.or_else(|| self.memory.admit(from));
                if !share.as_ref().is_some_and(|it| it.resize(bytes.len())) {
                    return Err(UploadError::TooManyUploads);
                }
            }
            let Some(frame) = unless_evicted(share.as_ref(), body.frame()).await? else {
                return Ok((bytes, share));
            };
            bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
    }
}

impl UploadPermit {
    pub(super) async fn hold_during<T>(self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        let Some((_memory, permit)) = self.0 else {
            return call.await;
        };
        if let Ok(reply) = timeout(MAX_PERMIT_TIME, &mut call).await {
            return reply;
        }
        drop(permit);
        call.await
    }
}

impl IntoResponse for UploadError {
    fn into_response(self) -> Response {
        let status = match self {
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooSlow(_) => StatusCode::REQUEST_TIMEOUT,
            Self::Broken(_) => StatusCode::BAD_REQUEST,
            Self::TooManyUploads => StatusCode::TOO_MANY_REQUESTS,
        };
        (status, [(header::CONNECTION, "close")], format!("{self}\n")).into_response()
    }
}

async fn unless_evicted<T>(
    share: Option<&Share<Source>>,
    wait: impl Future<Output = T>,
) -> Result<T, UploadError> {
    let Some(share) = share else {
        return Ok(wait.await);
    };
    tokio::select! {
        done = wait => Ok(done),
        () = share.evicted() => Err(UploadError::TooManyUploads),
    }
}
