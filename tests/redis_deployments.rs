//! Redis as it is run in production.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use trunkline_client::api::event::Kind;
use trunkline_client::api::{Outcome, SendRequest};

use crate::rig::*;

fn cluster() -> Cluster {
    Cluster::of(1, 2).with("TRUNKLINE_ALLOW", "*->*")
}

/// Uses every part of the store, for several identities so that a Cluster's slots are spread.
async fn works(cluster: &Cluster) {
    let api = cluster.routers[0].api();
    let mut consumer = api.consume("shop", 0).await;
    for number in 0..6 {
        let device = cluster.nodes[0].absent_device().await;
        assert_eq!(
            api.outcome(SendRequest { receipt: true, ..stored(&device.address(), "m", HOUR) })
                .await,
            Outcome::Stored
        );
        let (mut client, _) = cluster.nodes[1].v2(Some(&device)).await;
        assert_eq!(client.text().await, "INC:shop:m:m");
        assert!(client.ask(&format!("SUB:t{number}")).await.contains(":ACK:"));
        assert_eq!(api.send(&format!("topic://t{number}"), "news").await, Outcome::Sent);
        assert!(client.text().await.ends_with(":news"));
        assert_eq!(client.ask("OUT:shop:1:x").await, "OUT:shop:1:ACK");
        assert_eq!(api.present(&device.address()).await.len(), 1);

        let mut kinds = Vec::new();
        for _ in 0..2 {
            let event = soon(consumer.next()).await.unwrap();
            consumer.accept(&event).await.unwrap();
            kinds.push(matches!(event.kind, Some(Kind::Receipt(_))));
        }
        assert_ne!(kinds[0], kinds[1], "one message and one receipt");
    }
    soon(consumer.close()).await.unwrap();
}

/// Waits until mail for a connected client goes into this Redis, and from there to the client.
async fn settles_on(redis: &[&Redis], cluster: &Cluster, (client, device): &mut (Client, Device)) {
    let (api, key) = (cluster.routers[0].api(), format!("tl:{{{}}}:mail", device.address()));
    let mut attempt = 0;
    until(async || {
        attempt += 1;
        let is_stored =
            api.outcome(stored(&device.address(), attempt, HOUR)).await == Outcome::Stored;
        let mut is_there = false;
        for redis in redis {
            is_there |= redis.try_query(&["EXISTS", &key]).await.unwrap_or(false);
        }
        is_stored && is_there
    })
    .await;
    while client.text().await != format!("INC:shop:{attempt}") {}
    cluster.linked().await;
}

#[tokio::test]
async fn with_a_password_which_is_never_logged() {
    let mut redis = Redis::new(&["--requirepass", "marker-right"]);
    redis.start().await;
    let mut router = Router::new(&redis.url().replace("//", "//:marker-wrong@"));
    router.args(["--log", "trace"]).start().logs("WRONGPASS").await;
    router.unready("store").await;

    let cluster = cluster()
        .with("TRUNKLINE_REDIS_PASSWORD", "marker-right")
        .with("TRUNKLINE_LOG", "trace")
        .start_on(&redis.url())
        .await;
    works(&cluster).await;
    assert!(
        ![router.log(), cluster.routers[0].log(), cluster.nodes[0].log()]
            .concat()
            .contains("marker")
    );
}

#[tokio::test]
async fn with_the_acl_user_that_the_manual_gives() {
    let manual = include_str!("../docs/redis.md");
    let rule = manual.lines().find_map(|line| line.trim().strip_prefix("ACL SETUSER ")).unwrap();
    let mut redis = Redis::new(&[]);
    redis.start().await;
    redis
        .query::<()>(&["ACL", "SETUSER"].into_iter().chain(rule.split(' ')).collect::<Vec<_>>())
        .await;
    let mut admin =
        redis::Client::open(redis.url()).unwrap().get_multiplexed_async_connection().await.unwrap();
    redis.query::<()>(&["ACL", "SETUSER", "default", "off"]).await;

    works(&cluster().start_on(&redis.url().replace("//", "//trunkline:PASSWORD@")).await).await;
    let denials =
        redis::cmd("ACL").arg("LOG").query_async::<Vec<redis::Value>>(&mut admin).await.unwrap();
    assert_eq!(denials, []);
}

#[tokio::test]
async fn with_tls_and_a_client_certificate() {
    let mut params = CertificateParams::new([]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
    let (authority, key) = (
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(),
        KeyPair::generate().unwrap(),
    );
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();

    let port = free_port().to_string();
    let mut redis = Redis::new(&[
        "--tls-port",
        &port,
        "--tls-cert-file",
        "cert.pem",
        "--tls-key-file",
        "key.pem",
        "--tls-ca-cert-file",
        "ca.pem",
    ]);
    redis
        .process
        .write("ca.pem", authority.pem())
        .write("cert.pem", certificate.pem())
        .write("key.pem", key.serialize_pem());
    redis.start().await;
    let (url, path) = (format!("rediss://127.0.0.1:{port}"), |file| {
        redis.process.home().join(file).display().to_string()
    });

    let mut distrustful = Router::new(&url);
    distrustful.start().logs("certificate").await;
    let cluster = cluster()
        .with("TRUNKLINE_REDIS_CA", &path("ca.pem"))
        .with("TRUNKLINE_REDIS_CERT", &path("cert.pem"));
    works(&cluster.with("TRUNKLINE_REDIS_KEY", &path("key.pem")).start_on(&url).await).await;
}

#[tokio::test]
async fn with_sentinel_through_a_failover_that_leaves_a_stranger_at_the_old_address() {
    let mut sentinels = Sentinels::start().await;
    let cluster = cluster().start_on(&sentinels.url()).await;
    works(&cluster).await;
    let (api, absent) = (cluster.routers[0].api(), cluster.nodes[0].absent_device().await);
    let (mut client, mut watcher) =
        (cluster.nodes[0].enrol().await, Watcher::start(&api, &absent.address()).await);
    assert_eq!(api.outcome(stored(&absent.address(), "replicated", HOUR)).await, Outcome::Stored);
    let key = format!("tl:{{{}}}:mail", absent.address());
    until(async || sentinels.servers[1].query(&["EXISTS", &key]).await).await;

    let old = sentinels.fail_over().await;
    // It cannot be made a replica, so it goes on answering like a primary.
    sentinels.servers[old].process.kill().args([
        "--rename-command",
        "SLAVEOF",
        "",
        "--rename-command",
        "REPLICAOF",
        "",
    ]);
    sentinels.servers[old].start().await;

    settles_on(&[&sentinels.servers[1 - old]], &cluster, &mut client).await;
    let mut returning = cluster.nodes[1].greet().await;
    until(async || {
        sentinels.servers[1 - old].query::<usize>(&["HLEN", "tl:{cluster}:leases"]).await == 2
    })
    .await;
    until(async || returning.ask(&absent.auth()).await == "AUTH:SUCCESS").await;
    assert_eq!(returning.text().await, "INC:shop:replicated");
    assert_eq!(watcher.next().await, (absent.address(), true));
}

#[tokio::test]
async fn with_cluster_through_the_death_of_a_primary() {
    let mut members = redis_cluster(3, true).await;
    let url =
        format!("redis+cluster://{},{}", loopback(members[0].port), loopback(members[1].port));
    let cluster = cluster().start_on(&url).await;
    works(&cluster).await;
    let mut clients = Vec::new();
    for _ in 0..12 {
        clients.push(cluster.nodes[0].enrol().await);
    }

    members[0].process.kill();
    until(async || members[3].says(&["INFO"], "role:master").await).await;
    for client in &mut clients {
        settles_on(&[&members[1], &members[2], &members[3]], &cluster, client).await;
    }
    assert_eq!(cluster.routers[0].api().present("").await.len(), 12);
    works(&cluster).await;
}
