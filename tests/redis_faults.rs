//! Redis going away, coming back changed, or pretending that all is well.

use std::time::{Duration, Instant};

use trunkline_client::api::{ListPresenceRequest, Outcome};

use crate::rig::*;

async fn routes(redis: &Redis) -> usize {
    redis.query::<Vec<String>>(&["KEYS", "*:routes"]).await.len()
}

async fn reaches(api: &Api, (client, device): &mut (Client, Device)) {
    assert_eq!(api.send(&device.address(), "live").await, Outcome::Sent);
    assert_eq!(client.text().await, "INC:shop:live");
}

#[tokio::test]
async fn live_sends_outlast_redis_and_presence_returns_with_it() {
    let mut cluster = Cluster::of(2, 2).start().await;
    let mut clients = [cluster.nodes[0].enrol().await, cluster.nodes[1].enrol().await];
    let mut watcher = Watcher::start(&cluster.routers[0].api(), "").await;
    cluster.redis.process.kill();
    // One router has no cached routes, and must ask the nodes.
    cluster.routers[1].kill().start();
    cluster.routers[1].metric_reaches("router_links", 2).await;
    let apis = [cluster.routers[0].api(), cluster.routers[1].api()];

    let past_the_lease = Instant::now() + Duration::from_secs(8);
    until(async || {
        for api in &apis {
            reaches(api, &mut clients[0]).await;
            reaches(api, &mut clients[1]).await;
            assert_eq!(api.send(ABSENT, "").await, Outcome::Unavailable);
        }
        Instant::now() > past_the_lease
    })
    .await;
    cluster.routers[0].ready().await;
    assert_eq!(apis[0].outcome(stored(ABSENT, "m", HOUR)).await, Outcome::Unavailable);
    assert_eq!(apis[0].send("topic://news", "").await, Outcome::Unavailable);
    assert_eq!(
        apis[0].relay().list_presence(ListPresenceRequest::default()).await.unwrap_err().code(),
        tonic::Code::Unavailable
    );
    assert_eq!(cluster.nodes[0].greet().await.ask("AUTH:").await, "AUTH:RETRY");
    assert_eq!(clients[0].0.ask("OUT:shop:m:x").await, "OUT:shop:m:NACK");

    cluster.redis.start().await;
    until(async || routes(&cluster.redis).await == 2).await;
    until(async || apis[0].send(ABSENT, "").await == Outcome::Offline).await;
    assert_eq!(apis[0].present("").await.len(), 2);
    cluster.linked().await;
    let (_client, newcomer) = cluster.nodes[0].enrol().await;
    assert_eq!(watcher.next().await, (newcomer.address(), true), "no one went offline meanwhile");
}

#[tokio::test]
async fn an_emptied_redis_makes_no_one_offline() {
    let mut cluster = Cluster::of(1, 2).start().await;
    let mut clients = [cluster.nodes[0].enrol().await, cluster.nodes[1].enrol().await];
    // A new router has no cached routes to fall back on.
    cluster.routers[0].kill().start();
    cluster.linked().await;
    let api = cluster.routers[0].api();
    let mut consumer = api.consume("bank", 0).await;
    assert_eq!(api.send(ABSENT, "").await, Outcome::Offline);

    cluster.redis.query::<()>(&["FLUSHALL"]).await;
    assert_eq!(api.outcome(stored(&clients[0].1.address(), "stored", HOUR)).await, Outcome::Stored);
    reaches(&api, &mut clients[1]).await;
    assert_eq!(clients[0].0.text().await, "INC:shop:stored");
    assert_eq!((api.present("").await.len(), routes(&cluster.redis).await), (2, 2));

    until(async || cluster.redis.query(&["EXISTS", "tl:{spool:bank}:events"]).await).await;
    clients[0].0.send("OUT:bank:m:to the same consumer").await;
    assert_eq!(body(&soon(consumer.next()).await.unwrap()), "to the same consumer");
}

#[tokio::test]
async fn a_black_holed_redis_is_unavailable_never_offline_and_heals() {
    let mut cluster = Cluster::of(1, 1);
    cluster.redis.start().await;
    let proxy = Proxy::to(cluster.redis.port);
    let cluster = cluster.start_on(&format!("redis://{}", loopback(proxy.port))).await;
    let (api, mut client, (leaver, _)) =
        (cluster.routers[0].api(), cluster.nodes[0].enrol().await, cluster.nodes[0].enrol().await);

    proxy.black_hole();
    drop(leaver);
    let (mut newcomer, in_flight) =
        (cluster.nodes[0].greet().await, api.outcome(stored(ABSENT, "in flight", HOUR)));
    let outcomes = tokio::join!(api.send(ABSENT, ""), in_flight, newcomer.ask("AUTH:"));
    assert_eq!(outcomes, (Outcome::Unavailable, Outcome::Unknown, "AUTH:RETRY".into()));
    assert_eq!(api.outcome(stored(ABSENT, "later", HOUR)).await, Outcome::Unavailable);
    reaches(&api, &mut client).await;

    proxy.heal();
    until(async || {
        api.outcome(stored(&client.1.address(), "healed", HOUR)).await == Outcome::Stored
    })
    .await;
    assert_eq!(client.0.text().await, "INC:shop:healed");
    until(async || api.present("").await == [client.1.address()]).await;
}

#[tokio::test]
async fn a_demoted_primary_is_left_even_though_it_keeps_its_sockets() {
    let (mut cluster, mut successor) = (Cluster::of(1, 1), Redis::new(&[]));
    tokio::join!(cluster.redis.start(), successor.start());
    let proxy = Proxy::to(cluster.redis.port);
    let cluster = cluster.start_on(&format!("redis://{}", loopback(proxy.port))).await;
    let (api, _client) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);

    proxy.repoint(successor.port);
    cluster.redis.query::<()>(&["REPLICAOF", "127.0.0.1", &free_port().to_string()]).await;
    let mut newcomer = cluster.nodes[0].greet().await;
    until(async || newcomer.ask("AUTH:").await != "AUTH:RETRY").await;
    until(async || routes(&successor).await == 2).await;
    until(async || api.outcome(stored(ABSENT, "m", HOUR)).await == Outcome::Stored).await;
    assert_eq!(api.present("").await.len(), 2);
}

#[tokio::test]
async fn flushing_scripts_under_load_shows_no_error_and_doubles_nothing() {
    let cluster = Cluster::of(1, 1).start().await;
    let api = cluster.routers[0].api();
    let mut consumer = api.consume("shop", 0).await;
    let load = async {
        for round in 0..40 {
            let (mut client, device) = cluster.nodes[0].v2(None).await;
            let sends = (0..10).map(|number| stored(&device.address(), number, HOUR)).collect();
            assert_eq!(api.stream(sends, 2).await.concat(), [Outcome::Stored; 10]);
            for number in 0..10 {
                assert_eq!(client.text().await, format!("INC:shop:{number}:{number}"));
            }
            assert_eq!(client.ask(&format!("OUT:shop:m:{round}")).await, "OUT:shop:m:ACK");
            let event = soon(consumer.next()).await.unwrap();
            assert_eq!((body(&event), event.attempt), (round.to_string(), 1));
            consumer.accept(&event).await.unwrap();
        }
    };
    let flush = async {
        loop {
            cluster.redis.query::<()>(&["SCRIPT", "FLUSH"]).await;
        }
    };
    tokio::select! { () = load => {}, () = flush => {} }
    assert!(cluster.redis.says(&["INFO", "errorstats"], "NOSCRIPT").await);
}

#[tokio::test]
async fn a_redis_that_is_out_of_memory_takes_no_more_and_can_still_be_drained() {
    let cluster = Cluster::of(1, 1).start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].v2(None).await);
    assert_eq!(client.ask("OUT:shop:1:spooled").await, "OUT:shop:1:ACK");
    client.close().await;
    assert_eq!(api.outcome(stored(&device.address(), "old", HOUR)).await, Outcome::Stored);

    cluster.redis.query::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
    assert_eq!(api.outcome(stored(&device.address(), "refused", HOUR)).await, Outcome::Unavailable);
    let mut client = cluster.nodes[0].log_in(&device).await;
    assert_eq!(client.text().await, "INC:shop:old");
    assert_eq!(client.ask("OUT:shop:2:refused").await, "OUT:shop:2:NACK");
    let mut consumer = api.consume("shop", 0).await;
    let event = soon(consumer.next()).await.unwrap();
    consumer.accept(&event).await.unwrap();
    until(async || cluster.redis.query::<usize>(&["XLEN", "tl:{spool:shop}:events"]).await == 0)
        .await;
    assert_eq!(cluster.redis.query::<Vec<String>>(&["KEYS", "*:mail-order"]).await, [""; 0]);
}

#[tokio::test]
async fn a_login_that_is_written_and_then_abandoned_leaves_the_old_connection_reachable() {
    let mut cluster = Cluster::of(2, 2);
    cluster.redis.start().await;
    let proxy = Proxy::to(cluster.redis.port);
    cluster.nodes[1].args(["--redis", &format!("redis://{}", loopback(proxy.port))]);
    let url = cluster.redis.url();
    let mut cluster = cluster.start_on(&url).await;
    let (mut client, mut second) = (cluster.nodes[0].enrol().await, cluster.nodes[1].greet().await);
    let key = format!("tl:{{{}}}:routes", client.1.address());
    // A new router has no cached route to fall back on.
    cluster.routers[1].kill().start();
    cluster.linked().await;

    proxy.black_hole();
    assert_eq!(second.ask(&client.1.auth()).await, "AUTH:RETRY");
    cluster.nodes[1].freeze();
    proxy.heal();
    until(async || {
        cluster.redis.query::<String>(&["HGET", &key, ""]).await.matches(';').count() == 2
    })
    .await;
    cluster.nodes[1].kill();

    let api = cluster.routers[1].api();
    assert_eq!(api.outcome(stored(&client.1.address(), "mail", HOUR)).await, Outcome::Stored);
    assert_eq!(client.0.text().await, "INC:shop:mail");
    until(async || {
        let outcome = api.send(&client.1.address(), "live").await;
        assert_ne!(outcome, Outcome::Offline);
        outcome == Outcome::Sent
    })
    .await;
}

#[tokio::test]
async fn a_frozen_redis_holds_up_neither_a_sends_live_targets_nor_its_answer() {
    let cluster = Cluster::of(1, 1).start().await;
    let (mut client, device) = cluster.nodes[0].enrol().await;
    cluster.redis.process.freeze();
    let mut send = tonic::Request::new(request(&["topic://news", &device.address()], "x"));
    send.set_timeout(Duration::from_millis(1800));
    let deliveries =
        cluster.routers[0].api().relay().send(send).await.unwrap().into_inner().deliveries;
    assert_eq!(
        [deliveries[0].outcome(), deliveries[1].outcome()],
        [Outcome::Unknown, Outcome::Sent]
    );
    assert_eq!(client.text().await, "INC:shop:x");
}
