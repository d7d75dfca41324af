//! Opening, resuming and ending.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use trunkline_client::api::{ListPresenceRequest, Outcome};

use super::*;

#[tokio::test]
async fn a_second_frame_need_not_wait_for_welcome_and_may_be_large() {
    let cluster = cluster().start().await;
    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    let mut socket = Socket::greet(&cluster.nodes[0], &token("ana"), None).await;
    socket.send(json!({ "t": "SEND", "eid": "Shop.a", "tid": "t", "cmid": 0, "msg": "x".repeat(200_000), "unknown": 1 })).await;
    let mut socket = socket.welcomed().await;
    assert_eq!(accept(&mut consumer).await.1.body.len(), 200_002);
    socket.expect(json!({ "t": "ACK", "cmid": "0" })).await;
}

#[tokio::test]
async fn a_session_resumes_on_any_node_for_its_own_user_alone() {
    let cluster = cluster().start().await;
    let mut old = Socket::join(&cluster.nodes[0], None).await;
    let sid = old.sid.clone();
    let (code, reason) =
        Socket::greet(&cluster.nodes[1], &token("bo"), Some(&sid)).await.client.closed().await;
    assert!(code == 1008 && reason.contains("does not match"));
    assert_eq!(
        Socket::greet(&cluster.nodes[1], &token("ana"), Some("unknown"))
            .await
            .client
            .closed()
            .await
            .0,
        4001
    );
    old.is_quiet().await;

    for node in [1, 1, 0] {
        let new = Socket::join(&cluster.nodes[node], Some(&sid)).await;
        let (code, reason) = old.client.closed().await;
        assert!(new.sid == sid && code == 4003 && reason.contains("same MatsSocketSessionId"));
        old = new;
    }
    assert_eq!(cluster.routers[0].api().send("mats://ana", "1").await, Outcome::Stored);
    old.expect(json!({ "t": "SEND", "msg": 1 })).await;
}

#[tokio::test]
async fn a_protocol_error_closes_with_4004() {
    let cluster = cluster().start().await;
    let node = &cluster.nodes[0];
    for frame in
        ["{", "{}", r#"[{"t":"PING","x":1}]"#, r#"[{"t":"HELLO","an":"a","av":"1","auth":"x"}]"#]
    {
        let mut socket = Socket::open(node).await;
        socket.client.send(frame).await;
        assert_eq!(socket.client.closed().await.0, 4004, "{frame}");
    }
    for (envelope, code) in [
        (json!({ "t": "WHAT" }), 4004),
        (json!({ "t": "SEND", "eid": "Shop.a", "cmid": 1 }), 4004),
        (json!({ "t": "SEND", "eid": "Shop.a", "tid": "t" }), 4004),
        (json!({ "t": "RESOLVE", "tid": "t", "cmid": 1 }), 4004),
        (json!({ "t": "ACK" }), 4004),
        (json!({ "t": "ACK", "smid": "a", "ids": ["a"] }), 4004),
        (hello(&token("ana"), None), 1008),
    ] {
        let mut socket = Socket::join(node, None).await;
        socket.send(envelope).await;
        assert_eq!(socket.client.closed().await.0, code);
    }
    let mut socket = Socket::join(node, None).await;
    socket.client.send(b"[]".to_vec()).await;
    assert_eq!(socket.client.closed().await.0, 4004);
    until(async || cluster.routers[0].api().send("mats://ana", "1").await == Outcome::Offline)
        .await;
}

#[tokio::test]
async fn how_a_socket_closes_decides_whether_its_session_ends() {
    let mut cluster = cluster().start().await;
    let api = cluster.routers[0].api();
    let is_gone = async |socket: &Socket| {
        until(async || api.send(&socket.address(), "1").await == Outcome::Offline).await
    };
    for (code, ends) in [(4000, true), (1001, true), (4002, false), (1000, false)] {
        let mut socket = Socket::join(&cluster.nodes[0], None).await;
        socket
            .client
            .socket
            .close(Some(CloseFrame { code: code.into(), reason: "".into() }))
            .await
            .unwrap();
        assert!(socket.client.frame().await.is_close());
        if ends {
            is_gone(&socket).await;
            assert_eq!(
                Socket::greet(&cluster.nodes[1], &token("ana"), Some(&socket.sid))
                    .await
                    .client
                    .closed()
                    .await
                    .0,
                4001
            );
        } else {
            Socket::join(&cluster.nodes[1], Some(&socket.sid)).await;
        }
    }

    let mut socket = Socket::join(&cluster.nodes[0], None).await;
    for _twice in 0..2 {
        let (mut stream, mut response) =
            (TcpStream::connect(loopback(cluster.nodes[1].port)).await.unwrap(), String::new());
        stream
            .write_all(
                format!(
                    "POST /matssocket/close_session?session_id={} HTTP/1.0\r\n\r\n",
                    socket.sid
                )
                .as_bytes(),
            )
            .await
            .unwrap();
        stream.read_to_string(&mut response).await.unwrap();
        assert!(response.contains(" 204 "), "{response}");
    }
    assert_eq!(socket.client.closed().await.0, 4000);
    is_gone(&socket).await;

    let mut socket = Socket::join(&cluster.nodes[0], None).await;
    cluster.nodes[0].terminate();
    assert_eq!(socket.client.closed().await.0, 1012);
    let mut socket = Socket::join(&cluster.nodes[1], Some(&socket.sid)).await;
    api.disconnect("mats://ana", false).await;
    assert_eq!(socket.client.closed().await, (4000, "bye".into()));
    assert_eq!(api.send("mats://ana", "1").await, Outcome::Offline, "detached sessions end too");
}

#[tokio::test]
async fn a_session_outlasts_its_time_while_attached_and_not_after() {
    let cluster = cluster()
        .with("TRUNKLINE_SESSION_TIME", "4s")
        .with("TRUNKLINE_MAX_SESSIONS", "2")
        .start()
        .await;
    let (api, mut kept) = (cluster.routers[0].api(), Socket::join(&cluster.nodes[0], None).await);
    let left = Socket::join(&cluster.nodes[1], None).await.address();
    let (code, reason) =
        Socket::greet(&cluster.nodes[0], &token("ana"), None).await.client.closed().await;
    assert!(code == 1008 && reason.contains("max-sessions"));
    until(async || api.send(&left, "1").await == Outcome::Offline).await;
    assert_eq!(api.send("mats://ana", "2").await, Outcome::Stored);
    kept.expect(json!({ "t": "SEND", "msg": 2 })).await;
    Socket::join(&cluster.nodes[1], None).await;
}

#[tokio::test]
async fn presence_shows_the_application_and_its_last_activity() {
    let cluster = cluster().start().await;
    let (api, mut socket) = (cluster.routers[0].api(), Socket::join(&cluster.nodes[0], None).await);
    let listed = async || {
        only(
            api.relay()
                .list_presence(ListPresenceRequest::default())
                .await
                .unwrap()
                .into_inner()
                .clients,
        )
    };
    let first = listed().await;
    assert_eq!(
        (first.address, &*first.app_name, &*first.app_version),
        (socket.address(), "Shop", "3")
    );
    socket.send(order("SEND", 0)).await;
    until(async || listed().await.active_at.is_some_and(|at| Some(at) != first.active_at)).await;
}

#[tokio::test]
async fn a_session_keeps_its_dialect() {
    let cluster = cluster().start().await;
    let mut released = Socket::join(&cluster.nodes[0], None).await;
    let mut draft = Client::at(cluster.nodes[1].port, "/matssocket").await.unwrap();
    let hello =
        json!([{ "type": "HELLO", "sessionId": released.sid, "jwt_access_token": token("ana") }]);
    draft.send(hello.to_string()).await;
    assert_has(&draft.json().await[0], json!({ "type": "WELCOME", "subType": "NEW" }));
    released.is_quiet().await;
}
