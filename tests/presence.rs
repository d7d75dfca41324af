//! Who is connected, and what happens to that when nodes or Redis fail.

use trunkline_client::Code;
use trunkline_client::api::{DisconnectRequest, ListPresenceRequest, Outcome};

use crate::rig::*;

#[tokio::test]
async fn presence_is_listed_in_pages_across_nodes() {
    let mut cluster = Cluster::of(2, 2);
    cluster.nodes[0].args(["--node-name", "first"]);
    let cluster = cluster.start().await;
    let mut clients = Vec::new();
    for number in 0..300 {
        clients.push(cluster.nodes[usize::from(number % 10 == 0)].enrol().await);
    }
    let (api, mut listed, mut page_token) = (cluster.routers[1].api(), Vec::new(), String::new());
    for is_last in [false, false, true] {
        let request =
            ListPresenceRequest { pattern: "device://*".into(), page_size: 100, page_token };
        let page = api.relay().list_presence(request).await.unwrap().into_inner();
        assert_eq!((page.clients.len(), page.next_page_token.is_empty()), (100, is_last));
        listed.extend(page.clients);
        page_token = page.next_page_token;
    }
    let mut expected: Vec<_> = clients.iter().map(|(_, device)| device.address()).collect();
    expected.sort();
    assert!(listed.iter().map(|client| &client.address).eq(&expected));
    assert_eq!(listed.iter().filter(|client| client.node.starts_with("first-")).count(), 270);
    assert!(
        listed.iter().all(|client| client.connection_id.starts_with(&client.node)
            && client.connected_at.is_some())
    );

    assert_eq!(api.present(&expected[7]).await, [expected[7].clone()]);
    assert_eq!(api.present("pcp://*").await, [""; 0]);
}

#[tokio::test]
async fn disconnect_closes_its_targets_and_counts_them() {
    let cluster = Cluster::of(2, 2).start().await;
    let api = cluster.routers[0].api();
    let disconnect = async |target: &str| {
        let request =
            DisconnectRequest { target: target.into(), reason: "by order".into(), revoke: false };
        api.relay()
            .disconnect(request)
            .await
            .map(|response| response.into_inner().disconnected)
            .map_err(|status| status.code())
    };
    let mut clients = Vec::new();
    for node in [0, 0, 1] {
        clients.push(cluster.nodes[node].enrol().await);
    }
    assert_eq!(disconnect(&clients[0].1.address()).await, Ok(1));
    assert_eq!(api.send(&clients[0].1.address(), "").await, Outcome::Offline);
    assert_eq!(
        [disconnect(ABSENT).await, disconnect("device://*").await, disconnect("?").await],
        [Ok(0), Ok(2), Err(Code::InvalidArgument)]
    );
    for (client, device) in &mut clients {
        assert_eq!(client.closed().await, (4201, "by order".into()));
        cluster.nodes[1].log_in(device).await;
    }
}

#[tokio::test]
async fn a_dead_nodes_clients_are_unavailable_then_offline_and_leave_nothing_behind() {
    let mut cluster = Cluster::of(2, 2).start().await;
    let api = cluster.routers[0].api();
    let ((_doomed, ghost), (_client, survivor)) =
        (cluster.nodes[0].enrol().await, cluster.nodes[1].enrol().await);

    cluster.nodes[0].kill();
    cluster.routers[0].metric_reaches("router_links", 1).await;
    assert_eq!(api.send(&ghost.address(), "").await, Outcome::Unavailable);
    until(async || api.send(&ghost.address(), "").await == Outcome::Offline).await;
    assert_eq!(api.present("").await, [survivor.address()]);

    let count = async |pattern| cluster.redis.query::<Vec<String>>(&["KEYS", pattern]).await.len();
    until(async || cluster.redis.query::<usize>(&["HLEN", "tl:{cluster}:leases"]).await == 1).await;
    assert_eq!((count("*:routes").await, count("*:clients").await), (1, 1));
}

#[tokio::test]
async fn an_emptied_redis_makes_no_one_offline() {
    let mut cluster = Cluster::of(1, 2).start().await;
    let mut clients = [cluster.nodes[0].enrol().await, cluster.nodes[1].enrol().await];
    // A new router has no cached routes to fall back on.
    cluster.routers[0].kill().start();
    cluster.linked().await;
    let api = cluster.routers[0].api();
    assert_eq!(api.send(ABSENT, "").await, Outcome::Offline);

    cluster.redis.query::<()>(&["FLUSHALL"]).await;
    for (client, device) in &mut clients {
        assert_eq!(api.send(&device.address(), "still there").await, Outcome::Sent);
        assert_eq!(client.text().await, "INC:shop:still there");
    }
    assert_eq!(api.present("").await.len(), 2);
    assert_eq!(cluster.redis.query::<Vec<String>>(&["KEYS", "*:routes"]).await.len(), 2);
}

#[tokio::test]
async fn a_node_that_was_frozen_through_a_move_lets_go_when_it_thaws() {
    let cluster = Cluster::of(1, 2).start().await;
    let api = cluster.routers[0].api();
    let ((mut old, mover), (mut stayed, stayer)) =
        (cluster.nodes[0].enrol().await, cluster.nodes[0].enrol().await);
    cluster.nodes[0].freeze();
    until(async || api.send(&stayer.address(), "?").await == Outcome::Offline).await;
    let mut new = cluster.nodes[1].log_in(&mover).await;

    cluster.nodes[0].thaw();
    assert_eq!(old.closed().await.0, 4200);
    until(async || api.send(&stayer.address(), "back").await == Outcome::Sent).await;
    while stayed.text().await != "INC:shop:back" {}
    assert_eq!(api.send(&mover.address(), "moved").await, Outcome::Sent);
    assert_eq!(new.text().await, "INC:shop:moved");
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
