//! One HTTP connection to a Tessera, whatever carries it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::body::{Body, to_bytes};
use bytes::Bytes;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, Response, StatusCode, Uri, header};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tessera_api::{Apis, Origin, wire};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REPLY: usize = 256 << 20;

pub struct Http(Transport);

enum Transport {
    Connection {
        sender: SendRequest<Body>,
        host: String,
    },
    InProcess(Apis),
}

impl Http {
    pub(super) fn in_process(apis: Apis) -> Self {
        Self(Transport::InProcess(apis))
    }

    pub(super) async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        host: String,
    ) -> Result<Self> {
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection.with_upgrades());
        Ok(Self(Transport::Connection { sender, host }))
    }

    /// Connects to `url` with the certificates of a user's folder.
    pub(super) async fn tls(url: &str, folder: &Path) -> Result<Self> {
        let uri: Uri = url
            .parse()
            .with_context(|| format!("{url:?} is not a URL"))?;
        let authority = uri
            .authority()
            .with_context(|| format!("{url:?} names no host"))?;
        let host = authority.host().trim_matches(['[', ']']);
        let config = tls_config(folder)
            .with_context(|| format!("cannot use the certificates in {}", folder.display()))?;
        let connect = async {
            let stream = TcpStream::connect((host, authority.port_u16().unwrap_or(443))).await?;
            stream.set_nodelay(true)?;
            let name = ServerName::try_from(host.to_owned())?;
            anyhow::Ok(
                TlsConnector::from(Arc::new(config))
                    .connect(name, stream)
                    .await?,
            )
        };
        let stream = timeout(CONNECT_TIMEOUT, connect)
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()));
        Self::over(
            stream.with_context(|| format!("cannot reach {url}"))?,
            authority.to_string(),
        )
        .await
    }

    /// Gets `/tessera/v1/<path>`, where `path` is given as its segments.
    pub async fn get<T: DeserializeOwned>(&mut self, path: &[&str]) -> Result<T> {
        self.json(Method::GET, &encode(path), Vec::new()).await
    }

    /// Gets `/tessera/v1/<route>` with those of the parameters that have a value.
    pub async fn query<T: DeserializeOwned>(
        &mut self,
        route: &str,
        parameters: &[(&str, Option<String>)],
    ) -> Result<T> {
        let pairs = parameters.iter().filter_map(|(name, value)| {
            let value = utf8_percent_encode(value.as_ref()?, NON_ALPHANUMERIC);
            Some(format!("{name}={value}"))
        });
        let path = format!("/{route}?{}", Vec::from_iter(pairs).join("&"));
        self.json(Method::GET, &path, Vec::new()).await
    }

    pub async fn delete<T: DeserializeOwned>(&mut self, path: &[&str]) -> Result<T> {
        self.json(Method::DELETE, &encode(path), Vec::new()).await
    }

    pub async fn post<T: DeserializeOwned>(
        &mut self,
        path: &[&str],
        body: &impl Serialize,
    ) -> Result<T> {
        self.json(Method::POST, &encode(path), serde_json::to_vec(body)?)
            .await
    }

    /// Like [`Self::get`], for a reply that is read as it comes.
    pub async fn download(&mut self, path: &[&str]) -> Result<Body> {
        self.granted(Method::GET, &encode(path), Vec::new()).await
    }

    pub async fn can_write_store(&mut self) -> Result<bool> {
        let ping = self.send(Method::GET, "/ping", "application/json", Vec::new());
        let reply: serde_json::Value = serde_json::from_slice(&ping.await?.1)?;
        Ok(reply["healthy"] == true)
    }

    pub(super) async fn send(
        &mut self,
        method: Method,
        path: &str,
        kind: &str,
        body: Vec<u8>,
    ) -> Result<(StatusCode, Bytes)> {
        let response = self.exchange(method, path, kind, body).await?;
        Ok((
            response.status(),
            to_bytes(response.into_body(), MAX_REPLY).await?,
        ))
    }

    async fn exchange(
        &mut self,
        method: Method,
        path: &str,
        kind: &str,
        body: Vec<u8>,
    ) -> Result<Response<Body>> {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::CONTENT_TYPE, kind);
        let response = match &mut self.0 {
            Transport::Connection { sender, host } => {
                let request = request.header(header::HOST, &*host).body(body.into())?;
                let sent = async {
                    sender.ready().await?;
                    sender.send_request(request).await
                };
                sent.await
                    .context("the connection to the server was lost")?
                    .map(Body::new)
            }
            Transport::InProcess(apis) => {
                let (head, ()) = request.extension(Origin::Operator).body(())?.into_parts();
                apis.answer(head, Body::from(body)).await
            }
        };
        Ok(response)
    }

    async fn json<T: DeserializeOwned>(
        &mut self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let reply = to_bytes(self.granted(method, path, body).await?, MAX_REPLY).await?;
        serde_json::from_slice(&reply)
            .context("the server's reply is not understood: is it the same version of Tessera?")
    }

    /// The body of a reply from the JSON API, unless it is a refusal.
    async fn granted(&mut self, method: Method, path: &str, body: Vec<u8>) -> Result<Body> {
        let response = self
            .exchange(
                method,
                &format!("/tessera/v1{path}"),
                "application/json",
                body,
            )
            .await?;
        let status = response.status();
        if !status.is_success() {
            let reply = to_bytes(response.into_body(), MAX_REPLY).await?;
            let problem =
                serde_json::from_slice(&reply).map(|problem: wire::Problem| problem.error);
            bail!(
                problem
                    .unwrap_or_else(|_| format!("{status}: {}", String::from_utf8_lossy(&reply)))
            );
        }
        Ok(response.into_body())
    }
}

fn encode(path: &[&str]) -> String {
    path.iter()
        .map(|segment| format!("/{}", utf8_percent_encode(segment, NON_ALPHANUMERIC)))
        .collect()
}

fn tls_config(folder: &Path) -> Result<ClientConfig> {
    let certificates = |name: &str| -> Result<Vec<CertificateDer<'static>>> {
        CertificateDer::pem_file_iter(folder.join(name))
            .and_then(Iterator::collect)
            .context(name.to_owned())
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates("ca.pem")?);
    let key = PrivateKeyDer::from_pem_file(folder.join("key.pem")).context("key.pem")?;
    Ok(
        ClientConfig::builder_with_provider(crate::server::crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(certificates("cert.pem")?, key)?,
    )
}
