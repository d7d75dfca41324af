//! Tokens on a live socket.

use super::*;

/// A socket whose token has expired by the time that this returns.
async fn lapsed(node: &Node) -> (Socket, String) {
    loop {
        let expiry = now_seconds() + 1.5;
        let token = jwt(&json!({ "sub": "ana", "exp": expiry }));
        let mut socket = Socket::greet(node, &token, None).await;
        // On a busy machine it may expire too soon.
        if let Ok(welcome) =
            serde_json::from_str::<Value>(socket.client.frame().await.to_text().unwrap())
        {
            socket.sid = welcome[0]["sid"].as_str().unwrap().to_owned();
            until(async || now_seconds() > expiry + 0.1).await;
            return (socket, token);
        }
    }
}

#[tokio::test]
async fn messages_both_ways_wait_for_a_new_token() {
    let cluster = cluster().start().await;
    let api = cluster.routers[0].api();
    let (mut consumer, (mut socket, old)) =
        (api.consume("shop", 0).await, lapsed(&cluster.nodes[0]).await);
    socket.is_quiet().await;
    api.send(&socket.address(), "1").await;
    socket.expect(json!({ "t": "REAUTH" })).await;

    let mut stale = order("SEND", 0);
    stale["auth"] = old.into();
    socket.send(json!([stale.clone(), { "t": "SUB", "eid": "news" }])).await;
    socket.is_quiet().await;
    assert_eq!(cluster.nodes[0].metric("node_client_messages_total").await, 0);
    socket.send(json!({ "t": "AUTH", "auth": token("ana") })).await;
    socket.expect(json!({ "t": "SEND", "msg": 1 })).await;
    socket.expect(json!({ "t": "SUB_OK" })).await;
    accept(&mut consumer).await;
    socket.expect(json!({ "t": "ACK", "cmid": "0" })).await;

    // A message that is sent again has its old token.
    stale["cmid"] = 1.into();
    socket.send(stale).await;
    assert_eq!(accept(&mut consumer).await.1.id, "1");
}

#[tokio::test]
async fn only_so_much_is_held() {
    let cluster = cluster().start().await;
    let (mut socket, _) = lapsed(&cluster.nodes[0]).await;
    socket.send((0..=500).map(|cmid| order("SEND", cmid)).collect()).await;
    socket.expect(json!({ "t": "REAUTH" })).await;
    for cmid in 100..500 {
        socket.expect(json!({ "t": "RETRY", "cmid": cmid.to_string() })).await;
    }
    assert_eq!(socket.client.closed().await.0, 1008);
}

#[tokio::test]
async fn another_users_token_is_refused_and_the_session_is_unharmed() {
    let cluster = cluster().start().await;
    let (mut socket, mut envelope) =
        (Socket::join(&cluster.nodes[0], None).await, order("SEND", 1));
    envelope["auth"] = token("bo").into();
    socket.send(json!([order("SEND", 0), envelope])).await;
    assert_eq!(socket.client.closed().await.0, 1008);
    assert_eq!(
        cluster.nodes[0].metric("node_client_messages_total").await,
        0,
        "a frame's last token is for all of it"
    );
    Socket::join(&cluster.nodes[1], Some(&socket.sid)).await.is_quiet().await;
}

#[tokio::test]
async fn a_backend_can_ask_for_a_new_token_which_comes_with_the_reply() {
    let cluster = cluster().start().await;
    let (api, (mut socket, _)) = (cluster.routers[0].api(), lapsed(&cluster.nodes[0]).await);
    let renew = async {
        socket.expect(json!({ "t": "REAUTH" })).await;
        socket.send(json!({ "t": "AUTH", "auth": token("ana") })).await;
        let request = socket.expect(json!({ "t": "REQUEST", "eid": "MatsSocket.renewAuth" })).await;
        socket.send(json!({ "t": "RESOLVE", "smid": request["smid"], "cmid": 0, "msg": {}, "auth": token("ana") })).await;
    };
    assert_eq!(
        tokio::join!(api.call("mats://ana", message("MatsSocket.renewAuth", "")), renew)
            .0
            .unwrap()
            .body,
        "{}"
    );
}
