//! A real agent, and servers of other versions.

use tessera_guest::capabilities::{Capabilities, Handshake};
use tessera_guest::protocol::{Reply, Request};
use tessera_guest::wire::decode;
use tessera_node::NodeStream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::fixture::{Fixture, Ids};

/// Sends one frame, and returns the reply after checking the capabilities that follow it.
async fn exchange(agent: &mut NodeStream, body: &[u8]) -> Reply {
    let length = u32::try_from(body.len()).unwrap().to_be_bytes();
    agent.write_all(&[&length, body].concat()).await.unwrap();
    let mut reply = vec![0; agent.read_u32().await.unwrap() as usize];
    agent.read_exact(&mut reply).await.unwrap();
    let reply: Handshake<Reply> = decode(&reply).unwrap();
    assert_eq!(reply.capabilities, Some(Capabilities::all::<Request>()));
    reply.message
}

#[tokio::test]
async fn the_agent_serves_the_first_release_and_refuses_what_it_would_ignore() {
    let fixture = Fixture::new(Ids::One).await;
    let thaw = b"\x01\x01\x00";
    assert_eq!(
        exchange(&mut fixture.connect().await, thaw).await,
        Reply::Done
    );

    let unknown_version = &b"\x02\x01\x00"[..];
    let unknown_request = b"\x01\x3f";
    let unknown_field = b"\x01\x01\x00\x07\0\0\0\0\0\0\0\x03";
    for request in [unknown_version, unknown_request, unknown_field] {
        let reply = exchange(&mut fixture.connect().await, request).await;
        let names_fix = |reason: &str| reason.ends_with("restart the node");
        assert!(
            matches!(&reply, Reply::Refused { reason } if names_fix(reason)),
            "{reply:?}"
        );
    }
}

#[tokio::test]
async fn the_agent_reports_only_the_callbacks_that_the_server_handles() {
    let fixture = Fixture::new(Ids::One).await;
    let mut subscription = fixture.connect().await;
    // The agent accepts in order, so after this login a worker has the connection, and must pass
    // the capabilities on.
    fixture.sh("alice true").await;
    let only_ssh = b"\x01\x02\0\0\0\0\0\0\0\x01";
    assert_eq!(exchange(&mut subscription, only_ssh).await, Reply::Done);

    let printed = fixture
        .sh("alice 'geni-get slice_urn; : </dev/tcp/127.0.0.1/22'")
        .await;
    assert!(printed.contains("cannot ask Tessera's server"), "{printed}");
    subscription.read_u32().await.unwrap();
    let ssh_tag = 0;
    assert_eq!(subscription.read_u8().await.unwrap(), ssh_tag);
}
