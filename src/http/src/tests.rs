//! The client against small servers on loopback.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::time::Duration;

use hyper::{Request, Uri};
use openssl::asn1::Asn1Time;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::x509::X509;
use openssl::x509::extension::SubjectAlternativeName;
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_rustls::TlsAcceptor;

use super::*;

const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nhello";
/// A limit that no test reaches.
const LONG: Duration = Duration::from_secs(120);
const SHORT: Duration = Duration::from_millis(20);

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

fn post() -> Request<Body> {
    Request::post("/").body(Body::empty()).unwrap()
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

/// Reads one request, which has no body, and writes `response`.
async fn respond(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), response: &str) {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap());
    }
    stream.write_all(response.as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
}

/// A server that accepts one connection, gives these responses, and then keeps it open in silence.
async fn server(responses: &'static [&str]) -> Address {
    let (listener, address) = listen().await;
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        drop(listener);
        for response in responses {
            respond(&mut stream, response).await;
        }
        stream.read_to_end(&mut Vec::new()).await.ok();
    });
    Address::Http(address)
}

/// An address that refuses connections for as long as the socket reserves its port.
fn refusing() -> (TcpSocket, Address) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = Address::Http(socket.local_addr().unwrap().to_string());
    (socket, address)
}

async fn assert_served(pool: &Pool) {
    let body = pool.send(post(), LONG).await.unwrap().into_body();
    assert_eq!(to_bytes(body, 5).await.unwrap(), "hello");
    // The connection's task marks it as idle when it next runs.
    tokio::task::yield_now().await;
}

fn self_signed(name: &str) -> Identity {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    let key = PKey::from_ec_key(EcKey::generate(&curve).unwrap()).unwrap();
    let mut builder = X509::builder().unwrap();
    builder.set_version(2).unwrap();
    builder.set_pubkey(&key).unwrap();
    builder
        .set_not_before(&Asn1Time::from_unix(0).unwrap())
        .unwrap();
    builder
        .set_not_after(&Asn1Time::days_from_now(1).unwrap())
        .unwrap();
    let context = builder.x509v3_context(None, None);
    let names = SubjectAlternativeName::new().dns(name).build(&context);
    builder.append_extension(names.unwrap()).unwrap();
    builder.sign(&key, MessageDigest::sha256()).unwrap();
    let key = PrivateKeyDer::Pkcs8(key.private_key_to_pkcs8().unwrap().into());
    (vec![builder.build().to_der().unwrap().into()], key)
}

/// Makes a request of `localhost`, whose server demands a client certificate. Returns the server
/// name that the client sent.
async fn request_over_tls(trust: Trust, (chain, key): &Identity) -> io::Result<Option<String>> {
    let client = self_signed("client");
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(client.0.clone());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), crypto_provider());
    let config = ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_client_cert_verifier(verifier.build().unwrap())
        .with_single_cert(chain.clone(), key.clone_key());
    let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));
    let (listener, address) = listen().await;
    let server: JoinHandle<io::Result<_>> = tokio::spawn(async move {
        let mut stream = acceptor.accept(listener.accept().await?.0).await?;
        respond(&mut stream, OK).await;
        Ok(stream.get_ref().1.server_name().map(str::to_owned))
    });
    let tls = Tls::new(trust, Some(client)).unwrap();
    let address = Address::Https(address.replace("127.0.0.1", "localhost"), tls);
    let response = address.connect().await?.send(post()).await.unwrap();
    assert_eq!(response.status(), 200);
    server.await?
}

#[test]
fn a_uri_without_a_port_gets_that_of_its_protocol() {
    let address = |uri, tls| Address::of(&Uri::from_static(uri), tls).to_string();
    let tls = || Tls::new(Trust::Roots(Vec::new()), None).ok();
    assert_eq!(address("http://localhost/a", None), "localhost:80");
    assert_eq!(address("https://[::1]/a", tls()), "[::1]:443");
    assert_eq!(address("https://user@localhost:8", tls()), "localhost:8");
}

#[tokio::test]
async fn roots_accept_only_their_own_certificate_for_the_host() {
    let (right, misnamed) = (self_signed("localhost"), self_signed("other"));
    let roots = |identity: &Identity| Trust::Roots(identity.0.clone());
    let name = request_over_tls(roots(&right), &right).await.unwrap();
    assert_eq!(name.as_deref(), Some("localhost"));
    for (trusted, presented) in [(&misnamed, &right), (&misnamed, &misnamed)] {
        let error = request_over_tls(roots(trusted), presented)
            .await
            .unwrap_err();
        assert!(error.to_string().contains("invalid peer certificate"));
    }
}

#[tokio::test]
async fn a_pin_accepts_one_certificate_whatever_its_name() {
    let (pinned, other) = (self_signed("other"), self_signed("localhost"));
    let pin = || Trust::Pinned(pinned.0[0].clone(), "not the pinned one");
    assert_eq!(request_over_tls(pin(), &pinned).await.unwrap(), None);
    let error = request_over_tls(pin(), &other).await.unwrap_err();
    assert!(error.to_string().ends_with("not the pinned one"), "{error}");
}

#[tokio::test]
async fn a_unix_socket_is_upgraded_to_a_byte_stream() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        respond(&mut stream, "HTTP/1.1 101 \r\nupgrade: echo\r\n\r\n").await;
        let byte = stream.read_u8().await.unwrap();
        stream.write_u8(byte).await.unwrap();
    });
    let pool = Pool::new(vec![Address::Socket(path)]);
    let response = pool.send(post(), LONG).await.unwrap();
    let mut stream = upgrade(response).await.unwrap();
    stream.write_u8(7).await.unwrap();
    assert_eq!(stream.read_u8().await.unwrap(), 7);
}

#[tokio::test]
async fn a_pool_skips_a_refusing_address_and_reuses_its_connection() {
    let (_reserved, down) = refusing();
    let pool = Pool::new(vec![down, server(&[OK; 3]).await]);
    for _ in 0..3 {
        assert_served(&pool).await;
    }
}

#[tokio::test]
async fn a_pool_names_every_address_that_it_cannot_reach() {
    let ((_first, a), (_second, b)) = (refusing(), refusing());
    let mut expected = [&a, &b].map(|it| format!("{it} (Connection refused (os error 111))"));
    expected.sort();
    let error = Pool::new(vec![a, b]).send(post(), LONG).await.unwrap_err();
    assert!(matches!(error, SendError::Unreachable(failures) if failures == expected.join(" or ")));
}

#[tokio::test]
async fn a_request_that_reached_a_server_is_not_sent_again() {
    let (listener, first) = listen().await;
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        respond(&mut stream, OK).await;
        respond(&mut stream, "").await;
    });
    let pool = Pool::new(vec![Address::Http(first), server(&[OK]).await]);
    assert_served(&pool).await;
    let error = pool.send(post(), LONG).await.unwrap_err();
    assert!(matches!(error, SendError::NoResponse(_)), "{error:?}");
    // The second server still has its only response to give.
    assert_served(&pool).await;
}

#[tokio::test]
async fn a_silent_server_times_out_and_the_next_address_takes_over() {
    let pool = Pool::new(vec![server(&[]).await, server(&[OK]).await]);
    let error = pool.send(post(), SHORT).await.unwrap_err();
    assert!(matches!(error, SendError::NoResponse(why) if why == "none came within 0 s"));
    assert_served(&pool).await;
}

#[tokio::test]
async fn a_body_over_its_limit_is_refused() {
    let mut connection = server(&[OK]).await.connect().await.unwrap();
    let body = connection.send(post()).await.unwrap().into_body();
    let error = to_bytes(body, 4).await.unwrap_err();
    assert_eq!(error.to_string(), "length limit exceeded");
}

#[tokio::test]
async fn a_blocking_reader_gets_a_whole_body_and_times_out_on_a_stalled_one() {
    let address = server(&[OK, "HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nhe"]).await;
    let mut connection = address.connect().await.unwrap();
    let mut read = async |timeout| {
        let body = connection.send(post()).await.unwrap().into_body();
        let (mut reader, mut text) = (blocking_reader(body, timeout), String::new());
        let read = move || reader.read_to_string(&mut text).map(|_| text);
        spawn_blocking(read).await.unwrap()
    };
    assert_eq!(read(LONG).await.unwrap(), "hello");
    assert_eq!(read(SHORT).await.unwrap_err().kind(), ErrorKind::TimedOut);
}
