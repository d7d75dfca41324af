//! Between LIME's clients and the gRPC API.

use std::time::Duration;

use trunkline_client::api::{Message, Outcome, SendRequest, Verdict};

use super::*;

const SHOP: &str = "shop@services.example.test";

#[tokio::test]
async fn a_backends_body_becomes_content_as_its_type_says() {
    let cluster = cluster().start().await;
    let (api, mut ana) = (cluster.routers[0].api(), Session::of(&cluster.nodes[1], "ana").await);
    for (kind, body, mime, content) in [
        ("application/vnd.a+json", &br#"{"a":1}"#[..], "application/vnd.a+json", json!({ "a": 1 })),
        ("text/plain", br#"{"a":1}"#, "text/plain", json!(r#"{"a":1}"#)),
        ("image/png", b"\x89PNG", "image/png", json!("iVBORw==")),
        ("", b"hi", "text/plain", json!("hi")),
        ("", b"{}", "application/json", json!({})),
    ] {
        let message = Message {
            id: "m".into(),
            headers: [("metadata.k".into(), "v".into())].into(),
            ..message(kind, body)
        };
        assert_eq!(api.send_message("lime://ANA@example.test", message).await, Outcome::Sent);
        assert_eq!(
            ana.next().await,
            json!({ "id": "m", "from": SHOP, "to": ana.own, "type": mime, "content": content, "metadata": { "k": "v" } })
        );
    }
    for (kind, body) in [
        ("application/json", vec![b'1']),
        ("not a type", vec![]),
        ("text/plain", vec![b'x'; 1_000_000]),
    ] {
        for target in [&ana.address(), "lime://*"] {
            assert_eq!(api.send_message(target, message(kind, &body)).await, Outcome::Rejected);
        }
    }
    ana.is_quiet().await;
}

#[tokio::test]
async fn only_received_confirms() {
    let cluster = cluster().with("TRUNKLINE_CONFIRM_TIME", "3s").start().await;
    let (api, mut ana) = (cluster.routers[0].api(), Session::of(&cluster.nodes[1], "ana/x").await);
    for (ttl, unconfirmed) in
        [(None, Outcome::Unknown), (Duration::from_secs(60).try_into().ok(), Outcome::Stored)]
    {
        for acknowledges in [true, false] {
            let send = SendRequest { confirm: true, ttl, ..request(&[&ana.address()], "hi") };
            let read = async {
                let id = ana.hears("hi").await["id"].take();
                if acknowledges {
                    ana.send(json!({ "id": id, "to": SHOP, "event": "received" })).await;
                }
                ana.is_quiet().await;
            };
            assert_eq!(
                tokio::join!(api.outcome(send), read).0,
                if acknowledges { Outcome::Delivered } else { unconfirmed }
            );
        }
    }
    ana.finish(&cluster).await;
    let mut ana = Session::of(&cluster.nodes[0], "ana/x").await;
    ana.hears("hi").await;
    ana.is_quiet().await;
}

#[tokio::test]
async fn messages_and_commands_become_events_and_verdicts_and_replies_return() {
    let cluster = cluster().start().await;
    let (api, mut ana) = (cluster.routers[0].api(), Session::guest(&cluster.nodes[1]).await);
    let mut consumer = api.consume("shop", 0).await;
    ana.set("/receipt", "receipt", json!({ "events": ["dispatched", "consumed", "failed"] })).await;
    for (verdict, last) in [
        (Verdict::Accept, json!({ "event": "consumed" })),
        (
            Verdict::Refuse,
            json!({ "event": "failed", "reason": { "code": 101, "description": "sold out" } }),
        ),
    ] {
        ana.send(json!({ "id": "m", "to": "Shop@services.example.test", "type": "text/plain", "content": "a\n\"b\"", "metadata": { "k": "v" } })).await;
        let (event, message) = next_message(&mut consumer).await;
        assert_eq!(
            (
                &event.client,
                &*message.id,
                &*message.r#type,
                &message.body[..],
                &*message.headers["metadata.k"]
            ),
            (&ana.address(), "m", "text/plain", &b"a\n\"b\""[..], "v")
        );
        consumer.settle(&event, verdict, "sold out").await.unwrap();
        assert_eq!(ana.next().await["event"], "dispatched");
        assert_has(&ana.next().await, last);
    }

    let success =
        json!({ "status": "success", "type": "application/json", "resource": { "n": 2 } });
    for (error, verdict, response) in [
        ("", Verdict::Accept, success),
        ("no", Verdict::Accept, json!({ "reason": { "code": 67, "description": "no" } })),
        ("", Verdict::Refuse, json!({ "status": "failure" })),
    ] {
        ana.send(json!({ "id": "c", "to": SHOP, "method": "merge", "uri": "/cart", "type": "application/json", "resource": { "n": 1 } })).await;
        let (event, asked) = next_message(&mut consumer).await;
        assert_eq!(
            (
                event.expects_reply,
                &*asked.headers["method"],
                &*asked.headers["uri"],
                &asked.body[..]
            ),
            (true, "merge", "/cart", &br#"{"n":1}"#[..])
        );
        if verdict == Verdict::Accept {
            let reply = Message {
                in_reply_to: asked.id,
                error: error.into(),
                headers: [("code".into(), "67".into())].into(),
                ..message("", r#"{"n":2}"#)
            };
            api.send_message(&event.client, reply).await;
        }
        consumer.settle(&event, verdict, "").await.unwrap();
        let envelope = ana.next().await;
        assert_has(&envelope, json!({ "id": "c", "method": "merge", "uri": null }));
        assert_has(&envelope, response);
    }
    assert_eq!(
        ana.ask(
            json!({ "id": "d", "to": "none@services.example.test", "method": "get", "uri": "/" })
        )
        .await["reason"]["code"],
        42
    );
}

#[tokio::test]
async fn a_call_is_a_command() {
    let cluster = cluster().start().await;
    let (api, mut ana) = (cluster.routers[0].api(), Session::of(&cluster.nodes[1], "ana").await);
    for (answer, body, error) in [
        (json!({ "status": "success", "type": mime("ping"), "resource": {} }), "{}", ""),
        (json!({ "status": "failure", "reason": { "code": 62 } }), "", "code 62"),
    ] {
        let respond = async {
            let (command, mut answer) = (ana.next().await, answer);
            assert_has(
                &command,
                json!({ "from": SHOP, "method": "get", "uri": "/ping", "resource": null }),
            );
            // An automatic reply has no `from`, and may have the ping's own `to`.
            (answer["id"], answer["method"], answer["to"]) =
                (command["id"].clone(), json!("get"), command["to"].clone());
            ana.send(answer).await;
        };
        let (reply, ()) = tokio::join!(
            api.call(
                "lime://ana@example.test",
                Message { headers: [("uri".into(), "/ping".into())].into(), ..message("", "") }
            ),
            respond
        );
        let reply = reply.unwrap();
        assert_eq!((&reply.body[..], &*reply.error), (body.as_bytes(), error));
    }
}
