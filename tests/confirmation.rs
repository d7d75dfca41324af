//! `confirm` and `receipt`.

use std::time::Duration;

use trunkline_client::Consumer;
use trunkline_client::api::event::Kind;
use trunkline_client::api::{Outcome, SendRequest};

use crate::rig::*;

fn confirmed(send: SendRequest) -> SendRequest {
    SendRequest { confirm: true, ..send }
}

fn live_with_receipt(target: &str, id: &str) -> SendRequest {
    SendRequest { ttl: None, receipt: true, ..stored(target, id, HOUR) }
}

/// Reads a message, and then the ping behind it.
async fn confirms(client: &mut Client, body: &str) {
    assert_eq!(client.text().await, format!("INC:shop:{body}"));
    client.is_quiet().await;
}

/// The client, the message's id and its fate.
async fn receipt(consumer: &mut Consumer) -> (String, String, Outcome) {
    let event = soon(consumer.next()).await.unwrap();
    consumer.accept(&event).await.unwrap();
    let Some(Kind::Receipt(receipt)) = &event.kind else { panic!("{event:?}") };
    (event.client.clone(), receipt.message_id.clone(), receipt.outcome())
}

#[tokio::test]
async fn a_live_send_is_delivered_only_if_the_client_says_so() {
    let cluster = Cluster::of(2, 2).start().await;
    let api = cluster.routers[1].api();
    let ((mut client, device), (mut leaver, leaving), (_deaf, deaf)) = (
        cluster.nodes[0].enrol().await,
        cluster.nodes[1].enrol().await,
        cluster.nodes[1].enrol().await,
    );
    let send = async |target: String| api.outcome(confirmed(request(&[&target], "x"))).await;

    assert_eq!(
        tokio::join!(send(device.address()), confirms(&mut client, "x")).0,
        Outcome::Delivered
    );
    assert_eq!(send(ABSENT.into()).await, Outcome::Offline);
    let leave = async move { assert_eq!(leaver.text().await, "INC:shop:x") };
    assert_eq!(tokio::join!(send(leaving.address()), leave).0, Outcome::Unknown);

    let mut hurried = tonic::Request::new(confirmed(request(&[&deaf.address()], "x")));
    hurried.set_timeout(Duration::from_secs(3));
    assert_eq!(
        only(api.relay().send(hurried).await.unwrap().into_inner().deliveries).outcome(),
        Outcome::Unknown
    );
}

#[tokio::test]
async fn a_wildcard_counts_who_confirmed() {
    let cluster = Cluster::of(1, 2).with("TRUNKLINE_CONFIRM_TIME", "4s").start().await;
    let (api, nodes) = (cluster.routers[0].api(), &cluster.nodes);
    let (mut first, mut second, _deaf) =
        (nodes[0].enrol().await.0, nodes[1].enrol().await.0, nodes[1].enrol().await);
    let (deliveries, ..) = tokio::join!(
        api.deliveries(confirmed(request(&["device://*"], "x"))),
        confirms(&mut first, "x"),
        confirms(&mut second, "x")
    );
    let counts: Vec<_> =
        deliveries.iter().map(|delivery| (delivery.outcome(), delivery.count)).collect();
    assert_eq!(counts, [(Outcome::Delivered, 2), (Outcome::Unknown, 1)]);
}

#[tokio::test]
async fn a_stored_send_waits_for_the_client_and_says_how_far_it_got() {
    let mut cluster = Cluster::of(2, 2);
    cluster.routers[1].args(["--confirm-time", "300ms"]);
    let cluster = cluster.start().await;
    let (api, device) = (cluster.routers[0].api(), cluster.nodes[0].absent_device().await);
    let send = |id, ttl| confirmed(stored(&device.address(), id, ttl));

    assert_eq!(api.outcome(send("brief", Duration::from_millis(100))).await, Outcome::Expired);
    assert_eq!(cluster.routers[1].api().outcome(send("m", HOUR)).await, Outcome::Stored);
    let returns = async { confirms(&mut cluster.nodes[1].log_in(&device).await, "m").await };
    assert_eq!(tokio::join!(api.outcome(send("m", HOUR)), returns).0, Outcome::Delivered);
}

#[tokio::test]
async fn receipts_for_stored_messages_outlive_their_router() {
    let mut cluster = Cluster::of(2, 1).start().await;
    let (api, device) = (cluster.routers[0].api(), cluster.nodes[0].absent_device().await);
    for (target, id, ttl) in
        [(ABSENT, "never", Duration::from_secs(1)), (&device.address(), "later", HOUR)]
    {
        assert_eq!(
            api.outcome(SendRequest { receipt: true, ..stored(target, id, ttl) }).await,
            Outcome::Stored
        );
    }
    cluster.routers[0].kill();

    let mut consumer = cluster.routers[1].api().consume("shop", 0).await;
    assert_eq!(receipt(&mut consumer).await, (ABSENT.into(), "never".into(), Outcome::Expired));
    confirms(&mut cluster.nodes[0].log_in(&device).await, "later").await;
    assert_eq!(
        receipt(&mut consumer).await,
        (device.address(), "later".into(), Outcome::Delivered)
    );
    until(async || cluster.redis.query::<Vec<String>>(&["KEYS", "*receipts"]).await.is_empty())
        .await;
}

#[tokio::test]
async fn a_live_send_gets_a_receipt_if_it_was_sent() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_CONFIRM_TIME", "4s").start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    let mut consumer = api.consume("shop", 0).await;
    assert_eq!(api.outcome(live_with_receipt("device://*", "all")).await, Outcome::Rejected);
    assert_eq!(api.outcome(live_with_receipt(ABSENT, "unsent")).await, Outcome::Offline);

    assert_eq!(api.outcome(live_with_receipt(&device.address(), "read")).await, Outcome::Sent);
    confirms(&mut client, "read").await;
    assert_eq!(receipt(&mut consumer).await, (device.address(), "read".into(), Outcome::Delivered));

    assert_eq!(api.outcome(live_with_receipt(&device.address(), "unread")).await, Outcome::Sent);
    assert_eq!(receipt(&mut consumer).await, (device.address(), "unread".into(), Outcome::Expired));
}

#[tokio::test]
async fn a_confirmation_is_recorded_even_if_redis_refuses_it_at_first() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_CONFIRM_TIME", "30s").start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    let mut consumer = api.consume("shop", 0).await;
    let refuse_writes =
        async |on| cluster.redis.query::<()>(&["CONFIG", "SET", "min-replicas-to-write", on]).await;
    let confirm_meanwhile = async {
        assert_eq!(client.text().await, "INC:shop:m");
        refuse_writes("1").await;
        client.is_quiet().await;
    };
    assert_eq!(
        tokio::join!(
            api.outcome(confirmed(live_with_receipt(&device.address(), "m"))),
            confirm_meanwhile
        )
        .0,
        Outcome::Delivered
    );
    cluster.routers[0].metric_reaches("router_store_up", 0).await;
    refuse_writes("0").await;
    assert_eq!(receipt(&mut consumer).await.2, Outcome::Delivered);
}

#[tokio::test]
async fn a_service_whose_spool_is_full_of_receipts_may_ask_for_no_more() {
    let cluster = Cluster::of(1, 0).with("TRUNKLINE_MAX_SPOOL_MESSAGES", "1").start().await;
    let (api, mut ids) = (cluster.routers[0].api(), 0..);
    let mut send = |receipt| SendRequest {
        receipt,
        ..stored(ABSENT, ids.next().unwrap(), Duration::from_millis(1))
    };
    until(async || only(api.deliveries(send(true)).await).reason.contains("no room for receipts"))
        .await;
    assert_eq!(api.outcome(send(false)).await, Outcome::Stored);
}
