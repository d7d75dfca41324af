//! From backends to clients.

use trunkline_client::api::{Delivery, Outcome, SendRequest};

use crate::rig::*;

fn summary(deliveries: &[Delivery]) -> Vec<(&str, Outcome, u32)> {
    deliveries
        .iter()
        .map(|delivery| (delivery.address.as_str(), delivery.outcome(), delivery.count))
        .collect()
}

#[tokio::test]
async fn every_router_reaches_every_node_and_knows_who_is_absent() {
    let cluster = Cluster::of(2, 2).start().await;
    for router in &cluster.routers {
        for node in &cluster.nodes {
            let (mut client, device) = node.enrol().await;
            assert_eq!(router.api().send(&device.address(), "hello").await, Outcome::Sent);
            assert_eq!(client.text().await, "INC:shop:hello");

            drop(client);
            until(async || router.api().send(&device.address(), "gone").await == Outcome::Offline)
                .await;
        }
        assert_eq!(router.api().send(ABSENT, "anyone?").await, Outcome::Offline);
    }
}

#[tokio::test]
async fn a_cached_route_needs_no_lookup_and_a_full_cache_loses_no_one() {
    let mut cluster = Cluster::of(2, 1);
    cluster.routers[1].args(["--route-cache", "1"]);
    let cluster = cluster.start().await;
    let mut clients = Vec::new();
    for _ in 0..50 {
        clients.push(cluster.nodes[0].enrol().await);
    }
    for router in &cluster.routers {
        let api = router.api();
        for (client, device) in &mut clients {
            assert_eq!(api.send(&device.address(), "x").await, Outcome::Sent);
            assert_eq!(client.text().await, "INC:shop:x");
        }
    }
    assert_eq!(cluster.routers[0].metric("router_route_lookups").await, 0);
    assert!(cluster.routers[1].metric("router_route_lookups").await >= 34);
}

#[tokio::test]
async fn each_target_gets_its_own_outcome_and_each_connection_one_copy() {
    let cluster = Cluster::of(1, 2).start().await;
    let api = cluster.routers[0].api();
    let mut clients = Vec::new();
    for node in [0, 0, 1] {
        clients.push(cluster.nodes[node].enrol().await);
    }
    let named = clients[0].1.address();
    // A router that has only just started cannot yet vouch for a wildcard that finds no one.
    assert_eq!(api.send(ABSENT, "").await, Outcome::Offline);

    let targets = [
        &named,
        ABSENT,
        "device://*",
        &named.to_uppercase(),
        "pcp://*/agent",
        "pcp://host",
        "nonsense",
    ];
    let deliveries = api.deliveries(request(&targets, "once")).await;
    assert_eq!(
        summary(&deliveries),
        [
            (named.as_str(), Outcome::Sent, 1),
            (ABSENT, Outcome::Offline, 1),
            ("device://*", Outcome::Sent, 2),
            ("pcp://*/agent", Outcome::Offline, 0),
            ("pcp://host", Outcome::Offline, 1),
            ("nonsense", Outcome::Rejected, 1),
        ]
    );
    assert!(deliveries[5].reason.contains("scheme://identity"));
    for (client, _) in &mut clients {
        assert_eq!(client.text().await, "INC:shop:once");
        client.is_quiet().await;
    }
}

#[tokio::test]
async fn a_stream_keeps_its_order_through_lookups_and_wildcards() {
    let mut cluster = Cluster::of(1, 2).start().await;
    let mut clients = [cluster.nodes[0].enrol().await, cluster.nodes[1].enrol().await];
    // A new router has an empty cache, so the first sends wait while later ones could overtake.
    cluster.routers[0].kill().start();
    cluster.linked().await;

    let addresses = clients.each_ref().map(|(_, device)| device.address());
    let send = |number: usize| match number % 50 {
        3 => request(&["device://*"], number.to_string()),
        _ => request(&[&addresses[0], ABSENT, &addresses[1]], number.to_string()),
    };
    let outcomes = cluster.routers[0].api().stream((0..2000).map(send).collect(), 7).await;
    for (number, outcomes) in outcomes.iter().enumerate() {
        let expected: &[_] = if number % 50 == 3 {
            &[Outcome::Sent]
        } else {
            &[Outcome::Sent, Outcome::Offline, Outcome::Sent]
        };
        assert_eq!(outcomes, expected);
        for (client, _) in &mut clients {
            assert_eq!(client.text().await, format!("INC:shop:{number}"));
        }
    }
}

#[tokio::test]
async fn a_bad_or_oversize_send_fails_alone() {
    let cluster = Cluster::of(1, 1).start().await;
    let (mut client, device) = cluster.nodes[0].enrol().await;
    let (target, largest) = (device.address(), "x".repeat(1024 * 1024));
    let sends = vec![
        request(&[&target], &largest),
        request(&[&target], format!("{largest}x")),
        request(&[&target], largest.repeat(6)),
        request(&[], "no targets"),
        SendRequest { message: None, ..request(&[&target], "") },
        request(&[&target], "after"),
    ];
    let outcomes = cluster.routers[0].api().stream(sends, 6).await.concat();
    assert_eq!(
        outcomes,
        [[Outcome::Sent].as_slice(), &[Outcome::Rejected; 4], &[Outcome::Sent]].concat()
    );
    assert!(client.text().await == format!("INC:shop:{largest}"));
    assert_eq!(client.text().await, "INC:shop:after");
}

#[tokio::test]
async fn a_send_right_after_each_of_1000_moves_arrives() {
    let cluster = Cluster::of(2, 2).start().await;
    let apis = [cluster.routers[0].api(), cluster.routers[1].api()];
    let (mut current, device) = cluster.nodes[1].enrol().await;
    for moves in 0..1000 {
        let mut old =
            std::mem::replace(&mut current, cluster.nodes[moves % 2].log_in(&device).await);
        assert_eq!(
            apis[moves / 2 % 2].send(&device.address(), moves.to_string()).await,
            Outcome::Sent
        );
        assert_eq!(current.text().await, format!("INC:shop:{moves}"));
        assert_eq!(old.closed().await.0, 4200);
    }
    assert_eq!(apis[0].present("").await, [device.address()]);
}

#[tokio::test]
async fn of_logins_that_race_exactly_one_remains() {
    let cluster = Cluster::of(2, 2).start().await;
    let (api, (_, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    for _ in 0..50 {
        let logins = (0..4).map(|index| cluster.nodes[index % 2].log_in(&device));
        let mut clients = futures_util::future::join_all(logins).await;
        assert_eq!(api.send(&device.address(), "who?").await, Outcome::Sent);
        let mut survivors = 0;
        for client in &mut clients {
            survivors += usize::from(!client.frame().await.is_close());
        }
        assert_eq!(survivors, 1);
    }
}

#[tokio::test]
async fn nothing_goes_out_while_no_inbound_relay_is_up() {
    let mut cluster = Cluster::of(2, 2);
    cluster.routers[0].args(["--role", "outbound"]);
    cluster.routers[1].args(["--role", "inbound"]);
    let mut cluster = cluster.start().await;
    let outbound = cluster.routers[0].api();
    let mut clients = [cluster.nodes[0].enrol().await, cluster.nodes[1].enrol().await];
    let refusal = cluster.routers[1].api().relay().send(request(&[ABSENT], "")).await.unwrap_err();
    assert_eq!(refusal.code(), tonic::Code::FailedPrecondition);

    cluster.routers[1].kill();
    for (node, (client, device)) in cluster.nodes.iter().zip(&mut clients) {
        node.unready("no inbound relay").await;
        assert!(Client::connect(node.port).await.is_err());
        let delivery = only(outbound.deliveries(request(&[&device.address()], "held back")).await);
        assert_eq!(
            (delivery.outcome(), delivery.reason.as_str()),
            (Outcome::Unavailable, "the node has no inbound relay")
        );
        client.is_quiet().await;
    }
    assert_eq!(
        summary(&outbound.deliveries(request(&["device://*"], "held back")).await),
        [("device://*", Outcome::Unavailable, 2)]
    );
    assert_eq!(clients[0].0.ask("OUT:Shop:m1:lost?").await, "OUT:Shop:m1:NACK");

    cluster.routers[1].start();
    cluster.linked().await;
    let mut consumer = cluster.routers[1].api().consume("shop", 0).await;
    for (client, device) in &mut clients {
        assert_eq!(outbound.send(&device.address(), "again").await, Outcome::Sent);
        assert_eq!(client.text().await, "INC:shop:again");
        client.send("OUT:shop:m2:answer").await;
        assert_eq!(body(&soon(consumer.next()).await.unwrap()), "answer");
    }
}

#[tokio::test]
async fn a_client_that_stops_reading_is_dropped_and_holds_up_no_other() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_WRITE_STALL", "3s").start().await;
    let (api, node) = (cluster.routers[0].api(), &cluster.nodes[0]);
    let ((_stalled, stalled_device), (mut neighbour, device)) =
        (node.enrol().await, node.enrol().await);

    let flood = request(&[&stalled_device.address()], vec![b'x'; 512 * 1024]);
    until(async || only(api.deliveries(flood.clone()).await).reason.contains("max-unwritten"))
        .await;
    assert_eq!(api.send(&device.address(), "still here").await, Outcome::Sent);
    assert_eq!(neighbour.text().await, "INC:shop:still here");

    node.metric_reaches("node_closes_total{reason=\"stalled\"}", 1).await;
    assert_eq!(api.send(&stalled_device.address(), "").await, Outcome::Offline);
}
