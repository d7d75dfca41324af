//! From clients to backends.

use std::collections::HashSet;

use futures_util::SinkExt;
use trunkline_client::Consumer;
use trunkline_client::api::{Event, Verdict};

use crate::rig::*;

async fn next(consumer: &mut Consumer) -> Event {
    soon(consumer.next()).await.unwrap()
}

async fn post(client: &mut Client, numbers: std::ops::Range<usize>) {
    for number in numbers {
        client.socket.feed(format!("OUT:shop:m{number}:{number}").into()).await.unwrap();
    }
    client.socket.flush().await.unwrap();
}

async fn length(cluster: &Cluster, stream: &str) -> usize {
    cluster.redis.query(&["XLEN", &format!("tl:{{spool:shop}}:{stream}")]).await
}

#[tokio::test]
async fn each_connections_messages_keep_their_order() {
    let cluster = Cluster::of(2, 2).start().await;
    let mut clients = Vec::new();
    for node in [0, 0, 1, 1] {
        clients.push(cluster.nodes[node].enrol().await);
    }
    futures_util::future::join_all(clients.iter_mut().map(|(client, _)| post(client, 0..1000)))
        .await;

    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    let (mut counts, mut ids) = ([0; 4], HashSet::new());
    for _ in 0..4000 {
        let event = next(&mut consumer).await;
        let sender =
            clients.iter().position(|(_, device)| device.address() == event.client).unwrap();
        assert_eq!(body(&event), counts[sender].to_string());
        counts[sender] += 1;
        consumer.accept(&event).await.unwrap();
        assert!(ids.insert(event.id));
    }
    until(async || length(&cluster, "events").await == 0).await;
}

#[tokio::test]
async fn consumers_share_a_spool_within_their_prefetch() {
    let cluster = Cluster::of(2, 1).start().await;
    let (mut client, _) = cluster.nodes[0].enrol().await;
    let mut slow = cluster.routers[0].api().consume("shop", 2).await;
    post(&mut client, 0..10).await;
    let held = [next(&mut slow).await, next(&mut slow).await];

    let mut other = cluster.routers[1].api().consume("SHOP", 8).await;
    for number in 2..10 {
        assert_eq!(body(&next(&mut other).await), number.to_string());
    }
    post(&mut client, 10..11).await;
    slow.accept(&held[0]).await.unwrap();
    assert_eq!(body(&next(&mut slow).await), "10");
}

#[tokio::test]
async fn accept_and_refuse_are_final_and_retries_end_in_a_dead_letter() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_MAX_ATTEMPTS", "3").start().await;
    let (mut client, _) = cluster.nodes[0].enrol().await;
    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    post(&mut client, 0..3).await;
    let events = [next(&mut consumer).await, next(&mut consumer).await, next(&mut consumer).await];
    for (event, verdict) in events.iter().zip([Verdict::Accept, Verdict::Refuse, Verdict::Retry]) {
        consumer.settle(event, verdict, "").await.unwrap();
    }
    for attempt in [2, 3] {
        let again = next(&mut consumer).await;
        assert_eq!(again, Event { attempt, ..events[2].clone() });
        consumer.settle(&again, Verdict::Retry, "database is down").await.unwrap();
    }
    until(async || (length(&cluster, "events").await, length(&cluster, "dead").await) == (0, 1))
        .await;
    post(&mut client, 3..4).await;
    assert_eq!(body(&next(&mut consumer).await), "3");
}

#[tokio::test]
async fn unsettled_events_go_to_another_consumer_however_theirs_is_lost() {
    let mut cluster = Cluster::of(2, 1);
    cluster.routers[1].args(["--settle-time", "1s"]);
    let mut cluster = cluster.start().await;
    let (mut client, _) = cluster.nodes[0].enrol().await;
    post(&mut client, 0..1).await;

    let first = next(&mut cluster.routers[0].api().consume("shop", 0).await).await;
    let mut second = cluster.routers[0].api().consume("shop", 0).await;
    assert_eq!(
        next(&mut second).await,
        Event { attempt: 2, ..first.clone() },
        "after its consumer hung up"
    );

    cluster.routers[0].kill();
    let mut third = cluster.routers[1].api().consume("shop", 0).await;
    assert_eq!(
        next(&mut third).await,
        Event { attempt: 3, ..first.clone() },
        "after its router died"
    );
    assert_eq!(
        next(&mut third).await,
        Event { attempt: 4, ..first },
        "after it was held for too long"
    );
}

#[tokio::test]
async fn a_frozen_relay_is_passed_over_and_its_late_write_makes_no_duplicate() {
    let cluster = Cluster::of(2, 1).start().await;
    // Connections are spread over the relays, so one of these two starts with the frozen one.
    let mut clients = [cluster.nodes[0].enrol().await.0, cluster.nodes[0].enrol().await.0];
    cluster.routers[0].freeze();
    for client in &mut clients {
        post(client, 0..1).await;
    }
    until(async || length(&cluster, "events").await == 2).await;
    cluster.routers[0].thaw();
    cluster.routers[0].metric_reaches("router_spooled_events", 1).await;

    assert_eq!(length(&cluster, "events").await, 2);
    for client in &mut clients {
        client.is_quiet().await;
    }
}

#[tokio::test]
async fn messages_are_held_while_the_only_router_restarts() {
    let mut cluster = Cluster::of(1, 1).start().await;
    let (mut client, _) = cluster.nodes[0].enrol().await;
    cluster.routers[0].freeze();
    post(&mut client, 0..100).await;
    client.is_quiet().await;
    cluster.routers[0].kill().start();
    cluster.linked().await;

    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    for number in 0..100 {
        assert_eq!(body(&next(&mut consumer).await), number.to_string());
    }
    client.is_quiet().await;
}

#[tokio::test]
async fn a_stalled_service_holds_up_neither_the_socket_nor_another_service() {
    let cluster = Cluster::of(1, 1).start().await;
    let (api, (mut client, _)) = (cluster.routers[0].api(), cluster.nodes[0].v2(None).await);
    let (mut stalled, mut healthy) = (api.consume("shop", 1).await, api.consume("bank", 0).await);
    for number in 0..50 {
        assert_eq!(client.ask(&format!("OUT:shop:m:{number}")).await, "OUT:shop:m:ACK");
        assert_eq!(client.ask(&format!("OUT:bank:m:{number}")).await, "OUT:bank:m:ACK");
        assert_eq!(body(&next(&mut healthy).await), number.to_string());
        client.is_quiet().await;
    }
    for number in 0..50 {
        let event = next(&mut stalled).await;
        assert_eq!(body(&event), number.to_string());
        stalled.accept(&event).await.unwrap();
    }
}

#[tokio::test]
async fn events_that_were_only_prefetched_do_not_become_dead_letters() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_MAX_ATTEMPTS", "1").start().await;
    let (api, (mut client, _)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    post(&mut client, 0..10).await;
    until(async || length(&cluster, "events").await == 10).await;
    for number in 0..3 {
        let mut consumer = api.consume("shop", 0).await;
        let event = next(&mut consumer).await;
        assert_eq!(body(&event), number.to_string());
        consumer.accept(&event).await.unwrap();
        soon(consumer.close()).await.unwrap();
    }
    assert_eq!((length(&cluster, "events").await, length(&cluster, "dead").await), (7, 0));
}
