//! Messages and notifications between clients.

use futures_util::{SinkExt, StreamExt};

use super::*;

#[tokio::test]
async fn the_specifications_messages_arrive_complete_and_unchanged() {
    let cluster = cluster().start().await;
    let (mut ana, mut bo) = (
        Session::available(&cluster.nodes[0], "ana/home").await,
        Session::available(&cluster.nodes[1], "Bo/Lab").await,
    );
    let from_ana = |rest: Value| {
        let mut envelope = json!({ "from": "ana@example.test/home", "to": "Bo@example.test/Lab" });
        envelope.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
        envelope
    };
    ana.send(json!({ "from": "ana@example.test/elsewhere", "to": "bo@example.test", "type": "text/plain", "content": "no id" })).await;
    assert_eq!(bo.next().await, from_ana(json!({ "type": "text/plain", "content": "no id" })));
    ana.send(json!({ "id": "b", "to": "BO@EXAMPLE.TEST/lab", "pp": "ana", "type": "image/png", "content": "iVBORw==" })).await;
    assert_eq!(
        bo.next().await,
        from_ana(json!({ "id": "b", "type": "image/png", "content": "iVBORw==" }))
    );
    ana.send(json!({ "id": "c", "to": "bo/lab", "type": "application/vnd.a+json;v=2", "content": {}, "metadata": { "ip": "x", "n": 1, "none": null }, "unknown": 1 })).await;
    assert_eq!(
        bo.next().await,
        from_ana(
            json!({ "id": "c", "type": "application/vnd.a+json;v=2", "content": {}, "metadata": { "ip": "x", "n": "1" } })
        )
    );

    let content = r#"{"z": 123456789012345678901234567890, "a": [1.10, 1e400, "\ud83c\udf4b"]}"#;
    let fields = [
        format!(r#""content":{content}"#),
        r#""type":"application/json""#.into(),
        r#""to":"bo""#.into(),
        r#""id":"k""#.into(),
    ];
    for order in [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1], [1, 3, 0, 2]] {
        ana.client.send(format!("{{{}}}", order.map(|index| &*fields[index]).join(","))).await;
        assert!(bo.client.text().await.contains(content));
    }
    ana.is_quiet().await;
}

#[tokio::test]
async fn identities_may_have_any_letters_and_are_never_syntax() {
    let cluster = cluster().start().await;
    let mut sender = Session::guest(&cluster.nodes[0]).await;
    let mut all = Vec::new();
    for own in ["JoÃo/Ü", "a%40b/x", "a%2540b/x", "*/*", "{a}/b/c"] {
        all.push(Session::available(&cluster.nodes[1], own).await);
    }
    for (session, to) in all.iter_mut().zip(["joão/ü", "a%40b", "a%2540b", "*/*", "{a}/b/c"]) {
        sender.say(to, to).await;
        session.hears(to).await;
    }
    let api = cluster.routers[0].api();
    for (session, address) in all.iter_mut().zip([
        "jo%C3%A3o@example.test",
        "a%2540b@example.test",
        "a%252540b@example.test/x",
        "%2A@example.test/%2A",
        "{a}@example.test/b%2Fc",
    ]) {
        api.send(&format!("lime://{address}"), address).await;
        session.hears(address).await;
    }
    assert_has(
        &all[0].get("lime://jo%C3%83o@example.test/account").await.unwrap(),
        json!({ "identity": "joÃo@example.test" }),
    );
}

#[tokio::test]
async fn a_sender_gets_the_events_that_it_names() {
    let cluster = cluster().start().await;
    let (mut ana, mut bo) =
        (Session::of(&cluster.nodes[0], "ana").await, Session::guest(&cluster.nodes[1]).await);
    let all =
        ["accepted", "validated", "authorized", "dispatched", "received", "consumed", "failed"];
    for events in [
        &["failed"][..],
        &["accepted", "dispatched", "received", "consumed", "failed"],
        &all,
        &["consumed", "failed"],
    ] {
        if events.len() > 1 {
            ana.set("/receipt", "receipt", json!({ "events": events })).await;
        }
        assert_eq!(ana.get("/receipt").await, Ok(json!({ "events": events })));
        ana.say(&bo.own, "m").await;
        bo.hears("m").await;
        // The Python client's own `received` is addressed to itself, and its reason is a string.
        bo.send(json!({ "id": "m", "to": bo.own, "event": "received" })).await;
        for event in ["dispatched", "received", "consumed", "failed"] {
            bo.send(json!({ "id": "m", "to": ana.own, "event": event, "reason": "boom (Code 101)", "metadata": { "#message.uniqueId": null } })).await;
        }
        for event in events {
            let (from, reason) = (
                ["received", "consumed", "failed"].contains(event).then_some(&bo.own),
                (*event == "failed").then(|| json!({ "code": 101, "description": "boom" })),
            );
            assert_has(
                &ana.next().await,
                json!({ "id": "m", "to": ana.own, "event": event, "from": from, "reason": reason, "metadata": null }),
            );
        }
        bo.is_quiet().await;
    }
}

#[tokio::test]
async fn what_could_break_another_client_fails_for_its_sender() {
    let cluster = cluster().start().await;
    let (mut ana, mut bo) = (
        Session::guest(&cluster.nodes[0]).await,
        Session::available(&cluster.nodes[1], "bo").await,
    );
    let deep = (0..70).fold(json!({}), |inner, _| json!({ "a": inner }));
    for (code, mut envelope) in [
        (21, json!({ "type": "application/json", "content": "text" })),
        (21, json!({ "type": "application/json", "content": [] })),
        (21, json!({ "type": "text/plain", "content": {} })),
        (21, json!({ "type": "text/plain", "content": "", "event": "received" })),
        (21, json!({ "type": "text/plain", "content": "", "metadata": [] })),
        (21, json!({ "type": "application/json", "content": deep })),
        (22, json!({ "type": "text/plain", "content": null })),
        (23, json!({ "content": "" })),
        (23, json!({ "type": "plain", "content": "" })),
        (26, json!({ "type": "text/plain", "content": "", "from": "a@b@c" })),
        (32, json!({ "type": "text/plain", "content": "", "from": "carol" })),
        (32, json!({ "type": "text/plain", "content": "", "pp": "carol" })),
    ] {
        (envelope["id"], envelope["to"]) = (json!("m"), json!("bo"));
        ana.send(envelope).await;
        ana.fails("m", code).await;
    }
    for (to, code) in [
        ("nobody", 42),
        ("bo/absent", 42),
        ("bo@elsewhere.test", 44),
        ("bo@notexample.test", 44),
        ("", 42),
        ("none@groups.example.test", 42),
        ("none@services.example.test", 42),
    ] {
        ana.send(json!({ "to": to, "type": "text/plain", "content": "no id, so no word" })).await;
        ana.say(to, "m").await;
        ana.fails("m", code).await;
    }
    for (code, envelope) in [
        (27, json!({ "method": "get" })),
        (27, json!({ "method": "fly", "uri": "/a" })),
        (27, json!({ "method": "get", "uri": "/%" })),
        (23, json!({ "method": "set", "uri": "/a", "resource": {} })),
    ] {
        let mut envelope = envelope;
        (envelope["id"], envelope["to"]) = (json!("c"), json!("bo"));
        assert_has(
            &ana.ask(envelope).await,
            json!({ "id": "c", "status": "failure", "reason": { "code": code } }),
        );
    }
    bo.is_quiet().await;
}

#[tokio::test]
async fn an_envelope_is_measured_as_it_would_be_delivered() {
    let cluster = cluster().start().await;
    let (mut ana, mut bo) = (
        Session::available(&cluster.nodes[0], "ana/x").await,
        Session::available(&cluster.nodes[1], "bo/y").await,
    );
    let mut send = async |bytes: usize| {
        ana.send(
            json!({ "id": "m", "to": "bo/y", "type": "text/plain", "content": "x".repeat(bytes) }),
        )
        .await
    };
    send(0).await;
    let room = 999_999 - bo.client.text().await.len();
    send(room + 1).await;
    send(room).await;
    assert_eq!(bo.client.text().await.len(), 999_999);
    ana.fails("m", 34).await;
    ana.is_quiet().await;
    bo.is_quiet().await;
}

/// Which of the sessions get a message for `to`.
async fn reached(
    sender: &mut Session,
    sessions: &mut [Session],
    to: &str,
    cluster: &Cluster,
) -> Vec<usize> {
    sender.say(to, "m").await;
    let (verdict, mut reached) = (sender.next().await, Vec::new());
    for (index, session) in sessions.iter_mut().enumerate() {
        // A backend reaches a session whatever its presence.
        cluster.routers[0].api().send(&session.address(), "end").await;
        if session.next().await["content"] == "m" {
            reached.push(index);
            session.hears("end").await;
        }
    }
    assert_eq!(verdict["event"], if reached.is_empty() { "failed" } else { "dispatched" });
    reached
}

#[tokio::test]
async fn presence_decides_which_sessions_get_a_message() {
    let cluster = cluster().start().await;
    let mut sender = Session::guest(&cluster.nodes[0]).await;
    sender.set("/receipt", "receipt", json!({ "events": ["dispatched", "failed"] })).await;
    let mut sessions = Vec::new();
    for index in 0..3 {
        sessions.push(Session::of(&cluster.nodes[index % 2], &format!("bo/{index}")).await);
    }
    assert!(reached(&mut sender, &mut sessions, "bo/0", &cluster).await.is_empty());

    let by_priority =
        |priority| json!({ "routingRule": "identityByPriority", "priority": priority });
    let (plain, turns) = (|| json!({ "status": "busy" }), || json!({ "roundRobin": true }));
    let cases: [(_, &[(_, &[usize])]); 5] = [
        (
            [plain(), json!({ "status": "invisible" }), json!({ "status": "unavailable" })],
            &[("bo", &[0, 1]), ("bo/1", &[1]), ("bo/2", &[])],
        ),
        (
            [plain(), json!({ "routingRule": "instance" }), json!({ "routingRule": "identity" })],
            &[("bo", &[0, 2]), ("bo/1", &[1])],
        ),
        ([by_priority(2), by_priority(-1), by_priority(2)], &[("bo", &[0, 2]), ("bo/1", &[1])]),
        (
            [json!({ "routingRule": "promiscuous" }), plain(), json!({ "promiscuous": true })],
            &[("bo/1", &[0, 1, 2]), ("bo/absent", &[0, 2]), ("bo/0", &[0, 2])],
        ),
        (
            [turns(), turns(), plain()],
            &[("bo", &[0, 2]), ("bo", &[1, 2]), ("bo/1", &[1]), ("bo", &[0, 2])],
        ),
    ];
    for (presences, sends) in cases {
        for (session, presence) in sessions.iter_mut().zip(&presences) {
            session.set("/presence", "presence", presence.clone()).await;
        }
        for (to, expected) in sends {
            assert_eq!(
                reached(&mut sender, &mut sessions, to, &cluster).await,
                *expected,
                "{to} among {presences:?}"
            );
        }
    }
    assert_eq!(
        sessions[0]
            .command("set", "/presence", Some(("presence", json!({ "routingRule": "domain" }))))
            .await,
        Err(66)
    );

    sessions[0].set("/presence", "presence", json!({ "echo": true })).await;
    sessions[0].say(&sender.own, "echo").await;
    assert_eq!(sessions[0].hears("echo").await["from"], sender.hears("echo").await["from"]);
}

#[tokio::test]
async fn routing_rules_outlast_a_new_router_and_an_emptied_store() {
    let mut cluster = cluster().start().await;
    let mut sender = Session::guest(&cluster.nodes[0]).await;
    sender.set("/receipt", "receipt", json!({ "events": ["dispatched", "failed"] })).await;
    let mut sessions = [
        Session::present(&cluster.nodes[0], "bo/0", json!({ "promiscuous": true })).await,
        Session::available(&cluster.nodes[1], "bo/1").await,
        Session::of(&cluster.nodes[1], "bo/2").await,
    ];
    cluster.redis.query::<()>(&["FLUSHALL"]).await;
    cluster.routers[0].kill().start();
    cluster.linked().await;
    assert_eq!(reached(&mut sender, &mut sessions, "bo/1", &cluster).await, [0, 1]);
    assert_eq!(reached(&mut sender, &mut sessions, "bo", &cluster).await, [0, 1]);
}

#[tokio::test]
async fn an_accounts_messages_wait_until_it_is_available_and_says_received() {
    let cluster = cluster().start().await;
    make_account(&cluster, "bo").await;
    let mut ana = Session::available(&cluster.nodes[0], "ana").await;
    ana.set("/receipt", "receipt", json!({ "events": ["dispatched", "received", "failed"] })).await;
    ana.send(json!({ "to": "bo", "type": "text/plain", "content": "no id, so not kept" })).await;
    for (to, text) in [("bo", "one"), ("bo/gone", "two"), ("bo", "two")] {
        ana.say(to, text).await;
        assert_has(&ana.next().await, json!({ "id": text, "event": "dispatched" }));
    }

    let mut bo = Session::of(&cluster.nodes[1], "bo").await;
    assert_has(
        &bo.get("/account").await.unwrap(),
        json!({ "inboxSize": 10_000, "isTemporary": false }),
    );
    for (letter, text) in bo.collect(3).await.iter().zip(["one", "two", "two"]) {
        assert_has(letter, json!({ "from": ana.own, "content": text }));
    }
    bo.send(json!({ "id": "one", "to": ana.own, "event": "received" })).await;
    assert_has(&ana.next().await, json!({ "id": "one", "event": "received" }));
    bo.set("/account", "account", json!({ "inboxSize": 2 })).await;
    bo.finish(&cluster).await;
    until(async || {
        cluster.redis.query::<u32>(&["ZCARD", "tl:{lime://bo@example.test}:mail-order"]).await == 2
    })
    .await;

    ana.say("bo", "three").await;
    ana.fails("three", 34).await;
    let mut bo = Session::of(&cluster.nodes[0], "bo").await;
    assert!(bo.collect(2).await.iter().all(|letter| letter["content"] == "two"));
    bo.set("/account", "account", json!({ "inboxSize": 0 })).await;
    bo.finish(&cluster).await;
    ana.say("bo", "four").await;
    ana.fails("four", 42).await;
}

/// Each writes all before it reads any, which is more than the sockets hold.
#[tokio::test]
async fn ten_thousand_each_way_with_slow_readers_all_arrive_or_fail() {
    let cluster = cluster()
        .with("TRUNKLINE_WRITE_STALL", "2m")
        .with("TRUNKLINE_MAX_UNWRITTEN", "1MiB")
        .start()
        .await;
    let mut pair =
        [Session::guest(&cluster.nodes[0]).await, Session::guest(&cluster.nodes[1]).await];
    for session in &mut pair {
        session.set("/receipt", "receipt", json!({ "events": ["dispatched", "failed"] })).await;
    }
    let names = [pair[1].own.clone(), pair[0].own.clone()];
    let is_reading = tokio_util::sync::CancellationToken::new();
    let exchange = async |(session, to): (Session, String)| {
        let (mut sink, mut stream) = session.client.socket.split();
        let write = async {
            for id in 0..10_000 {
                sink.feed(json!({ "id": id.to_string(), "to": to, "type": "text/plain", "content": "x".repeat(1500) }).to_string().into()).await.unwrap();
            }
            sink.send(
                json!({ "id": "end", "to": "nobody", "type": "text/plain", "content": "" })
                    .to_string()
                    .into(),
            )
            .await
            .unwrap();
            is_reading.cancel();
        };
        let read = async {
            is_reading.cancelled().await;
            let (mut heard, mut dispatched, mut failed) = (Vec::new(), 0, 0);
            while dispatched + failed < 10_001 {
                let envelope: Value = serde_json::from_str(
                    soon(stream.next()).await.unwrap().unwrap().to_text().unwrap(),
                )
                .unwrap();
                match envelope["event"].as_str() {
                    Some("dispatched") => dispatched += 1,
                    Some(_) => failed += 1,
                    None => heard.push(envelope["id"].as_str().unwrap().parse::<u32>().unwrap()),
                }
            }
            (heard, dispatched)
        };
        let ((), counts) = tokio::join!(write, read);
        (counts, stream)
    };
    // A node stops reading from a client that does not read, so the writers may need the readers.
    let watch = async {
        until(async || {
            is_reading.is_cancelled()
                || cluster.nodes[0].metric("node_outbox_bytes").await > 900_000
        })
        .await;
        is_reading.cancel();
        assert!(cluster.nodes[0].metric("node_outbox_bytes").await <= 1024 * 1024);
    };
    let (results, ()) = tokio::join!(
        futures_util::future::join_all(pair.into_iter().zip(names).map(exchange)),
        watch
    );
    let owed = [results[1].0.1, results[0].0.1];
    for (((mut heard, _), mut stream), owed) in results.into_iter().zip(owed) {
        while heard.len() < owed {
            heard.push(
                serde_json::from_str::<Value>(
                    soon(stream.next()).await.unwrap().unwrap().to_text().unwrap(),
                )
                .unwrap()["id"]
                    .as_str()
                    .unwrap()
                    .parse()
                    .unwrap(),
            );
        }
        assert!(heard.is_sorted_by(|a, b| a < b) && heard.len() == owed && owed > 500);
    }
}

#[tokio::test]
async fn mail_waits_for_no_other_letter_and_is_confirmed_only_to_its_own_sender() {
    let cluster = cluster().start().await;
    let node = &cluster.nodes[0];
    make_account(&cluster, "bo").await;
    cluster.routers[0].api().outcome(stored("lime://bo@example.test", "ignored", HOUR)).await;
    for name in ["ana", "cy"] {
        let mut sender = Session::of(node, name).await;
        sender.set("/receipt", "receipt", json!({ "events": ["dispatched"] })).await;
        sender.say("bo/phone", "1").await;
        assert_eq!(sender.next().await["event"], "dispatched");
    }

    let mut bo = Session::of(node, "bo/phone").await;
    bo.hears("ignored").await;
    bo.send(json!({ "id": "c", "method": "set", "uri": "/presence", "type": mime("presence"), "resource": { "routingRule": "instance" } })).await;
    let ids = [bo.next().await, bo.next().await, bo.next().await]
        .map(|mut envelope| envelope["id"].take());
    assert_eq!(ids.iter().filter(|id| **id == "1").count(), 2);
    for event in ["received", "consumed"] {
        bo.send(json!({ "id": "1", "to": "ana", "event": event })).await;
    }
    let letters = async || {
        cluster.redis.query::<u32>(&["ZCARD", "tl:{lime://bo@example.test}:mail-order"]).await
    };
    until(async || letters().await == 2).await;
    bo.finish(&cluster).await;

    let mut bo = Session::of(node, "bo/phone").await;
    bo.hears("ignored").await;
    assert_eq!(only(bo.collect(1).await)["from"], "cy@example.test/default");
}
