//! Groups, their members, and messages to them.

use super::*;

const TEAM: &str = "team@groups.example.test";

async fn seat(session: &mut Session, address: &str, role: &str) -> Result<Value, u64> {
    session
        .command(
            "set",
            &format!("/groups/{TEAM}/members"),
            Some(("groupmember", json!({ "address": address, "role": role }))),
        )
        .await
}

#[tokio::test]
async fn a_private_group_delivers_to_its_members_by_their_roles() {
    let cluster = cluster().start().await;
    make_account(&cluster, "away").await;
    let mut all = Vec::new();
    for (index, name) in ["owner", "mod", "listener", "stranger"].into_iter().enumerate() {
        all.push(Session::available(&cluster.nodes[index % 2], name).await);
    }
    let [owner, moderator, listener, stranger] = &mut all[..] else { unreachable!() };
    let made = owner
        .set("/groups", "group", json!({ "identity": TEAM, "name": "Team", "creator": "liar" }))
        .await;
    assert_has(
        &made,
        json!({ "type": "private", "creator": "owner@example.test", "members": format!("/groups/{TEAM}/members") }),
    );
    assert_eq!(
        stranger.command("set", "/groups", Some(("group", json!({ "identity": TEAM })))).await,
        Err(66)
    );

    seat(owner, "mod", "moderator").await.unwrap();
    for (member, role) in [("listener", "listener"), ("away", "member")] {
        seat(moderator, member, role).await.unwrap();
    }
    assert_eq!(seat(moderator, "unknown", "member").await, Err(67));
    let refused = [
        seat(moderator, "owner", "member").await,
        seat(moderator, "mod", "owner").await,
        seat(listener, "listener", "member").await,
        seat(stranger, "stranger", "member").await,
        seat(listener, "listener/other", "listener").await,
        seat(owner, "owner", "member").await,
    ];
    assert_eq!(refused, [const { Err(66) }; 6]);
    assert_eq!(listener.get("/groups/team/members?role=member").await.unwrap()["total"], 1);
    assert_eq!(listener.get("/groups").await.unwrap()["items"][0]["name"], "Team");

    moderator.set("/receipt", "receipt", json!({ "events": ["dispatched", "failed"] })).await;
    moderator.say(TEAM, "hello").await;
    assert_eq!(moderator.next().await["event"], "dispatched");
    let stored = only(Session::of(&cluster.nodes[0], "away").await.collect(1).await);
    for copy in [owner.hears("hello").await, listener.hears("hello").await, stored] {
        assert_has(&copy, json!({ "from": TEAM, "pp": moderator.own, "content": "hello" }));
    }
    for outsider in [&mut *listener, stranger] {
        outsider.say(TEAM, "no").await;
        outsider.fails("no", 32).await;
    }

    owner.command("subscribe", "/groups/team/members", None).await.unwrap();
    listener.command("delete", "/groups/team/members/listener", None).await.unwrap();
    assert_has(
        &owner.next().await,
        json!({ "method": "observe", "uri": format!("/groups/{TEAM}/members/listener@example.test"), "resource": null }),
    );
    assert_eq!(
        (
            listener.get("/groups/team").await,
            listener.get("/groups").await.unwrap()["total"].take()
        ),
        (Err(66), json!(0))
    );
    assert_eq!(moderator.command("delete", "/groups/team", None).await, Err(66));
    owner.command("delete", "/groups/team", None).await.unwrap();
    assert_eq!(moderator.get("/groups/team").await, Err(67));
}

#[tokio::test]
async fn anyone_joins_a_public_group_and_a_temporary_one_ends_with_its_session() {
    let mut cluster = cluster().start().await;
    let (mut ana, mut guest) = (
        Session::available(&cluster.nodes[0], "ana").await,
        Session::guest(&cluster.nodes[1]).await,
    );
    ana.set("/groups/team", "group", json!({ "type": "public" })).await;
    let own = guest.own.clone();
    assert_eq!(
        [seat(&mut guest, &own, "moderator").await, seat(&mut guest, &own, "member").await],
        [Err(66), Ok(Value::Null)]
    );
    guest.say(TEAM, "hi").await;
    ana.hears("hi").await;

    let mut uris = Vec::new();
    for name in ["bo", "cy"] {
        let mut maker = Session::of(&cluster.nodes[0], name).await;
        let made = maker.set("/groups", "group", json!({ "type": "temporary" })).await;
        maker
            .set(made["members"].as_str().unwrap(), "groupmember", json!({ "identity": own }))
            .await;
        uris.push((format!("/groups/{}", made["identity"].as_str().unwrap()), maker));
        assert!(guest.get(&uris.last().unwrap().0).await.is_ok());
    }
    let (uri, maker) = uris.pop().unwrap();
    maker.finish(&cluster).await;
    until(async || guest.get(&uri).await == Err(67)).await;
    cluster.nodes[0].kill();
    until(async || guest.get(&uris[0].0).await == Err(67)).await;
    assert_eq!(guest.get("/groups").await.unwrap()["total"], 1);

    guest.finish(&cluster).await;
    let mut ana = Session::of(&cluster.nodes[1], "ana").await;
    until(async || ana.get("/groups/team/members").await.unwrap()["total"] == 1).await;
}

#[tokio::test]
async fn a_member_who_is_removed_or_deleted_keeps_nothing() {
    let cluster = cluster().start().await;
    let node = &cluster.nodes[0];
    make_account(&cluster, "cy").await;
    let (mut ana, mut bo) =
        (Session::available(node, "ana").await, Session::available(node, "bo").await);
    let guest = Session::guest(&cluster.nodes[1]).await;
    ana.set("/groups/team", "group", json!({})).await;
    for member in ["bo/default", "cy", &guest.own] {
        seat(&mut ana, member, "member").await.unwrap();
    }
    bo.command("subscribe", "/groups/team", None).await.unwrap();
    seat(&mut ana, "bo", "listener").await.unwrap();
    assert_eq!(bo.next().await["resource"]["role"], "listener");
    bo.say(TEAM, "no").await;
    bo.fails("no", 32).await;
    ana.command("delete", "/groups/team/members/bo", None).await.unwrap();
    assert_has(&bo.next().await, json!({ "method": "observe", "resource": null }));

    let request = trunkline_client::api::AccountRequest { address: format!("lime://cy@{DOMAIN}") };
    cluster.routers[0].api().relay().delete_account(request).await.unwrap();
    guest.finish(&cluster).await;
    until(async || ana.get("/groups/team/members").await.unwrap()["total"] == 1).await;
    ana.say("bo", "last").await;
    bo.hears("last").await;
}

#[tokio::test]
async fn groups_are_limited_in_size_and_by_their_creator() {
    let cluster = cluster().with("TRUNKLINE_MAX_GROUPS", "1").start().await;
    let node = &cluster.nodes[0];
    let (mut ana, mut bo) = (Session::of(node, "ana").await, Session::of(node, "bo").await);
    let group = |description: String| Some(("group", json!({ "description": description })));
    assert_eq!(ana.command("set", "/groups/team", group("x".repeat(17_000))).await, Err(34));
    ana.command("set", "/groups/team", group("x".repeat(9000))).await.unwrap();
    let more = Some(("group", json!({ "name": "x".repeat(9000) })));
    assert_eq!(ana.command("merge", "/groups/team", more).await, Err(34));

    seat(&mut ana, "bo", "owner").await.unwrap();
    ana.command("delete", "/groups/team/members/ana", None).await.unwrap();
    assert_eq!(ana.command("set", "/groups/other", group(String::new())).await, Err(34));
    bo.command("delete", "/groups/team", None).await.unwrap();
    ana.command("set", "/groups/other", group(String::new())).await.unwrap();
}
