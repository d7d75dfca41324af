//! Sends with a `ttl`.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use trunkline_client::api::{Outcome, SendRequest};

use crate::rig::*;

async fn mail_keys(cluster: &Cluster) -> usize {
    cluster.redis.query::<Vec<String>>(&["KEYS", "*:mail-order"]).await.len()
}

#[tokio::test]
async fn a_backlog_arrives_in_order_on_any_node_and_is_then_gone() {
    let cluster = Cluster::of(2, 2).start().await;
    let device = cluster.nodes[0].absent_device().await;
    let sends = (0..2000).map(|number| stored(&device.address(), number, HOUR)).collect();
    assert_eq!(cluster.routers[0].api().stream(sends, 30).await.concat(), [Outcome::Stored; 2000]);

    let mut client = cluster.nodes[1].log_in(&device).await;
    for number in 0..2000 {
        assert_eq!(client.text().await, format!("INC:shop:{number}"));
    }
    client.is_quiet().await;
    until(async || mail_keys(&cluster).await == 0).await;
    cluster.nodes[0].log_in(&device).await.is_quiet().await;
}

#[tokio::test]
async fn a_client_that_does_not_confirm_gets_one_window_and_then_all_of_it_again() {
    let cluster = Cluster::of(1, 2).start().await;
    let (api, (mut deaf, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    api.stream((1000..1400).map(|number| stored(&device.address(), number, HOUR)).collect(), 400)
        .await;

    // Reading the bare socket answers no ping.
    let mut bytes = Vec::new();
    let mut read_up_to = async |words: &str| {
        while !String::from_utf8_lossy(&bytes).contains(words) {
            assert_ne!(soon(deaf.socket.get_mut().read_buf(&mut bytes)).await.unwrap(), 0);
        }
        String::from_utf8_lossy(&bytes).matches("INC:shop:1").count()
    };
    read_up_to("INC:shop:1255").await;
    assert_eq!(api.send(&device.address(), "live").await, Outcome::Sent);
    assert_eq!(read_up_to("INC:shop:live").await, 256);

    let mut client = cluster.nodes[1].log_in(&device).await;
    for number in 1000..1400 {
        assert_eq!(client.text().await, format!("INC:shop:{number}"));
    }
}

#[tokio::test]
async fn an_id_is_stored_once_and_a_full_mailbox_rejects_without_evicting() {
    let cluster = Cluster::of(2, 1).with("TRUNKLINE_MAX_MAILBOX_MESSAGES", "2").start().await;
    let (apis, device) = (
        [cluster.routers[0].api(), cluster.routers[1].api()],
        cluster.nodes[0].absent_device().await,
    );
    for (router, id) in [(0, "a"), (1, "a"), (1, "b")] {
        assert_eq!(
            apis[router].outcome(stored(&device.address(), id, HOUR)).await,
            Outcome::Stored
        );
    }
    let refused = only(apis[0].deliveries(stored(&device.address(), "c", HOUR)).await);
    assert!(
        refused.outcome() == Outcome::Rejected && refused.reason.contains("max-mailbox-messages"),
        "{refused:?}"
    );

    let mut client = cluster.nodes[0].log_in(&device).await;
    assert_eq!([client.text().await, client.text().await], ["INC:shop:a", "INC:shop:b"]);
    client.is_quiet().await;
    until(async || mail_keys(&cluster).await == 0).await;
    for id in ["a", "c"] {
        assert_eq!(apis[0].outcome(stored(&device.address(), id, HOUR)).await, Outcome::Stored);
    }
    assert_eq!(client.text().await, "INC:shop:c");
}

#[tokio::test]
async fn what_expires_is_not_delivered_and_leaves_no_key() {
    let cluster = Cluster::of(1, 1).start().await;
    let (api, device) = (cluster.routers[0].api(), cluster.nodes[0].absent_device().await);
    assert_eq!(
        api.outcome(stored(&device.address(), "brief", Duration::from_millis(100))).await,
        Outcome::Stored
    );
    until(async || cluster.redis.query::<Vec<String>>(&["KEYS", "*:mail*"]).await.is_empty()).await;

    api.outcome(stored(&device.address(), "lasting", HOUR)).await;
    assert_eq!(cluster.nodes[0].log_in(&device).await.text().await, "INC:shop:lasting");
}

#[tokio::test]
async fn only_a_client_has_a_mailbox() {
    let cluster = Cluster::of(1, 0).start().await;
    let api = cluster.routers[0].api();
    let targets =
        ["device://*", "topic://news", "pcp://host", "pcp://host/agent"].map(str::to_owned).into();
    let deliveries = api.deliveries(SendRequest { targets, ..stored("", "m", HOUR) }).await;
    let outcomes: Vec<_> = deliveries.iter().map(|delivery| delivery.outcome()).collect();
    assert_eq!(outcomes, [Outcome::Rejected, Outcome::Rejected, Outcome::Stored, Outcome::Stored]);
    assert!(
        only(api.deliveries(stored(ABSENT, "m", 24 * 31 * HOUR)).await).reason.contains("max-ttl")
    );
}

#[tokio::test]
async fn mail_that_races_a_reconnect_needs_no_further_one() {
    let cluster = Cluster::of(2, 2).start().await;
    let apis = [cluster.routers[0].api(), cluster.routers[1].api()];
    let (mut _client, device) = cluster.nodes[0].enrol().await;
    for round in 0..200 {
        let send = async {
            tokio::time::sleep(Duration::from_micros(round as u64 * 53 % 8000)).await;
            apis[round / 2 % 2].outcome(stored(&device.address(), round, HOUR)).await
        };
        let (outcome, mut client) = tokio::join!(send, cluster.nodes[round % 2].log_in(&device));
        assert_eq!(outcome, Outcome::Stored);
        // Earlier ones may come again, since the last connection may not have confirmed them.
        let mut seen = BTreeSet::new();
        while !seen.contains(&format!("INC:shop:{round}")) {
            assert!(seen.insert(client.text().await));
        }
        _client = client;
    }
}

#[tokio::test]
async fn mail_stored_by_a_router_that_cannot_reach_the_node_still_arrives() {
    let mut cluster = Cluster::of(2, 1);
    let proxies = cluster.proxy_links();
    let mut cluster = cluster.start().await;
    let (mut client, device) = cluster.nodes[0].enrol().await;
    proxies[0].black_hole();
    assert_eq!(
        cluster.routers[0].api().outcome(stored(&device.address(), "unannounced", HOUR)).await,
        Outcome::Stored
    );
    cluster.routers[0].kill();
    assert_eq!(client.text().await, "INC:shop:unannounced");
}

#[tokio::test]
async fn mail_stored_by_a_router_that_was_never_linked_still_arrives() {
    let mut cluster = Cluster::of(2, 0);
    let mut node = Node::new(&cluster.redis.url(), [cluster.routers[0].link, free_port()]);
    cluster = cluster.start().await;
    node.start();
    node.ready().await;
    let ((mut client, device), api) = (node.enrol().await, cluster.routers[1].api());
    assert_eq!(api.send("device://*", "it knows of the node").await, Outcome::Unavailable);
    assert_eq!(api.outcome(stored(&device.address(), "unannounced", HOUR)).await, Outcome::Stored);
    assert_eq!(client.text().await, "INC:shop:unannounced");
}

#[tokio::test]
async fn a_large_message_is_stored_for_many_targets() {
    let cluster = Cluster::of(1, 0).start().await;
    let targets: Vec<_> = (0..150).map(|number| format!("pcp://host{number}/agent")).collect();
    let send =
        SendRequest { targets, ttl: HOUR.try_into().ok(), ..request(&[], vec![0; 1024 * 1024]) };
    assert_eq!(
        cluster.routers[0].api().stream(vec![send], 1).await.concat(),
        [Outcome::Stored; 150]
    );
}
