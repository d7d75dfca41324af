//! Exactly once, in both directions.

use trunkline_client::Code;
use trunkline_client::api::{Outcome, SendRequest, Verdict};

use super::*;

#[tokio::test]
async fn ack_and_nack_are_the_services_verdict_and_a_repeat_gets_the_same() {
    let cluster = cluster().with("TRUNKLINE_MAX_ATTEMPTS", "2").start().await;
    let (mut consumer, mut socket) = (
        cluster.routers[0].api().consume("shop", 0).await,
        Socket::join(&cluster.nodes[0], None).await,
    );
    for (cmid, verdicts, answer) in [
        (7, &[Verdict::Retry, Verdict::Accept][..], "ACK"),
        (3, &[Verdict::Refuse], "NACK"),
        (4, &[Verdict::Retry, Verdict::Retry], "NACK"),
    ] {
        socket.send(json!([order("SEND", cmid), order("SEND", cmid.to_string())])).await;
        for verdict in verdicts {
            let (event, message) = next_message(&mut consumer).await;
            assert_eq!(
                (&event.client, event.expects_reply, event.awaits_verdict),
                (&socket.address(), false, true)
            );
            assert_eq!(
                (message.id, &*message.r#type, &message.body[..], &*message.headers["trace-id"]),
                (cmid.to_string(), "Shop.order", &br#"{"n":1}"#[..], "trace")
            );
            socket.is_quiet().await;
            consumer.settle(&event, *verdict, "sold out").await.unwrap();
        }
        let answer = json!({ "t": answer, "cmid": cmid.to_string(), "desc": (answer == "NACK").then_some("sold out") });
        socket.expect(answer.clone()).await;
        socket.send(order("SEND", cmid)).await;
        socket.expect(answer).await;
    }
    socket.send(json!({ "t": "ACK2", "ids": [7, "3", 3, "4", "unknown"] })).await;
    for (cmid, eid, msg) in [
        (10, "Nowhere.a", json!(1)),
        (11, "no service", json!(1)),
        (12, "Shop.a", json!("x".repeat(1 << 20))),
    ] {
        socket
            .send(json!({ "t": "REQUEST", "eid": eid, "tid": "t", "cmid": cmid, "msg": msg }))
            .await;
        socket.expect(json!({ "t": "NACK", "cmid": cmid.to_string() })).await;
    }
    until(async || cluster.redis.query::<u32>(&["ZCARD", "tl:{mats://ana}:mail-order"]).await == 0)
        .await;
}

#[tokio::test]
async fn a_request_is_acted_on_once_and_answered_across_a_nodes_death() {
    let mut cluster = cluster().start().await;
    let api = cluster.routers[0].api();
    let (mut consumer, mut socket) =
        (api.consume("shop", 0).await, Socket::join(&cluster.nodes[0], None).await);
    socket.send(json!([order("REQUEST", 0), order("REQUEST", 1)])).await;
    let (judged, pending) = (accept(&mut consumer).await, next_message(&mut consumer).await);
    socket.expect(json!({ "t": "ACK", "cmid": "0" })).await;
    cluster.nodes[0].kill();
    assert_eq!(api.send_message(&judged.0.client, reply(&judged.1, "1.50")).await, Outcome::Stored);

    // Even once the spool has forgotten it, a verdict in the mailbox stops a repeat.
    cluster.redis.query::<()>(&["ZREM", "tl:{spool:shop}:recent", &judged.0.id]).await;
    let mut socket = Socket::join(&cluster.nodes[1], Some(&socket.sid)).await;
    socket.expect(json!({ "t": "ACK", "cmid": "0" })).await;
    let resolved = socket
        .expect(json!({ "t": "RESOLVE", "cmid": "0", "tid": "trace", "msg": 1.5, "debug": null }))
        .await;
    socket.acknowledge(&resolved).await;
    socket.send(json!([order("REQUEST", 1), order("REQUEST", 0), order("SEND", 2)])).await;
    socket.expect(json!({ "t": "ACK", "cmid": "0" })).await;
    assert_eq!(next_message(&mut consumer).await.1.id, "2");

    // A reply may overtake its verdict, and the client then wants no ACK.
    api.send_message(
        &pending.0.client,
        Message { error: "no".into(), ..reply(&pending.1, "not JSON") },
    )
    .await;
    socket
        .expect(json!({ "t": "REJECT", "cmid": "1", "tid": "trace", "desc": "no", "msg": null }))
        .await;
    socket.send(json!({ "t": "ACK2", "cmid": 1 })).await;
    socket.is_quiet().await;
    consumer.accept(&pending.0).await.unwrap();
    until(async || {
        cluster.routers[0].metric("router_settled_events_total{verdict=\"accept\"}").await == 2
    })
    .await;
    api.send(&socket.address(), "9").await;
    socket.expect(json!({ "t": "SEND", "msg": 9 })).await;
}

#[tokio::test]
async fn what_is_sent_to_a_session_is_stored_and_comes_again_until_it_is_acknowledged() {
    let cluster = cluster().start().await;
    let (api, first, mut second) = (
        cluster.routers[0].api(),
        Socket::join(&cluster.nodes[0], None).await,
        Socket::join(&cluster.nodes[1], None).await,
    );
    let (sid, address) = (first.sid.clone(), first.address());
    drop(first);
    let push = Message {
        id: "p".into(),
        headers: [("trace-id".into(), "why".into())].into(),
        ..message("Cart.changed", "")
    };
    for _twice in 0..2 {
        let deliveries = api
            .deliveries(SendRequest { message: Some(push.clone()), ..request(&["mats://ana"], "") })
            .await;
        assert_eq!(
            deliveries.iter().map(|delivery| delivery.outcome()).collect::<Vec<_>>(),
            [Outcome::Stored; 2]
        );
    }
    let expected = json!({ "t": "SEND", "eid": "Cart.changed", "tid": "why", "msg": null });
    let other = second.expect(expected.clone()).await;

    let seen = Socket::join(&cluster.nodes[0], Some(&sid)).await.expect(expected.clone()).await;
    let mut socket = Socket::join(&cluster.nodes[1], Some(&sid)).await;
    assert!(socket.expect(expected).await["smid"] == seen["smid"] && seen["smid"] != other["smid"]);
    socket.acknowledge(&seen).await;
    assert_eq!(
        cluster.redis.query::<u32>(&["ZCARD", "tl:{mats://ana}:mail-order"]).await,
        1,
        "ACK2 comes after the removal"
    );

    let confirm = async {
        let envelope = socket.expect(json!({ "t": "SEND", "eid": "shop", "msg": 2 })).await;
        socket.acknowledge(&envelope).await;
    };
    assert_eq!(
        tokio::join!(
            api.outcome(SendRequest { confirm: true, ..request(&[&address], "2") }),
            confirm
        )
        .0,
        Outcome::Delivered
    );
    assert_eq!(
        [
            api.send(&address, "not JSON").await,
            api.send("mats://ana/unknown", "1").await,
            api.send("mats://bo", "1").await
        ],
        [Outcome::Rejected, Outcome::Offline, Outcome::Offline]
    );

    assert_eq!(api.send("mats://*", "3").await, Outcome::Sent);
    let live = second.expect(json!({ "t": "SEND", "msg": 3 })).await;
    second.acknowledge(&live).await;
    second.acknowledge(&json!({ "smid": "unknown" })).await;
}

#[tokio::test]
async fn a_backends_request_is_answered_by_an_event_once() {
    let cluster = cluster().start().await;
    let api = cluster.routers[0].api();
    let (mut consumer, mut socket) =
        (api.consume("shop", 0).await, Socket::join(&cluster.nodes[0], None).await);
    for (id, answer, error) in [
        ("q.1", "RESOLVE", ""),
        ("q.2", "REJECT", "the client rejected it"),
        ("q.3", "NACK", "no such endpoint"),
    ] {
        api.send_message(
            &socket.address(),
            Message {
                id: id.into(),
                headers: [("expects-reply".into(), "true".into())].into(),
                ..message("Client.ask", "1")
            },
        )
        .await;
        let request = socket.expect(json!({ "t": "REQUEST", "eid": "Client.ask", "msg": 1 })).await;
        let envelope = json!({ "t": answer, "smid": request["smid"], "cmid": id, "tid": "back", "msg": 2, "desc": "no such endpoint" });
        socket.send(envelope.clone()).await;
        let (_, reply) = accept(&mut consumer).await;
        assert_eq!((&*reply.in_reply_to, &*reply.error), (id, error));
        if answer == "NACK" {
            socket.expect(json!({ "t": "ACK2", "smid": request["smid"] })).await;
            continue;
        }
        assert_eq!((&reply.body[..], &*reply.headers["trace-id"]), (&b"2"[..], "back"));
        socket.expect(json!({ "t": "ACK", "cmid": id })).await;
        socket.acknowledge(&request).await;
        socket = Socket::join(&cluster.nodes[1], Some(&socket.sid)).await;
        for envelope in [envelope, json!({ "t": "RESOLVE", "smid": "unknown", "cmid": id })] {
            socket.send(envelope).await;
            socket.expect(json!({ "t": "ACK", "cmid": id })).await;
        }
    }
}

#[tokio::test]
async fn a_call_outlasts_its_socket_and_its_node() {
    let mut cluster = cluster().with("TRUNKLINE_CONFIRM_TIME", "30s").start().await;
    let (api, mut socket) = (cluster.routers[0].api(), Socket::join(&cluster.nodes[0], None).await);
    let answer = async {
        let request = socket.expect(json!({ "t": "REQUEST", "eid": "Client.ask", "msg": 1 })).await;
        cluster.nodes[0].kill();
        let mut socket = Socket::join(&cluster.nodes[1], Some(&socket.sid)).await;
        socket.expect(request.clone()).await;
        socket.send(json!({ "t": "RESOLVE", "smid": request["smid"], "cmid": 5, "tid": "t", "msg": [2] })).await;
        socket.expect(json!({ "t": "ACK", "cmid": "5" })).await;
        let request = socket.expect(json!({ "t": "REQUEST" })).await;
        socket
            .send(json!({ "t": "NACK", "smid": request["smid"], "desc": "no such endpoint" }))
            .await;
        socket
    };
    let call = async || {
        api.call("mats://ana", Message { id: "same".into(), ..message("Client.ask", "1") })
            .await
            .unwrap()
    };
    let ((first, second), _socket) = tokio::join!(async { (call().await, call().await) }, answer);
    assert_eq!(
        (&first.body[..], &*first.in_reply_to, &*second.error),
        (&b"[2]"[..], "same", "no such endpoint")
    );
    assert_eq!(api.call("mats://bo", message("", "1")).await.unwrap_err().code(), Code::NotFound);
}

#[tokio::test]
async fn a_passing_fault_is_retry_for_a_message_and_a_reconnect_for_a_reply() {
    let cluster = cluster().with("TRUNKLINE_MAX_SPOOL_MESSAGES", "1").start().await;
    let (api, mut socket) = (cluster.routers[0].api(), Socket::join(&cluster.nodes[0], None).await);
    socket.send(json!([order("SEND", 0), order("REQUEST", 1)])).await;
    socket.expect(json!({ "t": "RETRY", "cmid": "1" })).await;

    api.send_message(
        &socket.address(),
        Message {
            headers: [("expects-reply".into(), "true".into())].into(),
            ..message("Client.ask", "")
        },
    )
    .await;
    let request = socket.expect(json!({ "t": "REQUEST" })).await;
    socket.send(json!({ "t": "RESOLVE", "smid": request["smid"], "cmid": 2 })).await;
    assert_eq!(socket.client.closed().await.0, 1013);

    let (mut consumer, mut socket) =
        (api.consume("shop", 0).await, Socket::join(&cluster.nodes[1], Some(&socket.sid)).await);
    socket.expect(request).await;
    accept(&mut consumer).await;
    socket.expect(json!({ "t": "ACK", "cmid": "0" })).await;
    until(async || cluster.redis.query::<u32>(&["XLEN", "tl:{spool:shop}:events"]).await == 0)
        .await;
    socket.send(order("REQUEST", 1)).await;
    assert_eq!(accept(&mut consumer).await.1.id, "1");
}

#[tokio::test]
async fn debug_fields_follow_what_was_asked_for_and_is_allowed() {
    let cluster = cluster().start().await;
    let api = cluster.routers[0].api();
    let mut consumer = api.consume("shop", 0).await;
    for (allowed, asked, on_reply, on_push) in [
        (0, 3, "", ""),
        (3, 0, "", ""),
        (1, 3, "cmrts mmrrts mmsts mscts resd", "mscts resd smcts"),
        (66, 67, "cmrnn mmrrnn mscnn resd", "mscnn resd smcnn"),
    ] {
        let token =
            jwt(&json!({ "sub": "ana", "exp": now_seconds() as u64 + 600, "mats_debug": allowed }));
        let (mut socket, mut request) = (
            Socket::greet(&cluster.nodes[0], &token, None).await.welcomed().await,
            order("REQUEST", 0),
        );
        request["rd"] = asked.into();
        socket.send(request).await;
        let (event, message) = next_message(&mut consumer).await;
        for (message, expected) in
            [(reply(&message, "1"), on_reply), (crate::rig::message("", "1"), on_push)]
        {
            api.send_message(&event.client, message).await;
            let debug = socket.expect(json!({ "msg": 1 })).await["debug"].take();
            assert_eq!(
                debug
                    .as_object()
                    .into_iter()
                    .flat_map(|debug| debug.keys().cloned())
                    .collect::<Vec<_>>()
                    .join(" "),
                expected
            );
            assert!(debug.is_null() || debug["resd"] == allowed & asked);
        }
    }
}

#[tokio::test]
async fn verdicts_have_room_beyond_the_mailboxs_limit() {
    let cluster = cluster().with("TRUNKLINE_MAX_MAILBOX_MESSAGES", "2").start().await;
    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    let mut socket = Socket::join(&cluster.nodes[0], None).await;
    socket.send((0..50).map(|cmid| order("SEND", cmid)).collect()).await;
    for cmid in 0..50 {
        accept(&mut consumer).await;
        socket.expect(json!({ "t": "ACK", "cmid": cmid.to_string() })).await;
    }
}
