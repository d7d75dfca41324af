//! The server's resources, and commands between clients.

use super::*;

fn identities(collection: &Value) -> Vec<&str> {
    collection["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item["identity"].as_str().unwrap().split('@').next().unwrap())
        .collect()
}

#[tokio::test]
async fn contacts_are_kept_filtered_paged_and_limited() {
    let cluster = cluster().with("TRUNKLINE_MAX_LIST_ITEMS", "5").start().await;
    let mut ana = Session::of(&cluster.nodes[0], "ana").await;
    for name in ["a", "b", "c", "d"] {
        ana.set("/contacts", "contact", json!({ "identity": name, "group": "Old friends", "extras": { "x": "1" }, "mine": [1] })).await;
    }
    ana.set("/contacts/zo%C3%AB%40example.test", "contact", json!({ "sharePresence": false }))
        .await;
    assert_eq!(
        ana.command("set", "/contacts", Some(("contact", json!({ "identity": "f" })))).await,
        Err(34)
    );
    ana.finish(&cluster).await;

    let mut ana = Session::of(&cluster.nodes[1], "ana").await;
    let response = ana.ask(json!({ "id": "1", "from": ana.own, "method": "get", "uri": "lime://ana@example.test/contacts?sharePresence=true&take=3" })).await;
    assert_has(
        &response,
        json!({ "status": "success", "type": mime("collection"), "resource": { "total": 4, "itemType": mime("contact") } }),
    );
    assert_eq!(identities(&response["resource"]), ["a", "b", "c"]);
    for (query, expected) in [
        ("/Contacts/?$skip=3&$take=9", &["d", "zoë"][..]),
        ("/contacts?group=old%20friends&skip=2", &["c", "d"]),
        ("/contacts?name=none", &[]),
    ] {
        assert_eq!(identities(&ana.get(query).await.unwrap()), expected);
    }

    ana.command(
        "merge",
        "/contacts",
        Some(("contact", json!({ "identity": "A", "group": null, "extras": { "y": "2" } }))),
    )
    .await
    .unwrap();
    assert_has(
        &ana.get("/contacts/a@example.test").await.unwrap(),
        json!({ "group": null, "extras": { "x": "1", "y": "2" }, "mine": [1] }),
    );
    ana.set("/contacts", "contact", json!({ "identity": "b" })).await;
    assert_eq!(ana.get("/contacts/b").await, Ok(json!({ "identity": "b@example.test" })));
    assert_eq!(
        [
            ana.command("delete", "/contacts/b", None).await,
            ana.command("delete", "/contacts/b", None).await,
            ana.get("/contacts/b").await
        ],
        [Ok(Value::Null), Err(67), Err(67)]
    );

    for (method, uri, resource, code) in [
        ("set", "/contacts", None, 22),
        ("set", "/contacts", Some(("presence", json!({}))), 23),
        ("set", "/contacts", Some(("contact", json!({}))), 64),
        ("set", "/contacts", Some(("contact", json!({ "identity": "a", "isPending": "no" }))), 64),
        ("set", "/presence", Some(("presence", json!({ "status": "asleep" }))), 64),
        ("get", "/contacts?take=many", None, 64),
        ("get", "/nothing", None, 62),
        ("delete", "/ping", None, 63),
        ("get", "lime://ana@elsewhere.test/account", None, 44),
    ] {
        assert_eq!(ana.command(method, uri, resource).await, Err(code), "{method} {uri}");
    }
}

#[tokio::test]
async fn an_account_has_a_profile_and_its_owner_changes_its_password() {
    let cluster = cluster().start().await;
    make_account(&cluster, "ana").await;
    let mut ana = Session::of(&cluster.nodes[0], "ana").await;
    let mut change = async |old: &str| {
        ana.command(
            "merge",
            "/account",
            Some((
                "account",
                json!({ "fullName": "Ana", "password": base64("new"), "oldPassword": base64(old) }),
            )),
        )
        .await
    };
    assert_eq!([change("wrong").await, change("secret").await], [Err(66), Ok(Value::Null)]);
    assert_eq!(
        ana.get("/account").await,
        Ok(
            json!({ "identity": "ana@example.test", "fullName": "Ana", "isTemporary": false, "inboxSize": 10_000 })
        )
    );
    assert_eq!(
        Session::authenticate(
            &cluster.nodes[1],
            "ana/b",
            "plain",
            json!({ "password": base64("new") })
        )
        .await
        .1["state"],
        "established"
    );
    ana.command("delete", "/account", None).await.unwrap();
    assert_has(
        &ana.get("/account").await.unwrap(),
        json!({ "fullName": null, "isTemporary": false }),
    );

    let mut guest = Session::guest(&cluster.nodes[1]).await;
    assert_eq!(
        guest
            .command("set", "/account", Some(("account", json!({ "password": base64("x") }))))
            .await,
        Err(66)
    );
    guest.set("/account", "account", json!({ "city": "Lima" })).await;
    assert_has(
        &guest.get("/account").await.unwrap(),
        json!({ "city": "Lima", "isTemporary": true }),
    );
    let keys = format!("tl:{{lime://{}*", guest.own.split('/').next().unwrap());
    guest.finish(&cluster).await;
    until(async || cluster.redis.query::<Vec<String>>(&["KEYS", &keys]).await.is_empty()).await;
}

#[tokio::test]
async fn anothers_resource_needs_its_sharing_and_its_observers_are_told_across_nodes() {
    let cluster = cluster().start().await;
    let (mut gus, mut saul) = (
        Session::present(&cluster.nodes[0], "gus/a", json!({ "status": "busy", "message": "Yo" }))
            .await,
        Session::of(&cluster.nodes[1], "saul").await,
    );
    let account = json!({ "id": "1", "from": "gus@example.test", "pp": "saul@example.test", "method": "get", "uri": "lime://gus@example.test/account" });
    assert_has(
        &saul.ask(account.clone()).await,
        json!({ "status": "failure", "reason": { "code": 66 } }),
    );
    let presence = "lime://gus@example.test/presence";
    assert_eq!(saul.command("subscribe", presence, None).await, Err(66));

    gus.set("/contacts", "contact", json!({ "identity": "saul" })).await;
    assert_has(&saul.ask(account).await, json!({ "resource": { "identity": "gus@example.test" } }));
    assert_has(
        &saul.get(presence).await.unwrap(),
        json!({ "status": "busy", "message": "Yo", "instances": ["a"] }),
    );
    assert_eq!(saul.get("lime://gus@example.test/contacts").await, Err(66));

    saul.command("subscribe", presence, None).await.unwrap();
    for (change, seen) in [
        ("away", json!({ "status": "away", "message": "Yo" })),
        ("invisible", json!({ "status": "unavailable", "message": null })),
        ("available", json!({ "status": "available" })),
    ] {
        gus.command("merge", "/presence", Some(("presence", json!({ "status": change }))))
            .await
            .unwrap();
        assert_has(
            &saul.next().await,
            json!({ "id": null, "method": "observe", "uri": presence, "type": mime("presence"), "resource": seen }),
        );
        assert_has(&saul.get(presence).await.unwrap(), seen);
        assert_eq!(gus.get("/presence").await.unwrap()["status"], change);
    }
    gus.finish(&cluster).await;
    let last = saul.next().await;
    assert!(
        last["resource"]["status"] == "unavailable" && last["resource"]["lastSeen"].is_string()
    );

    let (mut gus, mut other) = (
        Session::of(&cluster.nodes[0], "gus/a").await,
        Session::of(&cluster.nodes[1], "gus/b").await,
    );
    other.command("subscribe", "/contacts", None).await.unwrap();
    gus.command("delete", "/contacts/saul", None).await.unwrap();
    assert_has(
        &other.next().await,
        json!({ "method": "observe", "uri": "lime://gus@example.test/contacts/saul@example.test", "resource": null }),
    );
    other.command("unsubscribe", "/contacts", None).await.unwrap();
    gus.set("/contacts", "contact", json!({ "identity": "x" })).await;
    gus.set("/presence", "presence", json!({ "status": "available" })).await;
    for session in [&mut saul, &mut other] {
        gus.send(json!({ "id": "m", "to": session.own, "event": "failed" })).await;
        assert_eq!(session.next().await["id"], "m", "no `observe` came first");
    }
}

#[tokio::test]
async fn a_delegate_may_do_what_it_was_given_and_no_more() {
    let cluster = cluster().start().await;
    let (mut boss, mut aide, mut bo) = (
        Session::of(&cluster.nodes[0], "boss").await,
        Session::of(&cluster.nodes[1], "aide/desk").await,
        Session::available(&cluster.nodes[0], "bo").await,
    );
    let message = |mime: &str, pp: Option<&str>| json!({ "id": "m", "from": "boss@example.test", "pp": pp, "to": "bo", "type": mime, "content": "hi" });
    let scope = json!({ "target": "aide", "messages": [{ "type": "text/plain" }], "commands": [{ "method": "set", "uri": "/contacts" }] });
    boss.set("/delegations", "delegation", scope).await;
    assert_eq!(boss.get("/delegations").await.unwrap()["items"][0]["target"], "aide@example.test");
    for pp in [Some("aide@example.test/desk"), None] {
        aide.send(message("text/plain", pp)).await;
        assert_has(
            &bo.next().await,
            json!({ "from": "boss@example.test", "pp": "aide@example.test/desk", "content": "hi" }),
        );
    }
    aide.send(message("text/html", None)).await;
    aide.fails("m", 32).await;

    let set = |uri: &str, name: &str| json!({ "id": "c", "from": "boss", "method": "set", "uri": uri, "type": mime(name), "resource": { "identity": "x", "target": "x" } });
    assert_eq!(aide.ask(set("/contacts/x", "contact")).await["status"], "success");
    assert_eq!(aide.ask(set("/account", "account")).await["reason"]["code"], 32);
    assert_eq!(identities(&boss.get("/contacts").await.unwrap()), ["x"]);

    boss.set("/delegations", "delegation", json!({ "target": "aide" })).await;
    assert_eq!(aide.ask(set("/delegations", "delegation")).await["reason"]["code"], 32);
    boss.command("delete", "/delegations/aide", None).await.unwrap();
    boss.set("/delegations", "delegation", json!({ "target": "aide/phone" })).await;
    aide.send(message("text/plain", None)).await;
    aide.fails("m", 32).await;
    bo.is_quiet().await;
}

#[tokio::test]
async fn a_command_for_another_client_is_routed_and_so_is_its_response() {
    let cluster = cluster().start().await;
    let (mut ana, mut bo) = (
        Session::of(&cluster.nodes[0], "ana").await,
        Session::available(&cluster.nodes[1], "Bo/X").await,
    );
    ana.send(
        json!({ "id": "1", "to": "bo/x", "method": "get", "status": "pending", "uri": "/ping" }),
    )
    .await;
    assert_eq!(
        bo.next().await,
        json!({ "id": "1", "from": ana.own, "to": "Bo@example.test/X", "method": "get", "uri": "/ping" })
    );
    bo.send(json!({ "id": "1", "to": ana.own, "method": "get", "uri": "/ping", "status": "success", "type": mime("ping"), "resource": {} })).await;
    assert_eq!(
        ana.next().await,
        json!({ "id": "1", "from": bo.own, "to": ana.own, "method": "get", "status": "success", "type": mime("ping"), "resource": {} })
    );

    ana.send(json!({ "to": "bo", "method": "observe", "uri": "/mood", "type": "text/plain", "resource": "fine" })).await;
    assert_has(&bo.next().await, json!({ "method": "observe", "resource": "fine" }));
    ana.send(json!({ "method": "observe", "uri": "/mood" })).await;
    assert_has(
        &ana.ask(json!({ "id": "2", "to": "nobody", "method": "set", "uri": "/a" })).await,
        json!({ "id": "2", "method": "set", "reason": { "code": 42 } }),
    );
}

#[tokio::test]
async fn a_subscription_fires_however_it_is_spelled_or_is_refused() {
    let cluster = cluster().with("TRUNKLINE_MAX_SUBSCRIPTIONS", "1").start().await;
    let mut ana = Session::of(&cluster.nodes[0], "ana/a").await;
    assert_eq!(ana.command("subscribe", "/presence/b", None).await, Err(64));
    ana.command("subscribe", "/contacts/Bo", None).await.unwrap();
    assert_eq!(ana.command("subscribe", "/account", None).await, Err(34));
    let mut other = Session::of(&cluster.nodes[1], "ana/b").await;
    other.set("/contacts", "contact", json!({ "identity": "bo@example.test" })).await;
    assert_eq!(ana.next().await["method"], "observe");
}
