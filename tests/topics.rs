//! Topics: subscribing, order, and resuming.

use trunkline_client::api::Outcome;

use crate::rig::*;

const NEWS: &str = "topic://news";

fn open(routers: usize, nodes: usize) -> Cluster {
    Cluster::of(routers, nodes).with("TRUNKLINE_ALLOW", "device://*->topic://news,*->topic://a:b")
}

/// A new device, subscribed from now or after a position, and the position that it goes on from.
async fn subscriber(node: &Node, after: Option<&str>) -> (Client, String) {
    let (mut client, _) = node.v2(None).await;
    let answer =
        client.ask(&after.map_or("SUB:news".into(), |after| format!("SUB:news:{after}"))).await;
    (client, answer.strip_prefix("SUB:news:ACK:").unwrap_or_else(|| panic!("{answer}")).into())
}

/// The position and the body of the next message.
async fn next(client: &mut Client) -> (String, String) {
    let frame = client.text().await;
    let ["PUB", "news", position, "shop", _id, body] = frame.splitn(6, ':').collect::<Vec<_>>()[..]
    else {
        panic!("{frame}")
    };
    (position.into(), body.into())
}

async fn publish(api: &Api, numbers: std::ops::Range<usize>) -> Vec<Outcome> {
    api.stream(numbers.map(|number| request(&[NEWS], number.to_string())).collect(), 10)
        .await
        .concat()
}

#[tokio::test]
async fn subscribing_needs_a_rule_and_subscribers_are_counted() {
    let cluster = open(1, 2).with("TRUNKLINE_MAX_SUBSCRIPTIONS", "1").start().await;
    let api = cluster.routers[0].api();
    let count = async || {
        let delivery = only(api.deliveries(request(&[NEWS], "x")).await);
        (delivery.outcome(), delivery.count)
    };
    assert_eq!(count().await, (Outcome::Offline, 0));

    let (mut bystander, _) = cluster.nodes[0].v2(None).await;
    assert_eq!(bystander.ask("SUB:sport").await, "SUB:sport:DENIED");
    assert_eq!(bystander.ask("SUB:a%3Ab").await, "SUB:a%3Ab:ACK:0");
    assert_eq!(bystander.ask("SUB:news").await, "SUB:news:LIMIT");

    let mut clients = Vec::new();
    for node in [0, 0, 1] {
        clients.push(subscriber(&cluster.nodes[node], None).await.0);
    }
    assert_eq!(count().await, (Outcome::Sent, 3));
    for client in &mut clients {
        assert_eq!(next(client).await.1, "x");
    }
    assert_eq!(clients[0].ask("UNSUB:news").await, "UNSUB:news:ACK");
    assert_eq!(count().await, (Outcome::Sent, 2));
    clients[0].is_quiet().await;
    bystander.is_quiet().await;

    drop(clients);
    until(async || count().await == (Outcome::Offline, 0)).await;
}

#[tokio::test]
async fn all_see_one_order_whichever_router_publishes_and_whenever_they_join() {
    let cluster = open(2, 2).start().await;
    let ((mut early, start), apis) = (
        subscriber(&cluster.nodes[0], None).await,
        [cluster.routers[0].api(), cluster.routers[1].api()],
    );
    let read_all = async |client: &mut Client| {
        let mut bodies = Vec::new();
        for _ in 0..800 {
            bodies.push(next(client).await.1.parse::<usize>().unwrap());
        }
        client.is_quiet().await;
        bodies
    };
    let join_midway = async {
        cluster.routers[0].metric_exceeds("router_outcomes", 50).await;
        read_all(&mut subscriber(&cluster.nodes[1], Some(&start)).await.0).await
    };
    let (_, _, late) =
        tokio::join!(publish(&apis[0], 0..400), publish(&apis[1], 400..800), join_midway);
    assert_eq!(read_all(&mut early).await, late);
    assert!(late.iter().copied().filter(|&number| number < 400).eq(0..400));
}

#[tokio::test]
async fn a_client_resumes_after_a_message_or_is_told_that_it_missed_some() {
    let cluster = open(1, 2).with("TRUNKLINE_MAX_HISTORY_MESSAGES", "3").start().await;
    let (api, (mut client, start)) =
        (cluster.routers[0].api(), subscriber(&cluster.nodes[0], None).await);
    publish(&api, 0..5).await;
    let mut seen = Vec::new();
    for _ in 0..5 {
        seen.push(next(&mut client).await);
    }

    for (after, misses, replay) in [
        (&seen[1].0, false, &seen[2..]),
        (&seen[4].0, false, &[]),
        (&start, true, &seen[2..]),
        (&"9".repeat(18), true, &[]),
    ] {
        let (mut client, _) = subscriber(&cluster.nodes[1], Some(after)).await;
        if misses {
            assert_eq!(client.text().await, "MISSED:news");
        }
        for expected in replay {
            assert_eq!(&next(&mut client).await, expected);
        }
        client.is_quiet().await;
    }

    cluster.redis.query::<()>(&["FLUSHALL"]).await;
    publish(&api, 5..6).await;
    assert_eq!(
        (client.text().await, next(&mut client).await.1),
        ("MISSED:news".into(), "5".into())
    );
}

#[tokio::test]
async fn a_message_lost_on_a_link_is_fetched_from_the_history() {
    let mut cluster = Cluster::of(2, 1);
    let proxies = cluster.proxy_links();
    let cluster = cluster.with("TRUNKLINE_ALLOW", "*->*").start().await;
    let (mut client, _) = subscriber(&cluster.nodes[0], None).await;
    proxies[0].black_hole();
    assert_eq!(publish(&cluster.routers[0].api(), 0..1).await, [Outcome::Unknown]);
    assert_eq!(publish(&cluster.routers[1].api(), 1..2).await, [Outcome::Sent]);
    assert_eq!([next(&mut client).await.1, next(&mut client).await.1], ["0", "1"]);
    proxies[0].heal();
    cluster.linked().await;
    client.is_quiet().await;
}

#[tokio::test]
async fn a_topics_first_subscribers_on_a_node_miss_nothing_however_they_race() {
    let cluster = open(1, 1).start().await;
    let api = cluster.routers[0].api();
    let publisher = async {
        loop {
            publish(&api, 0..50).await;
        }
    };
    let waves = async {
        for _ in 0..20 {
            let wave = (0..10).map(async |_| {
                let (mut client, _) = subscriber(&cluster.nodes[0], None).await;
                next(&mut client).await;
            });
            futures_util::future::join_all(wave).await;
            cluster.nodes[0].metric_reaches("node_client_sockets", 0).await;
        }
    };
    tokio::select! { () = waves => {}, () = publisher => {} }
}
