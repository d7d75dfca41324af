//! SIGTERM.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_tungstenite::tungstenite::Message;
use trunkline_client::Code;
use trunkline_client::api::{CallRequest, Outcome, SendRequest, SendStreamRequest};

use crate::rig::*;

/// Posts until it is closed. Returns the bodies that it counts as sent, and when it was closed.
async fn chatter(mut client: Client, name: usize, is_v2: bool) -> (Vec<String>, Instant) {
    let mut sent = Vec::new();
    for number in 0.. {
        let body = format!("{name}-{number}");
        client.send(format!("OUT:shop:{body}:{body}")).await;
        sent.extend((!is_v2).then_some(body));
        while let Ok(frame) =
            tokio::time::timeout(Duration::from_millis(50), client.socket.next()).await
        {
            match frame.unwrap().unwrap() {
                Message::Text(text) => sent.push(
                    text.strip_prefix("OUT:shop:").unwrap().strip_suffix(":ACK").unwrap().into(),
                ),
                Message::Close(close) => {
                    assert_eq!(u16::from(close.unwrap().code), 1012);
                    let _ = client.socket.flush().await;
                    return (sent, Instant::now());
                }
                _ => {}
            }
        }
    }
    unreachable!()
}

#[tokio::test]
async fn a_node_drops_readiness_then_paces_its_closes_and_loses_nothing() {
    let mut cluster = Cluster::of(1, 1);
    cluster.nodes[0].args(["--drain-delay", "3s"]);
    let mut cluster = cluster.start().await;
    let api = cluster.routers[0].api();
    let (mut witness, _) = cluster.nodes[0].enrol().await;
    let (mut talkers, mut listeners) = (Vec::new(), Vec::new());
    for name in 0..10 {
        talkers.push(chatter(cluster.nodes[0].enrol().await.0, name, false));
        talkers.push(chatter(cluster.nodes[0].v2(None).await.0, 10 + name, true));
    }
    for _ in 0..200 {
        listeners.push(cluster.nodes[0].enrol().await.0);
    }

    let stop = async {
        cluster.nodes[0].terminate();
        cluster.nodes[0].unready("shutting down").await;
        witness.is_quiet().await;
        assert_eq!(cluster.nodes[0].greet().await.ask("AUTH:").await, "AUTH:RETRY");
        assert!(cluster.nodes[0].exit().await.success());
    };
    let closes = join_all(
        listeners.into_iter().map(async |mut client| (client.closed().await.0, Instant::now())),
    );
    let ((), talked, closes) = tokio::join!(stop, join_all(talkers), closes);
    assert!(closes.iter().all(|(code, _)| *code == 1012));
    let times = || closes.iter().map(|(_, at)| *at).chain(talked.iter().map(|(_, at)| *at));
    assert!(
        times().max().unwrap() - times().min().unwrap() > Duration::from_millis(300),
        "the closes came all at once"
    );

    assert_eq!(cluster.redis.query::<Vec<String>>(&["KEYS", "tl:{[dn]*"]).await, [""; 0]);
    assert_eq!(cluster.redis.query::<usize>(&["HLEN", "tl:{cluster}:leases"]).await, 0);
    let mut sent: HashSet<_> = talked.into_iter().flat_map(|(sent, _)| sent).collect();
    assert_eq!(cluster.redis.query::<usize>(&["XLEN", "tl:{spool:shop}:events"]).await, sent.len());
    let mut consumer = api.consume("shop", 10_000).await;
    while !sent.is_empty() {
        assert!(sent.remove(&body(&soon(consumer.next()).await.unwrap())));
    }
}

#[tokio::test]
async fn a_router_drops_readiness_finishes_its_calls_and_tells_streams_to_come_back() {
    let mut cluster = Cluster::of(2, 1);
    cluster.routers[0].args(["--drain-delay", "3s"]);
    let mut cluster = cluster.start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    let (mut watcher, mut consumer) =
        (Watcher::start(&api, "").await, api.consume("shop", 0).await);
    client.send("OUT:shop:1:held").await;
    let held = soon(consumer.next()).await.unwrap();
    let (requests, stream) = mpsc::channel(1);
    let mut responses =
        api.relay().send_stream(ReceiverStream::new(stream)).await.unwrap().into_inner();

    cluster.routers[0].terminate();
    cluster.routers[0].unready("shutting down").await;
    let sends = vec![SendRequest { confirm: true, ..request(&[&device.address()], "in flight") }];
    requests.send(SendStreamRequest { sends }).await.unwrap();
    assert_eq!(client.text().await, "INC:shop:in flight");
    assert_eq!(soon(watcher.stream.message()).await.unwrap_err().code(), Code::Unavailable);

    client.is_quiet().await;
    let response = soon(responses.message()).await.unwrap().unwrap();
    assert_eq!(only(only(response.results).deliveries).outcome(), Outcome::Delivered);
    assert_eq!(soon(responses.message()).await.unwrap_err().code(), Code::Unavailable);
    consumer.accept(&held).await.unwrap();
    assert_eq!(soon(consumer.next()).await.unwrap_err().code(), Code::Unavailable);

    drop((requests, responses, consumer, watcher));
    assert!(cluster.routers[0].exit().await.success());
    assert_eq!(cluster.redis.query::<usize>(&["XLEN", "tl:{spool:shop}:events"]).await, 0);
    assert_eq!(cluster.routers[1].api().send(&device.address(), "after").await, Outcome::Sent);
}

#[tokio::test]
async fn a_draining_node_waits_for_the_reply_to_a_call() {
    let mut cluster = Cluster::of(1, 1).with("TRUNKLINE_DRAIN_DELAY", "0").start().await;
    let (mut relay, (mut client, device)) =
        (cluster.routers[0].api().relay(), cluster.nodes[0].v2(None).await);
    let reply_late = async {
        assert_eq!(client.text().await, "CALL:shop:1:?");
        cluster.nodes[0].terminate();
        until(async || cluster.redis.query::<Vec<String>>(&["KEYS", "*:routes"]).await.is_empty())
            .await;
        client.send("REPLY:1:!").await;
        assert_eq!(client.closed().await.0, 1012);
    };
    let (response, ()) = tokio::join!(
        relay.call(CallRequest { target: device.address(), message: request(&[], "?").message }),
        reply_late
    );
    assert_eq!(response.unwrap().into_inner().reply.unwrap().body, "!");
}
