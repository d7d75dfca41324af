//! Nodes that die or freeze, and links that go dark.

use std::time::{Duration, Instant};

use trunkline_client::api::{Delivery, Outcome, SendRequest};

use crate::rig::*;

/// Not a measure of speed: the design promises it, and the lease and the link's timeout keep it.
const GHOST_TIME: Duration = Duration::from_secs(10);

async fn within(api: &Api, deadline: Duration, send: SendRequest) -> Vec<Outcome> {
    let mut request = tonic::Request::new(send);
    request.set_timeout(deadline);
    api.relay()
        .send(request)
        .await
        .unwrap()
        .into_inner()
        .deliveries
        .iter()
        .map(Delivery::outcome)
        .collect()
}

#[tokio::test]
async fn a_killed_nodes_clients_are_offline_to_every_query() {
    let mut cluster = Cluster::of(2, 2).start().await;
    let (api, (_client, survivor)) = (cluster.routers[0].api(), cluster.nodes[1].enrol().await);
    let mut doomed = Vec::new();
    for _ in 0..100 {
        doomed.push(cluster.nodes[0].enrol().await);
    }
    let mut watcher = Watcher::start(&api, "").await;

    cluster.nodes[0].kill();
    let killed_at = Instant::now();
    cluster.routers[0].metric_reaches("router_links", 1).await;
    assert_eq!(
        api.send(&doomed[0].1.address(), "").await,
        Outcome::Unavailable,
        "its lease has yet to lapse"
    );
    watcher.until_online(1).await;
    assert!(killed_at.elapsed() < GHOST_TIME);

    assert_eq!(api.present("").await, [survivor.address()]);
    assert_eq!(only(api.deliveries(request(&["device://*"], "")).await).count, 1);
    for (_, device) in &doomed {
        assert_eq!(api.send(&device.address(), "").await, Outcome::Offline);
    }
    let count = async |pattern| cluster.redis.query::<Vec<String>>(&["KEYS", pattern]).await.len();
    until(async || cluster.redis.query::<usize>(&["HLEN", "tl:{cluster}:leases"]).await == 1).await;
    assert_eq!(
        (count("*:routes").await, count("*:clients").await),
        (1, 1),
        "nothing of it is left"
    );
}

#[tokio::test]
async fn a_frozen_nodes_clients_are_offline_and_come_back_when_it_thaws() {
    let cluster = Cluster::of(1, 2).start().await;
    let api = cluster.routers[0].api();
    let ((mut old, mover), (mut stayed, stayer)) =
        (cluster.nodes[0].enrol().await, cluster.nodes[0].enrol().await);
    let mut watcher = Watcher::start(&api, "").await;

    cluster.nodes[0].freeze();
    let frozen_at = Instant::now();
    watcher.until_online(0).await;
    assert!(frozen_at.elapsed() < GHOST_TIME);
    assert_eq!(api.send(&stayer.address(), "lost").await, Outcome::Offline);
    assert_eq!(api.outcome(stored(&stayer.address(), "kept", HOUR)).await, Outcome::Stored);
    let mut new = cluster.nodes[1].log_in(&mover).await;

    cluster.nodes[0].thaw();
    assert_eq!(old.closed().await.0, 4200);
    assert_eq!(stayed.text().await, "INC:shop:kept");
    watcher.until_online(2).await;
    for (client, device) in [(&mut stayed, &stayer), (&mut new, &mover)] {
        assert_eq!(api.send(&device.address(), "back").await, Outcome::Sent);
        assert_eq!(client.text().await, "INC:shop:back");
    }
}

#[tokio::test]
async fn a_route_that_changes_mid_send_gives_a_true_outcome_and_survives() {
    let cluster = Cluster::of(1, 2).start().await;
    let (api, (mut old, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    cluster.nodes[0].freeze();
    let send =
        within(&api, Duration::from_millis(2500), request(&[&device.address()], "in flight"));
    let move_meanwhile = async {
        tokio::task::yield_now().await;
        api.present("").await;
        cluster.nodes[1].log_in(&device).await
    };
    let (outcomes, mut new) = tokio::join!(send, move_meanwhile);
    assert_eq!(outcomes, [Outcome::Unknown]);

    cluster.nodes[0].thaw();
    while !old.frame().await.is_close() {}
    cluster.nodes[0].metric_reaches("node_connections", 0).await;
    assert_eq!(api.send(&device.address(), "after").await, Outcome::Sent);
    assert_eq!(new.text().await, "INC:shop:after");
    assert_eq!(api.present("").await, [device.address()]);
}

#[tokio::test]
async fn one_frozen_node_of_three_holds_up_neither_queries_nor_the_other_targets() {
    let cluster = Cluster::of(1, 3).start().await;
    let (api, mut clients) = (cluster.routers[0].api(), Vec::new());
    for node in &cluster.nodes {
        clients.push(node.enrol().await);
    }
    let addresses: Vec<_> = clients.iter().map(|(_, device)| device.address()).collect();
    assert_eq!(api.present("").await.len(), 3);

    cluster.nodes[0].freeze();
    assert_eq!(api.present("").await.len(), 3);
    let outcomes = within(
        &api,
        Duration::from_secs(2),
        request(&[&addresses[0], &addresses[1], &addresses[2], ABSENT], "x"),
    )
    .await;
    assert_eq!(outcomes, [Outcome::Unknown, Outcome::Sent, Outcome::Sent, Outcome::Offline]);
    assert_eq!([clients[1].0.text().await, clients[2].0.text().await], ["INC:shop:x"; 2]);
    assert_eq!(Watcher::start(&api, "").await.online, addresses[1..].iter().cloned().collect());
}

#[tokio::test]
async fn a_link_that_goes_dark_is_replaced_whether_idle_or_busy() {
    let mut cluster = Cluster::of(1, 1);
    let proxies = cluster.proxy_links();
    let cluster = cluster.start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);

    proxies[0].black_hole_existing();
    until(async || cluster.routers[0].log().matches("a node has linked").count() == 2).await;
    assert_eq!(api.send(&device.address(), "idle").await, Outcome::Sent);
    assert_eq!(client.text().await, "INC:shop:idle");

    proxies[0].black_hole_existing();
    until(async || {
        let outcome = api.send(&device.address(), "busy").await;
        assert_ne!(outcome, Outcome::Offline);
        outcome == Outcome::Sent
    })
    .await;
    assert_eq!(client.text().await, "INC:shop:busy");
    client.is_quiet().await;
}

#[tokio::test]
async fn a_node_cut_off_from_everything_sends_its_clients_elsewhere() {
    let mut cluster = Cluster::of(1, 1).with("TRUNKLINE_ISOLATION_TIME", "1s").start().await;
    let (mut client, _) = cluster.nodes[0].enrol().await;
    cluster.redis.process.kill();
    cluster.nodes[0].unready("store").await;
    assert_eq!(cluster.nodes[0].greet().await.ask("AUTH:").await, "AUTH:RETRY");
    client.is_quiet().await;

    cluster.routers[0].kill();
    assert_eq!(client.closed().await.0, 1013);
}
