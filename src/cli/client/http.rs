//! A client of Tessera's JSON API, over a connection or in process.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use hyper::{Method, Request, Response, Uri, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tessera_api::{Apis, Origin, wire};
use tessera_http::{
    Address, Body, CertificateDer, Connection, PemObject, PrivateKeyDer, Tls, Trust,
};
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const JSON: &str = "application/json";
const MAX_REPLY: usize = 256 << 20;

pub enum Http {
    /// A connection, and the value of the `Host` header.
    Remote(Connection, String),
    InProcess(Apis, Origin),
}

impl Http {
    /// Connects to `url` with the certificates of a user's folder.
    pub(super) async fn tls(url: &str, folder: &Path) -> Result<Self> {
        Self::connect(url, tls_config(folder)?).await
    }

    /// Like [`Self::tls`], for an address of this machine. Every site's certificate has the name
    /// `localhost`, and none need have the address.
    pub(super) async fn local_tls(url: &str, folder: &Path) -> Result<Self> {
        Self::connect(url, tls_config(folder)?.expecting("localhost")).await
    }

    async fn connect(url: &str, tls: Tls) -> Result<Self> {
        let uri = Uri::try_from(url).with_context(|| format!("{url:?} is not a URL"))?;
        let host = uri.authority().map(ToString::to_string);
        let host = host.with_context(|| format!("{url:?} names no host"))?;
        let address = Address::of(&uri, Some(tls));
        let connect = async { anyhow::Ok(timeout(CONNECT_TIMEOUT, address.connect()).await??) };
        let connection = (connect.await).with_context(|| format!("cannot reach {url}"))?;
        Ok(Self::Remote(connection, host))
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
        let body = serde_json::to_vec(body)?;
        self.json(Method::POST, &encode(path), body).await
    }

    /// Like [`Self::get`], but returns the body as a stream.
    pub async fn download(&mut self, path: &[&str]) -> Result<Body> {
        let response = self.call(Method::GET, &encode(path), Vec::new()).await?;
        Ok(response.into_body())
    }

    pub async fn can_write_store(&mut self) -> Result<bool> {
        let ping = self.send(Method::GET, "/ping", JSON, Vec::new());
        let reply: serde_json::Value = serde_json::from_slice(&read(ping.await?).await?)?;
        Ok(reply["healthy"] == true)
    }

    pub(super) async fn send(
        &mut self,
        method: Method,
        path: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> Result<Response<Body>> {
        let request = Request::builder().method(method).uri(path);
        let request = request.header(header::CONTENT_TYPE, content_type);
        match self {
            Self::Remote(connection, host) => {
                let request = request.header(header::HOST, &*host).body(body.into())?;
                let response = connection.send(request).await;
                response.context("the connection to the server was lost")
            }
            Self::InProcess(apis, origin) => {
                let (head, ()) = request.extension(origin.clone()).body(())?.into_parts();
                Ok(apis.handle(head, Body::from(body)).await)
            }
        }
    }

    async fn json<T: DeserializeOwned>(
        &mut self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T> {
        let reply = read(self.call(method, path, body).await?).await?;
        serde_json::from_slice(&reply)
            .context("the server's reply is not understood: is it the same version of Tessera?")
    }

    /// Calls the JSON API. A refusal becomes an error.
    async fn call(&mut self, method: Method, path: &str, body: Vec<u8>) -> Result<Response<Body>> {
        let path = format!("/tessera/v1{path}");
        let response = self.send(method, &path, JSON, body).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let reply = read(response).await?;
        match serde_json::from_slice::<wire::Problem>(&reply) {
            Ok(problem) => Err(problem.into()),
            Err(_) => bail!("{status}: {}", String::from_utf8_lossy(&reply)),
        }
    }
}

pub(super) async fn read(response: Response<Body>) -> Result<Bytes> {
    Ok(tessera_http::to_bytes(response.into_body(), MAX_REPLY).await?)
}

fn encode(path: &[&str]) -> String {
    let encode = |segment| format!("/{}", utf8_percent_encode(segment, NON_ALPHANUMERIC));
    path.iter().copied().map(encode).collect()
}

fn tls_config(folder: &Path) -> Result<Tls> {
    let failure = || format!("cannot use the certificates in {}", folder.display());
    read_certificates(folder).with_context(failure)
}

fn read_certificates(folder: &Path) -> Result<Tls> {
    let certificates = |name: &'static str| {
        let blocks = CertificateDer::pem_file_iter(folder.join(name));
        blocks.and_then(Iterator::collect).context(name)
    };
    let trust = Trust::Roots(certificates("ca.pem")?);
    let key = PrivateKeyDer::from_pem_file(folder.join("key.pem")).context("key.pem")?;
    Ok(Tls::new(trust, Some((certificates("cert.pem")?, key)))?)
}
