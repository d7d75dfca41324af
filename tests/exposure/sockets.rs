//! Memory, descriptors and sizes.

use std::time::SystemTime;

use futures_util::future::join_all;
use trunkline_client::api::ListPresenceRequest;
use trunkline_model::{ConnectionId, NodeId, Presence};
use trunkline_store::{Claim, Directory, Leases};

use super::*;

on_each_way! {
    buffers_are_neither_reserved_nor_kept: Channel Pcp Lime LimeTcp Mats;
    silent_clients_leave_nothing_behind: Channel Pcp Lime LimeTcp Mats;
    the_largest_messages_cross_together_and_one_too_large_fails_alone: Channel Pcp Lime LimeTcp Mats;
}

/// The benchmark has the figures; this bound only tells a kept buffer from none.
async fn buffers_are_neither_reserved_nor_kept(way: Way) {
    let site = Site::with(&[]).await;
    let (mut consumer, text) = (site.api().consume("shop", 0).await, "x".repeat(160 * 1024));
    let (mut visitors, mut before) = (Vec::new(), 0);
    for number in 0..110 {
        if number == 10 {
            before = site.node().memory_kib();
        }
        let mut visitor = site.join(way, &format!("n{number}")).await;
        site.reach(&mut visitor, &text).await;
        visitor.send(visitor.order(0, &format!("\"{text}\""))).await;
        let (event, _) = next_message(&mut consumer).await;
        consumer.accept(&event).await.unwrap();
        visitors.push(visitor);
    }
    until(async || site.node().memory_kib() < before + 100 * 120).await;
}

async fn silent_clients_leave_nothing_behind(way: Way) {
    let times = ["max-ping-interval", "pcp-idle-time", "lime-idle-time", "mats-idle-time"];
    let site = Site::with(&times.map(|time| (time, "2s"))).await;
    let (baseline, mut silent) = (site.node().descriptors(), Vec::new());
    for number in 0..50 {
        silent.push(site.join(way, &format!("n{number}")).await);
    }
    site.node().metric_reaches("node_closes_total{reason=\"silent\"}", 50).await;
    until(async || {
        site.node().descriptors() <= baseline && site.api().present("*").await.is_empty()
    })
    .await;
    site.node().metric_reaches("node_connections", 0).await;
    site.node().metric_reaches("node_client_sockets", 0).await;
}

#[tokio::test]
async fn running_out_of_descriptors_is_quiet_and_passes() {
    let site = Site::with(&[("login-time", "1m")]).await;
    let (router, api) = (&site.cluster.routers[0], site.api());
    let mut members = Vec::new();
    for way in Way::ALL {
        members.push(site.join(way, "a").await);
    }
    api.present("*").await;
    let mut crowd = Vec::new();
    let ports = [Way::Channel, Way::Pcp, Way::LimeTcp].map(|way| (&***site.node(), site.port(way)));
    for (server, port) in ports.into_iter().chain([(&***router, router.grpc)]) {
        server.limit_descriptors(256);
        for _ in 0..400 {
            crowd.push(site.socket(port).await);
        }
        server.logs(&format!("accepting on {} failed", loopback(port))).await;
    }
    for member in &mut members {
        api.send_message(&member.address, json_text("still")).await;
        assert!(member.hear().await.contains("still"));
    }
    drop(crowd);
    for way in Way::ALL {
        until(async || site.try_join(way, "b").await.is_ok()).await;
    }
    site.reach(&mut members[0], "again").await;
    assert!(site.node().log().lines().count() + router.log().lines().count() < 60);
}

async fn the_largest_messages_cross_together_and_one_too_large_fails_alone(way: Way) {
    let site = Site::with(&[("max-unwritten", "16MiB")]).await;
    let (mut visitors, text) =
        ([site.join(way, "a").await, site.join(way, "b").await], "x".repeat(900_000));
    let send = |text: &str| {
        let mut send = request(&[&visitors[0].address, &visitors[1].address], "");
        send.message = Some(json_text(text));
        send
    };
    let mut sends = vec![send(&text); 6];
    sends.insert(3, send(&"x".repeat(5 << 20)));
    let hear_all = visitors.iter_mut().map(async |visitor| {
        for _ in 0..6 {
            assert!(visitor.hear().await.len() > text.len());
        }
    });
    let api = site.api();
    let (outcomes, _) = tokio::join!(api.stream(sends, 7), join_all(hear_all));
    let is_rejected: Vec<_> =
        outcomes.iter().map(|outcomes| outcomes == &[Outcome::Rejected; 2]).collect();
    assert_eq!(is_rejected, [false, false, false, true, false, false, false]);
}

/// The clients of a made-up node have the longest names.
#[tokio::test]
async fn a_presence_list_of_any_size_comes_in_pages_that_any_client_can_decode() {
    let cluster = Cluster::of(1, 0).start().await;
    let (store, node) =
        (crate::store::open(&cluster.redis.url()), "far".parse::<NodeId>().unwrap());
    for chunk in 0..20 {
        let claim = |serial| {
            let address = format!("pcp://{serial:0512}/{serial:0512}").parse().unwrap();
            let connection = ConnectionId { node: node.clone(), serial };
            Claim::new(
                Presence { address, connection, connected_at: SystemTime::now(), ip: None },
                None,
            )
        };
        store.register(&Vec::from_iter((chunk * 250..).take(250).map(claim))).await;
    }
    let term = store.renew(&node, HOUR, None).await.unwrap();
    store.renew(&node, HOUR, Some(term)).await.unwrap();

    let mut relay = cluster.routers[0].api().relay().max_decoding_message_size(4 << 20);
    let (mut request, mut count) =
        (ListPresenceRequest { page_size: u32::MAX, ..Default::default() }, 0);
    loop {
        let page = relay.list_presence(request.clone()).await.unwrap().into_inner();
        (count, request.page_token) = (count + page.clients.len(), page.next_page_token);
        if request.page_token.is_empty() {
            return assert_eq!(count, 5000);
        }
    }
}
