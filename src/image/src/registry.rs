//! Pulling from a registry, by the OCI distribution protocol.
//!
//! Plain HTTP is allowed only on loopback. A password or token is never sent to another origin
//! that a redirect names, and that origin's challenges are not answered, since a challenge says
//! where the password is to be sent.

use std::io::{self, Read};
use std::net::IpAddr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::Utc;
use hyper::header::{self, HeaderName};
use hyper::{Request, Response, StatusCode, Uri};
use indicatif::ProgressBar;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tessera_http::{Address, Body, CertificateDer, PemObject, Tls, Trust, blocking_reader};

use super::error::{Context, ImportError, Refusal, Result};
use super::oci::{self, Blobs, Digest, Document};
use super::reference::Reference;
use super::retry;

const ACCEPTED_TYPES: &str = "application/vnd.oci.image.index.v1+json, \
    application/vnd.oci.image.manifest.v1+json, \
    application/vnd.docker.distribution.manifest.list.v2+json, \
    application/vnd.docker.distribution.manifest.v2+json, */*;q=0.1";
/// Where Debian and Alpine, Fedora, and SUSE keep the roots that the system trusts.
const CA_BUNDLES: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];
const USER_AGENT: &str = concat!("tessera/", env!("CARGO_PKG_VERSION"));
const MAX_REDIRECTS: usize = 5;
/// How much of an error's body is read, and how many characters of its message are shown.
const MAX_ERROR_BYTES: u64 = 16 << 10;
const MAX_MESSAGE_CHARS: usize = 300;
/// The longest wait for the head of a response, or for the next part of its body.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Registry<'a> {
    reference: &'a Reference,
    is_local: bool,
    /// The `Authorization` header for the user's name and password.
    login: Option<String>,
    authorization: Option<String>,
    progress: &'a ProgressBar,
}

/// The response at the end of a request's redirects.
struct Reply {
    response: Response<Body>,
    origin: String,
    /// Whether `origin` differs from the one that was asked first.
    is_foreign: bool,
}

#[derive(serde::Deserialize)]
struct TokenResponse {
    token: Option<String>,
    access_token: Option<String>,
}

impl<'a> Registry<'a> {
    /// `login` is `USER:PASSWORD`.
    pub fn new(reference: &'a Reference, login: Option<&str>, progress: &'a ProgressBar) -> Self {
        let uri = format!("http://{}", reference.host).parse();
        Self {
            reference,
            is_local: uri.is_ok_and(|uri| is_loopback(&uri)),
            login: login.map(|login| format!("Basic {}", BASE64_STANDARD.encode(login))),
            authorization: None,
            progress,
        }
    }

    /// Fetches the index or manifest that the reference names.
    pub fn root_manifest(&mut self) -> Result<Document> {
        let Reference { tag, digest, .. } = self.reference;
        let name = digest.as_ref().map_or(tag.clone(), Digest::to_string);
        let stream = match self.fetch(&format!("manifests/{name}")) {
            // Every later request names what the registry itself has listed.
            Err(ImportError::Registry(refusal)) if matches!(refusal.status.as_u16(), 400 | 404) => {
                Err(ImportError::NoSuchImage(refusal))
            }
            fetched => fetched,
        }?;
        oci::parse(stream, "the manifest", digest.as_ref())
    }

    fn fetch(&mut self, path: &str) -> Result<Box<dyn Read>> {
        let (host, repository) = (&self.reference.host, &self.reference.repository);
        let scheme = if self.is_local { "http" } else { "https" };
        let url = format!("{scheme}://{host}/v2/{repository}/{path}");
        let mut reply = self.get_with_retries(&url, self.authorization.as_deref())?;
        // The registry challenges the first request, and challenges again whenever a token expires.
        if reply.response.status() == StatusCode::UNAUTHORIZED && !reply.is_foreign {
            let challenge = header(&reply.response, header::WWW_AUTHENTICATE);
            self.authorization = self.authenticate(&challenge)?;
            reply = self.get_with_retries(&url, self.authorization.as_deref())?;
        }
        reply.body(&format!("{repository}/{path}"))
    }

    /// Returns the `Authorization` header that answers a `WWW-Authenticate` challenge.
    fn authenticate(&self, challenge: &str) -> Result<Option<String>> {
        let is_bearer = challenge.to_ascii_lowercase().starts_with("bearer ");
        let Some(realm) = parameter(challenge, "realm").filter(|_| is_bearer) else {
            return Ok(self.login.clone());
        };
        let scope = format!("repository:{}:pull", self.reference.repository);
        let encode = |value| utf8_percent_encode(value, NON_ALPHANUMERIC);
        let service = encode(parameter(challenge, "service").unwrap_or_default());
        let separator = if realm.contains('?') { '&' } else { '?' };
        let scope = encode(&scope);
        let url = format!("{realm}{separator}service={service}&scope={scope}");
        let reply = self.get_with_retries(&url, self.login.as_deref())?;
        let tokens: TokenResponse = oci::parse(reply.body("a token")?, "the token", None)?;
        let token = tokens.token.or(tokens.access_token);
        Ok(token.map(|token| format!("Bearer {token}")))
    }

    /// Each retry starts from `url`, because a redirect's target may be valid only briefly.
    fn get_with_retries(&self, url: &str, authorization: Option<&str>) -> Result<Reply> {
        let mut retries = 0;
        loop {
            let reply = self.follow_redirects(url, authorization)?;
            let status = reply.response.status();
            let delay = retry::delay(retries, reply.retry_after());
            let Some(delay) = delay.filter(|_| retry::is_transient(status)) else {
                return Ok(reply);
            };
            let (origin, seconds) = (reply.origin, delay.as_secs());
            let note = format!("{origin} answers {status}. Trying again in {seconds} s.");
            self.progress.println(note);
            std::thread::sleep(delay);
            retries += 1;
        }
    }

    fn follow_redirects(&self, url: &str, authorization: Option<&str>) -> Result<Reply> {
        let first = self.check_url(url)?;
        let mut uri = first.clone();
        for _ in 0..=MAX_REDIRECTS {
            let is_foreign = origin(&uri) != origin(&first);
            let response = get(&uri, authorization.filter(|_| !is_foreign))
                .doing(format_args!("reach {}", origin(&uri)))?;
            if !response.status().is_redirection() {
                return Ok(Reply {
                    response,
                    origin: origin(&uri),
                    is_foreign,
                });
            }
            uri = match header(&response, header::LOCATION) {
                path if path.starts_with('/') => self.check_url(&(origin(&uri) + &path))?,
                url => self.check_url(&url)?,
            };
        }
        Err(io::Error::other("it redirects without end")).doing("follow the registry")
    }

    fn check_url(&self, url: &str) -> Result<Uri> {
        let is_safe = |uri: &Uri| match uri.scheme_str() {
            Some("http") => self.is_local && is_loopback(uri),
            scheme => scheme == Some("https"),
        };
        let uri = url.parse().ok().filter(is_safe);
        // The error leaves out the query, which may hold a signature.
        uri.ok_or_else(|| ImportError::Insecure(url.split('?').take(1).collect()))
    }
}

impl Blobs for Registry<'_> {
    fn blob(&mut self, digest: &Digest) -> Result<Box<dyn Read>> {
        self.fetch(&format!("blobs/{digest}"))
    }

    fn manifest(&mut self, digest: &Digest) -> Result<Box<dyn Read>> {
        self.fetch(&format!("manifests/{digest}"))
    }
}

impl Reply {
    /// The body of a successful response. `what` names what was requested, for the error.
    fn body(self, what: &str) -> Result<Box<dyn Read>> {
        let (status, retry_after) = (self.response.status(), self.retry_after());
        let body = blocking_reader(self.response.into_body(), TIMEOUT);
        let error = match status.as_u16() {
            200 => return Ok(Box::new(body)),
            429 => ImportError::RateLimited,
            _ if retry::is_transient(status) => ImportError::Unavailable,
            401 | 403 if self.is_foreign => ImportError::RedirectRefused,
            401 | 403 => ImportError::Unauthorised,
            _ => ImportError::Registry,
        };
        Err(error(Box::new(Refusal {
            origin: self.origin,
            status,
            what: what.to_owned(),
            message: error_message(body),
            retry_after,
        })))
    }

    fn retry_after(&self) -> Option<Duration> {
        retry::parse_retry_after(&header(&self.response, header::RETRY_AFTER), Utc::now())
    }
}

/// The first message in an error's body, if that has the protocol's form.
fn error_message(body: impl Read) -> Option<String> {
    let body: serde_json::Value = serde_json::from_reader(body.take(MAX_ERROR_BYTES)).ok()?;
    let message = body.pointer("/errors/0/message")?.as_str()?;
    Some(message.chars().take(MAX_MESSAGE_CHARS).collect())
}

fn get(uri: &Uri, authorization: Option<&str>) -> io::Result<Response<Body>> {
    let mut request = Request::get(uri.path_and_query().map_or("/", |path| path.as_str()))
        .header(
            header::HOST,
            uri.authority().map_or("", |host| host.as_str()),
        )
        .header(header::USER_AGENT, USER_AGENT)
        .header(header::ACCEPT, ACCEPTED_TYPES);
    if let Some(authorization) = authorization {
        request = request.header(header::AUTHORIZATION, authorization);
    }
    let request = request.body(Body::empty()).map_err(io::Error::other)?;
    let tls = (uri.scheme_str() != Some("http")).then(tls).transpose()?;
    tessera_http::block_on(TIMEOUT, async {
        let mut connection = Address::of(uri, tls).connect().await?;
        connection.send(request).await.map_err(io::Error::other)
    })?
}

fn tls() -> io::Result<Tls> {
    let named = std::env::var("SSL_CERT_FILE").ok();
    let mut files = named.as_deref().into_iter().chain(CA_BUNDLES);
    let found = files.find_map(|file| CertificateDer::pem_file_iter(file).ok());
    let none =
        || io::Error::other("no root is trusted: install ca-certificates, or set SSL_CERT_FILE");
    let roots = found.ok_or_else(none)?.flatten().collect();
    Tls::new(Trust::Roots(roots), None).map_err(io::Error::other)
}

fn header(response: &Response<Body>, name: HeaderName) -> String {
    let value = response.headers().get(name);
    let text = value.and_then(|value| value.to_str().ok());
    text.unwrap_or_default().to_owned()
}

/// The value of `name="value"` in a challenge.
fn parameter<'a>(challenge: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = challenge.split_once(&format!("{name}=\""))?;
    rest.split('"').next()
}

/// The scheme, host and port, in the one spelling that can be compared (RFC 6454).
fn origin(uri: &Uri) -> String {
    let scheme = uri.scheme_str().unwrap_or_default();
    let host = uri.host().unwrap_or_default().to_ascii_lowercase();
    match (scheme, uri.port_u16()) {
        (_, None) | ("http", Some(80)) | ("https", Some(443)) => format!("{scheme}://{host}"),
        (_, Some(port)) => format!("{scheme}://{host}:{port}"),
    }
}

fn is_loopback(uri: &Uri) -> bool {
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_leads_only_from_loopback_to_loopback() {
        let permits = |from, to| {
            let reference = Reference::parse(from).unwrap();
            let progress = ProgressBar::hidden();
            Registry::new(&reference, None, &progress)
                .check_url(to)
                .is_ok()
        };
        assert!(permits("localhost:5000/a", "http://127.0.0.1:5001/token"));
        assert!(permits("r.example/a", "https://blobs.example/b"));
        assert!(!permits("localhost:5000/a", "http://r.example/token"));
        assert!(!permits("r.example/a", "http://127.0.0.1/token"));
        assert!(!permits("r.example/a", "file:///etc/passwd"));
    }

    #[test]
    fn an_origin_has_one_spelling() {
        let of = |url: &str| origin(&url.parse().unwrap());
        assert_eq!(of("https://R.example:443/a"), "https://r.example");
        assert_eq!(of("https://r.example:80/a"), "https://r.example:80");
        assert_eq!(of("https://r.example:x@b.example/"), "https://b.example");
        assert_eq!(of("http://[::1]:5000/a"), "http://[::1]:5000");
    }
}
