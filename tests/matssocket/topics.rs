//! Subscriptions and replay.

use super::*;

#[tokio::test]
async fn a_returning_client_gets_what_it_missed_or_is_told_that_it_cannot() {
    let cluster = cluster().with("TRUNKLINE_MAX_HISTORY_MESSAGES", "2").start().await;
    let (api, mut socket) = (cluster.routers[0].api(), Socket::join(&cluster.nodes[0], None).await);
    let sub = |eid: &str, smid: &Value| json!({ "t": "SUB", "eid": eid, "smid": smid });
    socket
        .send(json!([
            sub("prices", &Value::Null),
            sub("prices", &Value::Null),
            sub("secrets", &Value::Null)
        ]))
        .await;
    for answer in ["SUB_OK", "SUB_OK", "SUB_NO_AUTH"] {
        socket.expect(json!({ "t": answer })).await;
    }
    api.send("topic://prices", "0").await;
    let mut last = socket.expect(json!({ "t": "PUB", "eid": "prices", "msg": 0 })).await;
    assert!(last["tid"].is_string());

    let sid = socket.sid.clone();
    drop(socket);
    for (missed, answer, replayed) in
        [(1..3, "SUB_OK", 1..3), (3..3, "SUB_OK", 3..3), (3..7, "SUB_LOST", 5..7)]
    {
        for number in missed {
            api.send("topic://prices", number.to_string()).await;
        }
        let mut socket = Socket::open(&cluster.nodes[1]).await;
        socket.send(json!([hello(&token("ana"), Some(&sid)), sub("prices", &last["smid"])])).await;
        let mut socket = socket.welcomed().await;
        socket.expect(json!({ "t": answer, "eid": "prices" })).await;
        for number in replayed {
            last = socket.expect(json!({ "t": "PUB", "msg": number })).await;
        }
        socket.is_quiet().await;
    }
    let mut socket = Socket::join(&cluster.nodes[0], None).await;
    socket.send(sub("prices", &json!("from another server"))).await;
    socket.expect(json!({ "t": "SUB_LOST" })).await;
    socket.is_quiet().await;
}

#[tokio::test]
async fn subscriptions_belong_to_the_session_and_are_authorized_afresh() {
    let mut cluster = cluster().start().await;
    let (api, mut socket) = (cluster.routers[0].api(), Socket::join(&cluster.nodes[0], None).await);
    socket.send(json!([{ "t": "SUB", "eid": "prices" }, { "t": "SUB", "eid": "news" }, { "t": "UNSUB", "eid": "prices" }])).await;
    socket.expect(json!({ "t": "SUB_OK" })).await;
    socket.expect(json!({ "t": "SUB_OK" })).await;
    socket.is_quiet().await;
    cluster.nodes[0].kill().start();

    let mut socket = Socket::join(&cluster.nodes[1], Some(&socket.sid)).await;
    api.deliveries(request(&["topic://prices"], "1")).await;
    api.deliveries(request(&["topic://news"], "2")).await;
    socket.expect(json!({ "t": "PUB", "eid": "news", "msg": 2 })).await;

    socket.client.socket.close(None).await.unwrap();
    cluster.nodes[1].metric_reaches("node_client_sockets", 0).await;
    cluster.routers[0].kill().env("TRUNKLINE_ALLOW", "").start();
    cluster.linked().await;
    Socket::join(&cluster.nodes[0], Some(&socket.sid))
        .await
        .expect(json!({ "t": "SUB_NO_AUTH", "eid": "news" }))
        .await;
}
