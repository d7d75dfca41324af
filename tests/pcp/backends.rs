//! Between agents and the gRPC API. None of it needs a rule.

use serde_json::json;
use trunkline_client::api::event::Kind;
use trunkline_client::api::{CallRequest, Message, Outcome, SendRequest};

use super::Dialect::*;
use super::*;

#[tokio::test]
async fn a_backend_sends_stores_and_is_told_of_delivery() {
    let broker = Broker::start(Cluster::of(1, 2)).await;
    let (api, mut receipts) = (broker.api(), broker.api().consume("shop", 0).await);
    for (number, dialect) in [Cthun, Pcp1, Pcp2].into_iter().enumerate() {
        let (own, target) = (format!("n{number}/agent"), format!("pcp://n{number}/agent"));
        assert_eq!(
            api.outcome(SendRequest { receipt: true, ..stored(&target, number, HOUR) }).await,
            Outcome::Stored
        );
        let mut agent = broker.dial(number % 2, dialect, &own).await;
        if dialect != Pcp2 {
            agent.associate().await;
        }
        let packet = agent.next().await;
        assert_eq!(
            (&packet.envelope["sender"], packet.json()),
            (&agent.uri("shop/service").into(), json!(number))
        );

        let mut send = SendRequest { confirm: true, ..request(&[&target], "{}") };
        send.message.as_mut().unwrap().r#type = "demo".into();
        let confirms = async {
            assert_eq!(agent.next().await.envelope["message_type"], "demo");
            agent.next().await
        };
        tokio::select! {
            outcome = api.outcome(send) => assert_eq!(outcome, Outcome::Delivered),
            packet = confirms => panic!("{packet:?}"),
        }
        let event = soon(receipts.next()).await.unwrap();
        assert!(
            matches!(&event.kind, Some(Kind::Receipt(receipt)) if receipt.outcome() == Outcome::Delivered && event.client == target)
        );
        assert_eq!(
            api.send(&target, b"\xff").await,
            if dialect == Pcp2 { Outcome::Rejected } else { Outcome::Sent }
        );
    }
}

#[tokio::test]
async fn an_agent_reaches_a_service_and_hears_if_there_is_none() {
    let broker = Broker::start(Cluster::of(1, 2)).await;
    let mut consumer = broker.api().consume("shop", 0).await;
    for dialect in [Cthun, Pcp1, Pcp2] {
        let mut agent = broker.join(1, dialect, "a/agent").await;
        let id = agent.tell(&["Shop/service"], "[1]").await;
        let event = soon(consumer.next()).await.unwrap();
        let Some(Kind::Message(message)) = event.kind else { panic!("{event:?}") };
        assert_eq!(
            (&*event.client, json!(message.id), &*message.r#type, &message.body[..]),
            ("pcp://a/agent", id, "demo", &b"[1]"[..])
        );

        let id = agent.tell(&["nowhere/service"], "1").await;
        agent.is_told(&id, "no such service").await;
    }
}

#[tokio::test]
async fn a_call_is_answered_by_reference_or_by_transaction_and_only_by_the_one_called() {
    let broker = Broker::start(Cluster::of(1, 2)).await;
    let (api, mut consumer) = (broker.api(), broker.api().consume("shop", 0).await);
    let mut stranger = broker.join(0, Pcp1, "a/other").await;
    for (dialect, key, kind) in [
        (Pcp1, Some("in-reply-to"), "demo"),
        (Pcp2, Some("in_reply_to"), "demo"),
        (Cthun, None, "rpc_blocking_response"),
        (Pcp2, None, "rpc_error_message"),
    ] {
        let mut agent = broker.join(1, dialect, "a/agent").await;
        let asked = Message {
            id: "call".into(),
            service: "shop".into(),
            body: r#"{"transaction_id":"t1"}"#.into(),
            ..Default::default()
        };
        let data =
            if key.is_some() { "7" } else { r#"{"description":"no","transaction_id":"t1"}"# };
        let answer = async {
            let id = agent.next().await.envelope["id"].take();
            let mut forged = stranger.envelope("demo", &["shop/service"]);
            forged["in-reply-to"] = id.clone();
            stranger.write(&forged, r#"{"transaction_id":"t1"}"#).await;
            assert_eq!(soon(consumer.next()).await.unwrap().client, "pcp://a/other");

            let mut reply = agent.envelope(&puppet(kind), &["shop/service"]);
            if let Some(key) = key {
                reply[key] = id;
            }
            agent.write(&reply, data).await;
        };
        let mut relay = api.relay();
        let (response, ()) = tokio::join!(
            relay.call(CallRequest { target: "pcp://a/agent".into(), message: Some(asked) }),
            answer
        );
        let reply = response.unwrap().into_inner().reply.unwrap();
        assert_eq!(
            (&reply.body[..], &*reply.in_reply_to, &*reply.error),
            (data.as_bytes(), "call", if kind == "rpc_error_message" { "no" } else { "" })
        );
    }
}
