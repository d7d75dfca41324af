//! The draft's dialect.

use std::io::{Read, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use trunkline_client::Code;
use trunkline_client::api::{Outcome, SendRequest, Verdict};

use super::*;

fn hello(user: &str, sid: Option<&str>) -> Value {
    json!({ "type": "HELLO", "traceId": "start", "correlationId": "h", "appName": "App", "appVersion": "1", "jwt_access_token": token(user), "sessionId": sid })
}

fn order(kind: &str, id: &str) -> Value {
    json!({ "type": kind, "endpointId": "Shop.order", "traceId": format!("trace-{id}"), "correlationId": (kind == "REQUEST").then_some(id), "replyToId": "Cart.done", "message": { "id": id } })
}

fn with(mut envelope: Value, key: &str, value: impl Into<Value>) -> Value {
    envelope[key] = value.into();
    envelope
}

/// A draft client need offer no subprotocol.
async fn open(node: &Node, envelopes: Value) -> Socket {
    let mut socket = Socket {
        client: Client::at(node.port, "/matssocket").await.unwrap(),
        unread: VecDeque::new(),
        sid: String::new(),
    };
    socket.send(envelopes).await;
    socket
}

async fn join(node: &Node, envelopes: Value, sub_type: &str) -> Socket {
    let mut socket = open(node, envelopes).await;
    let welcome = socket.expect(json!({ "type": "WELCOME", "subType": sub_type, "traceId": "start", "correlationId": "h" })).await;
    socket.sid = welcome["sessionId"].as_str().unwrap().to_owned();
    socket
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut gzip = GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(bytes).unwrap();
    gzip.finish().unwrap()
}

#[tokio::test]
async fn a_pipelined_request_may_have_many_replies_on_any_node() {
    let mut cluster = cluster().start().await;
    let api = cluster.routers[0].api();
    let mut consumer = api.consume("shop", 0).await;
    let mut socket = join(
        &cluster.nodes[0],
        json!([hello("ana", None), order("SEND", "a"), order("REQUEST", "b")]),
        "NEW",
    )
    .await;
    let ((sent, _), (event, asked)) = (accept(&mut consumer).await, accept(&mut consumer).await);
    assert_eq!(
        (sent.expects_reply, event.expects_reply, &*asked.headers["trace-id"]),
        (false, true, "trace-b")
    );

    let expected = |number: u32, sid: &str| json!({ "type": "REPLY", "correlationId": "b", "traceId": "trace-b", "sessionId": sid, "endpointId": "Cart.done", "message": number });
    let send = SendRequest {
        confirm: true,
        message: Some(reply(&asked, "1")),
        ..request(&[&event.client], "")
    };
    let pongs = async {
        socket.expect(expected(1, &socket.sid.clone())).await;
        socket.client.frame().await
    };
    tokio::select! {
        outcome = api.outcome(send) => assert_eq!(outcome, Outcome::Delivered),
        frame = pongs => panic!("{frame:?}"),
    }
    cluster.nodes[0].kill();
    api.send_message(&event.client, reply(&asked, "2")).await;
    api.send_message("mats://ana", message("Notify.soon", "3")).await;
    let mut resumed = join(&cluster.nodes[1], hello("ana", Some(&socket.sid)), "RECONNECTED").await;
    resumed.expect(expected(2, &socket.sid)).await;
    resumed.expect(json!({ "type": "SEND", "endpointId": "Notify.soon", "sessionId": socket.sid, "message": 3 })).await;
    assert_eq!(
        api.call(&event.client, message("", "1")).await.unwrap_err().code(),
        Code::FailedPrecondition
    );
}

#[tokio::test]
async fn what_follows_an_expectation_runs_only_if_the_session_exists() {
    let cluster = cluster().start().await;
    let (mut consumer, node) =
        (cluster.routers[0].api().consume("shop", 0).await, &cluster.nodes[0]);
    let others = join(node, hello("bo", None), "NEW").await;
    let expects = |sid| with(hello("ana", Some(sid)), "subType", "EXPECT_EXISTING");
    let mut socket =
        join(node, json!([expects(&others.sid), order("SEND", "dropped")]), "NEW").await;
    assert_ne!(socket.sid, others.sid);
    socket.send(with(order("SEND", "refused"), "sessionId", &*others.sid)).await;
    socket.expect(json!({ "type": "MSGERROR" })).await;

    let alias = with(hello("ana", Some(&socket.sid)), "type", "CONNECT_EXPECT");
    let _resumed = join(
        node,
        json!([alias, with(order("SEND", "first"), "sessionId", &*socket.sid)]),
        "RECONNECTED",
    )
    .await;
    assert_eq!(accept(&mut consumer).await.1.body, r#"{"id":"first"}"#);
    let _new = join(
        node,
        json!([hello("ana", Some("gone")), with(order("SEND", "second"), "sessionId", "gone")]),
        "NEW",
    )
    .await;
    assert_eq!(accept(&mut consumer).await.1.body, r#"{"id":"second"}"#);
}

#[tokio::test]
async fn failures_are_exceptions_and_the_socket_stays_open() {
    let cluster = cluster().with("TRUNKLINE_MATS_REQUEST_TIME", "3s").start().await;
    let api = cluster.routers[0].api();
    let (mut consumer, mut socket) =
        (api.consume("shop", 0).await, join(&cluster.nodes[0], hello("ana", None), "NEW").await);
    let exception = |kind: &str, id: Option<&str>, trace: &str| json!({ "type": "EXCEPTION", "exceptionType": kind, "correlationId": id, "traceId": trace });
    socket.send(order("SEND", "a")).await;
    let (event, _) = next_message(&mut consumer).await;
    consumer.settle(&event, Verdict::Refuse, "sold out").await.unwrap();
    socket
        .expect(with(
            exception("ApplicationError", None, "trace-a"),
            "exceptionDescription",
            "sold out",
        ))
        .await;
    socket.send(with(order("REQUEST", "b"), "endpointId", "Nowhere.b")).await;
    socket.expect(exception("ApplicationError", Some("b"), "trace-b")).await;

    socket.send(order("REQUEST", "c")).await;
    let (event, asked) = accept(&mut consumer).await;
    api.send_message(&event.client, Message { error: "no".into(), ..reply(&asked, "") }).await;
    socket.expect(exception("ApplicationError", Some("c"), "trace-c")).await;
    socket.send(order("REQUEST", "d")).await;
    accept(&mut consumer).await;
    socket.expect(exception("TimeOut", Some("d"), "trace-d")).await;

    let siblings = json!([{ "type": "SEND" }, order("SEND", "e"), 7]).to_string();
    for frame in ["not JSON", "{}", &siblings] {
        socket.client.send(frame).await;
        socket
            .expect(json!({ "type": "MSGERROR", "incomingMessage": BASE64_STANDARD.encode(frame) }))
            .await;
    }
    assert_eq!(accept(&mut consumer).await.1.body, r#"{"id":"e"}"#);
    let mut expectant =
        open(&cluster.nodes[1], with(hello("ana", None), "subType", "EXPECT_EXISTING")).await;
    expectant.expect(json!({ "type": "MSGERROR" })).await;
    expectant.send(hello("ana", None)).await;
    expectant.expect(json!({ "type": "WELCOME" })).await;
}

#[tokio::test]
async fn a_bad_token_fails_its_own_message_and_any_message_may_renew() {
    let cluster = cluster().start().await;
    let (mut consumer, node) =
        (cluster.routers[0].api().consume("shop", 0).await, &cluster.nodes[0]);
    let expired = jwt(&json!({ "sub": "ana", "exp": now_seconds() as u64 - 1 }));
    for (token, word) in
        [(json!(null), "MISSING"), (json!("x"), "INVALID"), (json!(expired), "EXPIRED")]
    {
        let mut socket = open(node, with(hello("ana", None), "jwt_access_token", token)).await;
        socket.expect(json!({ "type": "AUTH_FAILED", "authfail": word, "traceId": "start", "correlationId": "h" })).await;
        assert_eq!(socket.client.closed().await.0, 1008);
    }
    let expiry = now_seconds() + 4.0;
    let mut socket = join(
        node,
        with(hello("ana", None), "jwt_access_token", jwt(&json!({ "sub": "ana", "exp": expiry }))),
        "NEW",
    )
    .await;
    socket.send(with(order("REQUEST", "a"), "jwt_access_token", "x")).await;
    socket
        .expect(json!({ "type": "AUTH_FAILED", "authfail": "INVALID", "correlationId": "a" }))
        .await;
    until(async || now_seconds() > expiry + 0.1).await;
    socket
        .send(json!([
            order("REQUEST", "b"),
            with(order("SEND", "c"), "jwt_access_token", token("ana")),
            order("SEND", "d")
        ]))
        .await;
    socket
        .expect(json!({ "type": "AUTH_FAILED", "authfail": "EXPIRED", "correlationId": "b" }))
        .await;
    assert_eq!(
        [accept(&mut consumer).await.1.body, accept(&mut consumer).await.1.body],
        [r#"{"id":"c"}"#, r#"{"id":"d"}"#]
    );
}

#[tokio::test]
async fn gzip_is_answered_in_kind() {
    let cluster = cluster().start().await;
    let mut client = Client::at(cluster.nodes[0].port, "/matssocket").await.unwrap();
    let next = async |client: &mut Client| {
        let mut json = String::new();
        GzDecoder::new(&client.frame().await.into_data()[..]).read_to_string(&mut json).unwrap();
        serde_json::from_str::<Value>(&json).unwrap()[0].take()
    };
    client.send(gzip(json!([hello("ana", None)]).to_string().as_bytes())).await;
    assert_eq!(next(&mut client).await["type"], "WELCOME");
    cluster.routers[0].api().send("mats://ana", "[1]").await;
    assert_eq!(next(&mut client).await["message"], json!([1]));
    client.send(b"not gzip".to_vec()).await;
    assert_eq!(next(&mut client).await["type"], "MSGERROR");
    client.send(gzip(&vec![b' '; 5 << 20])).await;
    assert_eq!(client.closed().await.0, 1009);
}
