//! Storms, peers that will not leave, and the largest messages.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use trunkline_client::api::Outcome;

use super::Dialect::*;
use super::*;

/// pxp-agent gives a pong 5 s. The storm has a thread of its own, so that the wait measured is the node's.
#[tokio::test]
async fn a_pong_comes_in_time_during_a_storm_of_tls_logins() {
    trunkline_runtime::process::raise_descriptor_limit();
    let broker = Broker::start(Cluster::of(1, 2).with("TRUNKLINE_LOGIN_TIME", "5m")).await;
    let (mut agent, port) =
        (broker.join(0, Pcp1, "calm/agent").await, broker.cluster.nodes[0].tls_port);
    let clients: Vec<_> =
        (0..5000).map(|number| broker.certs.client(&format!("n{number}"))).collect();
    let storm = std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let log_in = async |tls| {
            // Like a real agent, it comes back if it is told to.
            loop {
                let socket = TcpStream::connect(loopback(port)).await.unwrap();
                let handshake = TlsConnector::from(Arc::clone(tls))
                    .connect("localhost".try_into().unwrap(), socket);
                let client = Client::upgrade(handshake.await.unwrap(), "wss://localhost/pcp2")
                    .await
                    .unwrap();
                let mut agent = Agent { client, dialect: Pcp2, own: "any/agent".into() };
                agent.write(&agent.associate_request(), "").await;
                if agent.client.frame().await.is_text() {
                    return agent;
                }
            }
        };
        let all = async { timeout(5 * PATIENCE, join_all(clients.iter().map(log_in))).await };
        runtime.block_on(all).unwrap().len()
    });
    let mut slowest = Duration::ZERO;
    while !storm.is_finished() {
        let asked = Instant::now();
        agent.client.send(Message::Ping(Default::default())).await;
        assert!(soon(agent.client.socket.next()).await.unwrap().unwrap().is_pong());
        slowest = slowest.max(asked.elapsed());
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(storm.join().unwrap(), 5000);
    assert!(slowest < Duration::from_secs(5), "{slowest:?}");
}

#[tokio::test]
async fn superseded_peers_that_ignore_the_close_leave_no_descriptors() {
    let broker = Broker::open().await;
    let descriptors = || broker.cluster.nodes.iter().map(|node| node.descriptors()).sum::<usize>();
    let mut peers =
        vec![broker.join(0, Pcp1, "a/agent").await, broker.join(1, Pcp1, "b/agent").await];
    let baseline = descriptors();
    for number in 0..200 {
        peers.push(broker.join(number % 2, Pcp1, "a/agent").await);
    }
    until(async || descriptors() <= baseline).await;
    peers.last_mut().unwrap().is_quiet().await;
}

#[tokio::test]
async fn a_message_at_the_limit_is_delivered_and_one_a_byte_over_is_refused() {
    let broker = Broker::open().await;
    let text = |bytes: usize| format!("\"{}\"", "x".repeat(bytes - 2));
    for (from, to) in [(Pcp1, Pcp2), (Pcp2, Cthun)] {
        let (mut sender, mut recipient) =
            (broker.join(0, from, "a/x").await, broker.join(1, to, "b/y").await);
        let id = sender.tell(&["b/y"], text(1024 * 1024 + 1)).await;
        sender.is_told(&id, "max-body").await;
        sender.tell(&["b/y"], text(1024 * 1024)).await;
        assert!(recipient.next().await.data == text(1024 * 1024).as_bytes());
        recipient.is_quiet().await;
    }
}

#[tokio::test]
async fn the_cpp_client_is_spared_a_message_that_would_make_it_hang_up() {
    let broker = Broker::start(Cluster::of(1, 2).with("TRUNKLINE_MAX_BODY", "64MiB")).await;
    let mut request = "wss://localhost/pcp".into_client_request().unwrap();
    request.headers_mut().insert("user-agent", "WebSocket++/0.8.2".parse().unwrap());
    let socket = TcpStream::connect(loopback(broker.cluster.nodes[0].tls_port)).await.unwrap();
    let client = Client::upgrade(secure(socket, &broker.certs.client("a")).await.unwrap(), request)
        .await
        .unwrap();
    let mut agent = Agent { client, dialect: Pcp1, own: "a/agent".into() };
    agent.associate().await;
    assert_eq!(broker.api().send("pcp://a/agent", vec![b'x'; 32_000_000]).await, Outcome::Rejected);
    agent.is_quiet().await;
}

#[tokio::test]
async fn one_sender_can_leave_only_so_much_in_mailboxes() {
    let cluster = Cluster::of(1, 2)
        .with("TRUNKLINE_ALLOW", "pcp://*->pcp://*")
        .with("TRUNKLINE_MAX_SENT_MAIL", "30KiB");
    let broker = Broker::start(cluster).await;
    let (mut sender, data) = (broker.join(0, Pcp1, "a/x").await, "1".repeat(20_000));
    let charges =
        async || broker.cluster.redis.query::<u32>(&["ZCARD", "tl:{pcp://a}:sent-timers"]).await;
    sender.tell(&["b/y"], &data).await;
    until(async || charges().await == 1).await;
    let id = sender.tell(&["c/y"], &data).await;
    sender.is_told(&id, "max-sent-mail").await;

    let mut recipient = broker.join(1, Pcp1, "b/y").await;
    assert!(recipient.next().await.data == data.as_bytes());
    recipient.is_quiet().await;
    until(async || charges().await == 0).await;
}
