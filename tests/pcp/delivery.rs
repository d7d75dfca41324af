//! From one agent to others.

use serde_json::json;

use super::Dialect::*;
use super::agent::chunked;
use super::*;

#[tokio::test]
async fn every_dialect_reaches_every_other_in_its_own_words() {
    let broker = Broker::open().await;
    for from in [Cthun, Pcp1, Pcp2] {
        for to in [Cthun, Pcp1, Pcp2] {
            let (mut sender, mut recipient) =
                (broker.join(0, from, "a/x").await, broker.join(1, to, "b/y").await);
            let id = sender.tell(&["b/y"], r#"{"n":1}"#).await;
            let packet = recipient.next().await;
            assert_eq!(
                (&packet.envelope["id"], &packet.envelope["sender"], packet.json()),
                (&id, &recipient.uri("a/x").into(), json!({ "n": 1 }))
            );

            let key = |dialect| if dialect == Pcp2 { "in_reply_to" } else { "in-reply-to" };
            let mut reply = recipient.envelope("answer", &["a/x"]);
            if to != Cthun {
                reply[key(to)] = id.clone();
            }
            recipient.write(&reply, "").await;
            let packet = sender.next().await;
            assert_eq!(
                (packet.envelope.get(key(from)), packet.data),
                ((from != Cthun && to != Cthun).then_some(&id), vec![])
            );

            let (kind, data) = match to {
                Cthun => (
                    "errorschema",
                    json!({ "id": id, "message_type": "demo", "description": "no" }),
                ),
                Pcp1 => ("error_message", json!({ "id": id, "description": "no" })),
                Pcp2 => ("error_message", json!("no")),
            };
            reply["message_type"] = puppet(kind).into();
            recipient.write(&reply, data.to_string()).await;
            assert_eq!(sender.error().await, (id, "no".into()));
        }
    }
}

#[tokio::test]
async fn data_is_opaque_except_to_pcp_2_and_ids_become_uuids() {
    let broker = Broker::open().await;
    let mut sender = broker.join(0, Cthun, "a/x").await;
    let (mut chunky, mut modern) =
        (broker.join(1, Pcp1, "b/y").await, broker.join(1, Pcp2, "c/y").await);
    let mut envelope = sender.envelope("demo", &["b/y", "c/y"]);
    envelope["id"] = "Not A UUID".into();
    let id = sender.write(&envelope, b"\xff\x00").await;
    assert_eq!(chunky.next().await.data, b"\xff\x00");
    sender.is_told(&id, "only JSON").await;
    modern.is_quiet().await;
}

#[tokio::test]
async fn many_targets_and_wildcards_give_each_recipient_one_copy_and_the_report_comes_first() {
    let broker = Broker::open().await;
    let mut agents = Vec::new();
    for (index, own) in ["a/agent", "b/agent", "b/other", "web*/other"].into_iter().enumerate() {
        agents.push(broker.join(index % 2, Pcp1, own).await);
    }
    for (dialect, id_key) in [(Cthun, "message"), (Pcp1, "id")] {
        let mut sender = broker.join(0, dialect, "ctl/x").await;
        let targets = ["*/agent", "b/*", "b/agent", "b/agent", "nobody/*", "away/agent"];
        let mut envelope = sender.envelope("demo", &targets);
        envelope["destination_report"] = true.into();
        let id = sender.write(&envelope, "hi").await;
        let reached = ["a/agent", "away/agent", "b/agent", "b/other"].map(|own| sender.uri(own));
        assert_eq!(
            sender.expect("destination_report").await.json(),
            json!({ id_key: id, "targets": reached })
        );
        for agent in &mut agents[..3] {
            assert_eq!(
                agent.next().await.envelope["targets"],
                json!(targets.map(|target| agent.uri(target)))
            );
        }
        sender.tell(&["web*/other"], "a star inside a name is just a star").await;
        assert!(agents[3].next().await.data.starts_with(b"a star"));
        for agent in agents.iter_mut().chain([&mut sender]) {
            agent.is_quiet().await;
        }
    }
    let mut modern = broker.join(1, Pcp2, "ctl/y").await;
    let id = modern.tell(&["*/agent"], "1").await;
    modern.is_told(&id, "Multiple recipients").await;
}

#[tokio::test]
async fn hops_are_appended_and_never_sent_without_data() {
    let broker = Broker::open().await;
    let (mut sender, mut recipient) =
        (broker.join(0, Pcp1, "a/x").await, broker.join(1, Pcp1, "b/y").await);
    let own = json!({ "hops": [{ "server": "pcp://earlier/server", "time": "2030-01-01T00:00:00.000Z" }] });
    for data in ["hi", ""] {
        let (envelope, debug) = (sender.envelope("demo", &["b/y"]).to_string(), own.to_string());
        sender
            .client
            .send(chunked(&[
                (0xf1, envelope.as_bytes()),
                (0x22, data.as_bytes()),
                (3, debug.as_bytes()),
            ]))
            .await;
    }
    let debug = recipient.next().await.debug;
    let hops = debug[1]["hops"].as_array().unwrap();
    assert_eq!(
        (&debug[0], hops.iter().map(|hop| &hop["stage"]).collect::<Vec<_>>()),
        (&own, vec![&json!("accepted"), &json!("deliver")])
    );
    assert_ne!(hops[0]["server"], hops[1]["server"]);
    assert!(recipient.next().await.debug.is_empty());
}

#[tokio::test]
async fn a_message_for_an_absent_agent_waits_until_it_expires() {
    let broker = Broker::open().await;
    let mut sender = broker.join(0, Pcp1, "a/x").await;
    let kept = sender.tell(&["b/y"], "kept").await;
    for millis in [700, -60_000] {
        let mut envelope = sender.envelope("demo", &["b/y", "c/y"]);
        envelope["expires"] = in_millis(millis);
        let id = sender.write(&envelope, "lost").await;
        for _each_target in 0..2 {
            assert_eq!(sender.expect("ttl_expired").await.json(), json!({ "id": id }));
        }
    }
    // `join` checks that nothing comes ahead of the associate response.
    let mut recipient = broker.join(1, Pcp1, "b/y").await;
    let packet = recipient.next().await;
    assert_eq!(
        (&packet.envelope["id"], &packet.envelope["sender"], &packet.data[..]),
        (&kept, &json!("pcp://a/x"), &b"kept"[..])
    );

    let mut envelope = sender.envelope("demo", &["b/y"]);
    envelope["expires"] = "1970-01-01T00:00:00.000Z".into();
    sender.write(&envelope, "from a slow clock").await;
    assert_eq!(recipient.next().await.data, b"from a slow clock");
    sender.is_quiet().await;

    let mut modern = broker.join(1, Pcp2, "d/x").await;
    let id = modern.tell(&["c/y"], "1").await;
    assert_eq!(modern.error().await, (id, "Not connected.".into()));
}

#[tokio::test]
async fn every_message_must_come_from_the_sessions_own_uri() {
    let broker = Broker::open().await;
    let mut recipient = broker.join(1, Pcp1, "b/y").await;
    for dialect in [Cthun, Pcp1, Pcp2] {
        let mut sender = broker.join(0, dialect, "a/x").await;
        for claimed in ["c/x", "a/z"] {
            let mut envelope = sender.envelope("demo", &["b/y"]);
            envelope["sender"] = sender.uri(claimed).into();
            let id = sender.write(&envelope, "1").await;
            sender.is_told(&id, "Message not authenticated").await;
        }
    }
    recipient.is_quiet().await;
}

#[tokio::test]
async fn a_bad_frame_gets_an_error_and_an_unknown_request_gets_nothing() {
    let broker = Broker::open().await;
    let mut agent = broker.join(0, Pcp1, "a/x").await;
    let envelope = agent.envelope("demo", &["a/x"]);
    let (good, with) = (envelope.to_string(), |key: &str, value: Value| {
        let mut envelope = envelope.clone();
        envelope[key] = value;
        chunked(&[(1, envelope.to_string().as_bytes())])
    });
    let good = (1, good.as_bytes());
    for (frame, words) in [
        (b"\x02\x01\0\0\0\0".to_vec(), "version 2"),
        (b"\x01\x01\x80\0\0\0".to_vec(), "negative"),
        ([&chunked(&[good])[..], b"\x02\x7f\xff\xff\xffshort"].concat(), "ends inside"),
        (chunked(&[good, good]), "one envelope"),
        (chunked(&[good, (2, b"a"), (2, b"b")]), "one data chunk"),
        (with("in_reply_to", "x".into()), "unknown field `in_reply_to`"),
        (with("in-reply-to", Value::Null), "null"),
        (with("expires", "soon".into()), "ISO 8601"),
        (with("targets", json!(["http://a/x"])), "expected a URI"),
    ] {
        agent.client.send(frame).await;
        let (_, description) = agent.error().await;
        assert!(
            description.starts_with("Could not decode message") && description.contains(words),
            "{description}"
        );
    }
    let mut modern = broker.join(1, Pcp2, "b/x").await;
    for frame in ["{", "[]", r#"{"id":"1","message_type":"t","expires":"2030-01-01T00:00:00Z"}"#] {
        modern.client.send(frame).await;
        assert!(modern.error().await.1.starts_with("Could not decode message"));
    }
    for agent in [&mut agent, &mut modern] {
        agent.tell(&["/server"], "1").await;
        agent.is_quiet().await;
    }
}

#[tokio::test]
async fn rules_decide_who_may_reach_and_see_whom_and_with_what() {
    let mut cluster = Cluster::of(1, 2);
    let rules = "allow = ['pcp://root/*->pcp://*', { from = 'pcp://*/viewer', to = 'pcp://*/agent', types = ['status'] }]";
    cluster.routers[0].write("rules.toml", rules).args(["--config", "rules.toml"]);
    let broker = Broker::start(cluster).await;
    let (mut agent, mut root, mut viewer) = (
        broker.join(1, Pcp2, "a/agent").await,
        broker.join(1, Pcp1, "root/x").await,
        broker.join(0, Pcp1, "v/viewer").await,
    );

    for target in ["root/x", "away/agent"] {
        let id = agent.tell(&[target], "1").await;
        agent.is_told(&id, "not authorized").await;
    }
    let id = viewer.tell(&["a/agent"], "1").await;
    viewer.is_told(&id, "not authorized").await;

    let mut envelope = viewer.envelope("status", &["*/*"]);
    envelope["destination_report"] = true.into();
    viewer.write(&envelope, "2").await;
    assert_eq!(
        viewer.expect("destination_report").await.json()["targets"],
        json!(["pcp://a/agent"])
    );
    assert_eq!(agent.next().await.data, b"2");

    let everyone = json!({ "query": ["pcp://*/*"] });
    assert_eq!(agent.inventory(everyone.clone()).await, json!([]));
    assert_eq!(viewer.inventory(everyone.clone()).await, json!(["pcp://a/agent"]));
    assert_eq!(
        root.inventory(everyone).await,
        json!(["pcp://a/agent", "pcp://root/x", "pcp://v/viewer"])
    );
}
