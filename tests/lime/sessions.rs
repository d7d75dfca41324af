//! States, schemes and accounts.

use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use trunkline_client::Code;
use trunkline_client::api::AccountRequest;

use super::*;

async fn plain(node: &Node, from: &str, password: &str) -> (Session, Value) {
    Session::authenticate(
        node,
        from,
        "plain",
        json!({ "scheme": "plain", "password": base64(password) }),
    )
    .await
}

fn failed(code: u32) -> Value {
    json!({ "state": "failed", "reason": { "code": code } })
}

#[tokio::test]
async fn a_websocket_skips_negotiation_and_the_server_names_the_session() {
    let cluster = cluster().start().await;
    let mut client = Client::at(cluster.nodes[0].port, "/lime").await.unwrap();
    client.send(r#"{"id":"the python client's own","state":"new"}"#).await;
    let offer = client.json().await;
    assert_has(
        &offer,
        json!({ "state": "authenticating", "schemeOptions": ["guest", "plain", "key", "external"], "encryptionOptions": null }),
    );
    assert!(
        offer["id"].as_str().unwrap().len() == 36
            && offer["from"].as_str().unwrap().starts_with("postmaster@example.test/")
    );
    assert!(Client::at(cluster.nodes[0].port, "/").await.is_err());
}

#[tokio::test]
async fn each_scheme_proves_only_its_own_identity() {
    let cluster = cluster().start().await;
    make_account(&cluster, "ana").await;
    let attempt = async |from, scheme, authentication| {
        Session::authenticate(&cluster.nodes[0], from, scheme, authentication).await.1
    };
    for (from, scheme, authentication, to) in [
        (
            "Ana@Example.test/Lab",
            "plain",
            json!({ "password": base64("secret") }),
            "Ana@Example.test/Lab",
        ),
        ("ana", "key", json!({ "key": base64("sesame") }), "ana@example.test/default"),
        (
            "bo/x",
            "external",
            json!({ "token": token("BO@example.test"), "issuer": "any" }),
            "bo@example.test/x",
        ),
        ("bo/y", "external", json!({ "token": base64(&token("bo")) }), "bo@example.test/y"),
    ] {
        assert_has(
            &attempt(from, scheme, authentication).await,
            json!({ "state": "established", "to": to }),
        );
    }
    for (from, scheme, authentication) in [
        ("ana", "plain", json!({ "password": base64("sesame") })),
        ("ana", "plain", json!({ "password": "not Base64!" })),
        ("bo", "plain", json!({ "password": "" })),
        ("ana@elsewhere.test", "plain", json!({ "password": base64("secret") })),
        ("ana", "external", json!({ "token": token("bo") })),
        ("postmaster", "external", json!({ "token": token("postmaster") })),
        (
            "shop@services.example.test",
            "external",
            json!({ "token": token("shop@services.example.test") }),
        ),
        ("ana", "transport", json!({})),
        ("ana", "magic", json!({})),
    ] {
        assert_has(&attempt(from, scheme, authentication).await, failed(13));
    }
    let guest = attempt("ana@example.test/tab", "guest", json!({ "scheme": "guest" })).await;
    let (name, rest) = guest["to"].as_str().unwrap().split_once('@').unwrap();
    assert!(uuid::Uuid::parse_str(name).is_ok() && rest == "example.test/tab");
}

#[tokio::test]
async fn guests_need_a_flag_and_passwords_a_private_connection() {
    let mut cluster = cluster()
        .with("TRUNKLINE_ALLOW_GUESTS", "false")
        .with("TRUNKLINE_PROXY_PROTOCOL_FROM", "127.0.0.1");
    cluster.nodes[1].args(["--tls-ends-upstream"]);
    let cluster = cluster.start().await;
    make_account(&cluster, "ana").await;
    for (node, scheme, state) in
        [(0, "guest", "failed"), (0, "plain", "failed"), (1, "plain", "established")]
    {
        let mut socket = TcpStream::connect(loopback(cluster.nodes[node].port)).await.unwrap();
        socket.write_all(b"PROXY TCP4 203.0.113.9 10.0.0.1 5 6\r\n").await.unwrap();
        let mut client = Client::upgrade(socket, "ws://localhost/lime").await.unwrap();
        client.send(r#"{"state":"new"}"#).await;
        let offer = client.json().await;
        assert_eq!(
            offer["schemeOptions"],
            if node == 0 { json!(["external"]) } else { json!(["plain", "key", "external"]) }
        );
        client.send(json!({ "id": offer["id"], "state": "authenticating", "from": "ana", "scheme": scheme, "authentication": { "password": base64("secret") } }).to_string()).await;
        assert_eq!(client.json().await["state"], state);
    }
}

#[tokio::test]
async fn wrong_passwords_are_slowed_and_the_right_one_still_works() {
    let cluster = cluster().start().await;
    make_account(&cluster, "ana").await;
    let began = Instant::now();
    for guess in ["a", "b", "c"] {
        assert_has(&plain(&cluster.nodes[0], "ana", guess).await.1, failed(13));
    }
    assert!(began.elapsed() >= Duration::from_millis(250 + 500 + 1000));
    assert_eq!(plain(&cluster.nodes[0], "ana", "secret").await.1["state"], "established");
    let stored: Vec<String> =
        cluster.redis.query(&["HVALS", "tl:{lime://ana@example.test}:shelf:account"]).await;
    assert!(stored.concat().contains("$argon2id$") && !stored.concat().contains("secret"));
}

#[tokio::test]
async fn an_envelope_out_of_its_state_fails_the_session() {
    let cluster = cluster().with("TRUNKLINE_LOGIN_TIME", "3s").start().await;
    let node = &cluster.nodes[0];
    for (is_established, envelope, code) in [
        (false, json!({ "state": "new" }), 15),
        (false, json!({ "state": "negotiating", "encryption": "tls" }), 15),
        (false, json!({ "to": "a", "type": "text/plain", "content": "" }), 15),
        (false, json!({ "id": "another", "state": "authenticating", "scheme": "guest" }), 11),
        (false, json!({ "state": "sleeping" }), 21),
        (true, json!({ "state": "authenticating" }), 15),
        (true, json!({ "state": "finished" }), 15),
        (true, json!([1]), 21),
    ] {
        let mut session =
            if is_established { Session::guest(node).await } else { Session::begin(node).await.0 };
        let answer = session.ask(envelope).await;
        assert_has(&answer, failed(code));
        assert!(answer["id"] == session.id && session.client.frame().await.is_close());
    }
    assert_has(&Session::begin(node).await.0.next().await, failed(16));
}

#[tokio::test]
async fn a_taken_instance_is_replaced_and_its_holder_stays() {
    let cluster = cluster().start().await;
    let mut first = Session::of(&cluster.nodes[0], "ana/default").await;
    for node in &cluster.nodes {
        let mut other = Session::of(node, "ANA/Default").await;
        assert!(other.own.starts_with("ANA@example.test/Default-"));
        other.is_quiet().await;
    }
    first.is_quiet().await;
    first.finish(&cluster).await;
    assert_eq!(Session::of(&cluster.nodes[1], "ana/default").await.own, "ana@example.test/default");
}

#[tokio::test]
async fn the_server_pings_and_says_why_it_ends_a_session() {
    let mut cluster = cluster();
    cluster.nodes[0].args(["--lime-idle-time", "4s"]);
    let mut cluster = cluster.start().await;
    let (mut idle, mut drained) =
        (Session::guest(&cluster.nodes[0]).await, Session::guest(&cluster.nodes[1]).await);
    let ping = idle.next().await;
    assert_has(&ping, json!({ "method": "get", "uri": "/ping", "to": idle.own }));
    idle.send(json!({ "id": ping["id"], "to": idle.own, "method": "get", "status": "success" }))
        .await;
    idle.is_quiet().await;
    cluster.nodes[0].metric_reaches("node_closes_total{reason=\"silent\"}", 1).await;

    cluster.nodes[1].terminate();
    assert_eq!(
        (drained.next().await["state"].take(), drained.client.closed().await.0),
        (json!("finished"), 1012)
    );
}

#[tokio::test]
async fn accounts_are_managed_from_the_command_line() {
    let cluster = cluster().start().await;
    let run = async |arguments: &str| {
        let mut shell = Process::new("sh");
        shell.args([
            "-c",
            &format!("echo hunter2 | \"$0\" account {arguments}"),
            env!("CARGO_BIN_EXE_trunkline"),
        ]);
        shell
            .env("TRUNKLINE_API_KEY", API_KEY)
            .env("TRUNKLINE_API", &loopback(cluster.routers[0].grpc));
        (shell.start().exit().await.success(), shell.log())
    };
    let (_, made) = run("set zoë*@example.test --password --new-key --json").await;
    let made: Value = serde_json::from_str(&made).unwrap();
    let key = made["key"].as_str().unwrap();
    assert_eq!(
        Session::authenticate(&cluster.nodes[1], "Zoë*/k", "key", json!({ "key": base64(key) }))
            .await
            .1["state"],
        "established"
    );
    let (mut session, _) = plain(&cluster.nodes[0], "zoë*", "hunter2").await;
    assert_eq!(run("list").await, (true, "lime://zoë%2A@example.test\n".into()));
    assert!(
        run("show zoë*@example.test").await.1.split_whitespace().skip(5).take(2).eq(["yes", "yes"])
    );
    assert!(matches!(run("set zoe").await, (false, error) if error.contains("name@domain")));

    assert!(run("delete zoë*@example.test").await.0);
    assert_eq!(session.next().await["state"], "finished");
    assert_has(&plain(&cluster.nodes[0], "zoë*", "hunter2").await.1, failed(13));
    let request = AccountRequest { address: "lime://zoë%2A@example.test".into() };
    assert_eq!(
        cluster.routers[0].api().relay().get_account(request).await.unwrap_err().code(),
        Code::NotFound
    );
}

#[tokio::test]
async fn a_revoked_password_is_refused_until_it_is_set_again() {
    let cluster = cluster().start().await;
    make_account(&cluster, "ana").await;
    cluster.routers[0].api().disconnect("lime://ana@example.test", true).await;
    assert_has(&plain(&cluster.nodes[0], "ana", "secret").await.1, failed(13));
    make_account(&cluster, "ana").await;
    assert_eq!(plain(&cluster.nodes[0], "ana", "secret").await.1["state"], "established");
}
