//! JWTs, key sets, the hook and origins, as both protocols that have tokens see them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::body::Bytes;
use axum::http::StatusCode;
use axum::routing::any;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header, encode};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::matssocket::{Socket, hello, order};
use crate::rig::*;
use crate::{lime, matssocket};

/// Serves on loopback until the test ends, and returns its URL.
async fn serve<F>(answer: impl Fn(Value) -> F + Clone + Send + Sync + 'static) -> String
where
    F: Future<Output = (StatusCode, Value)> + Send,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let handle = move |body: Bytes| async move {
        let (status, json) = answer(serde_json::from_slice(&body).unwrap_or_default()).await;
        (status, [("set-cookie", "ticket=ana")], json.to_string())
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/", any(handle))).into_future());
    url
}

#[derive(Debug, PartialEq)]
enum Got {
    In,
    Refused,
    TryAgain,
}

async fn mats(node: &Node, token: &str) -> Got {
    match Socket::greet(node, token, None).await.client.frame().await {
        frame if frame.is_text() => Got::In,
        tokio_tungstenite::tungstenite::Message::Close(Some(close))
            if u16::from(close.code) == 1008 =>
        {
            Got::Refused
        }
        _ => Got::TryAgain,
    }
}

async fn lime(node: &Node, token: &str) -> Got {
    match lime::Session::authenticate(node, "ana", "external", json!({ "token": token })).await.1["reason"]["code"].as_u64() {
        None => Got::In,
        Some(13) => Got::Refused,
        Some(_) => Got::TryAgain,
    }
}

#[tokio::test]
async fn a_jwt_must_be_signed_current_and_for_this_issuer_and_realm() {
    let cluster = matssocket::cluster()
        .with("TRUNKLINE_JWT_ISSUER", "us")
        .with("TRUNKLINE_JWT_AUDIENCE", "app")
        .with("TRUNKLINE_LIME_AUDIENCE", "chat")
        .start()
        .await;
    let (node, now) = (&cluster.nodes[0], now_seconds() as u64);
    let claims = |key: &str, value: Value| {
        let mut claims =
            json!({ "sub": "ana", "exp": now + 600, "iss": "us", "aud": ["app", "chat"] });
        claims[key] = value;
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        claims
    };
    let good = claims("any", Value::Null);
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", jwt(&good).split('.').nth(1).unwrap());
    let forged =
        encode(&Header::default(), &good, &EncodingKey::from_secret(&[7; 32]).unwrap()).unwrap();
    let bad = [
        ("exp", json!(now - 1)),
        ("exp", Value::Null),
        ("exp", json!(-1)),
        ("nbf", json!(now + 600)),
        ("sub", Value::Null),
        ("sub", json!("")),
        ("iss", json!("them")),
        ("iss", Value::Null),
        ("aud", Value::Null),
    ];
    for token in bad.map(|(key, value)| jwt(&claims(key, value))).into_iter().chain([
        String::new(),
        "x".into(),
        unsigned,
        forged,
    ]) {
        assert_eq!(
            [mats(node, &token).await, lime(node, &token).await],
            [Got::Refused, Got::Refused],
            "{token}"
        );
    }
    for (audience, expected) in
        [("app", [Got::In, Got::Refused]), ("chat", [Got::Refused, Got::In])]
    {
        let token = jwt(&claims("aud", audience.into()));
        assert_eq!(
            [mats(node, &format!("Bearer {token}")).await, lime(node, &token).await],
            expected
        );
    }
}

#[tokio::test]
async fn a_key_set_is_cached_follows_a_rotation_and_may_be_away() {
    let key = |id: &str, algorithm| {
        let key = match algorithm {
            Algorithm::ES256 => EncodingKey::from_ec_der(
                &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
                    .unwrap()
                    .serialize_der(),
            ),
            // PKCS#1, from inside PKCS#8.
            _ => EncodingKey::from_rsa_der(
                &rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap().serialize_der()
                    [26..],
            ),
        };
        let mut jwk = Jwk::from_encoding_key(&key, algorithm).unwrap();
        jwk.common.key_id = Some(id.into());
        let header = Header { kid: Some(id.into()), ..Header::new(algorithm) };
        (
            json!(jwk),
            encode(&header, &json!({ "sub": "ana", "exp": now_seconds() as u64 + 600 }), &key)
                .unwrap(),
        )
    };
    let (old, new, unknown) = (
        key("old", Algorithm::RS256),
        key("new", Algorithm::ES256),
        key("unknown", Algorithm::ES256),
    );
    let (set, fetches) = (Arc::new(Mutex::new(None)), Arc::new(AtomicUsize::new(0)));
    let (served, counted) = (set.clone(), fetches.clone());
    let url = serve(move |_| {
        counted.fetch_add(1, Ordering::Relaxed);
        std::future::ready(
            served.lock().clone().map_or((StatusCode::BAD_GATEWAY, Value::Null), |keys: Value| {
                (StatusCode::OK, json!({ "keys": keys }))
            }),
        )
    });
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_JWKS_URL", &url.await).start().await;
    let node = &cluster.nodes[0];
    assert_eq!(
        [mats(node, &old.1).await, lime(node, &old.1).await],
        [Got::TryAgain, Got::TryAgain]
    );

    *set.lock() = Some(json!([{ "kty": "strange" }, old.0]));
    fetches.store(0, Ordering::Relaxed);
    assert_eq!(
        [mats(node, &old.1).await, lime(node, &old.1).await, mats(node, &token("ana")).await],
        [Got::In, Got::In, Got::Refused]
    );
    assert_eq!(fetches.load(Ordering::Relaxed), 1);
    *set.lock() = Some(json!([new.0]));
    assert_eq!([mats(node, &new.1).await, mats(node, &old.1).await], [Got::In, Got::Refused]);
    *set.lock() = None;
    assert_eq!([mats(node, &unknown.1).await, mats(node, &new.1).await], [Got::TryAgain, Got::In]);
}

#[tokio::test]
async fn a_hook_that_is_away_ends_no_session_and_is_never_swamped() {
    let (is_up, calls) = (watch::Sender::new(true), Arc::new(AtomicUsize::new(0)));
    let (state, counted) = (is_up.subscribe(), calls.clone());
    let url = serve(move |question| {
        let (mut state, counted) = (state.clone(), counted.clone());
        async move {
            counted.fetch_add(1, Ordering::Relaxed);
            state.wait_for(|is_up| *is_up).await.unwrap();
            match question["token"].as_str() {
                Some("good") => (StatusCode::OK, json!({ "user": "ana", "expires_in": 0 })),
                Some("broken") => (StatusCode::OK, json!({})),
                _ => (StatusCode::UNAUTHORIZED, Value::Null),
            }
        }
    });
    let cluster = Cluster::of(1, 1)
        .with("TRUNKLINE_AUTH_HOOK", &url.await)
        .with("TRUNKLINE_AUTH_CONCURRENCY", "2")
        .start()
        .await;
    let node = &cluster.nodes[0];
    for (token, expected) in [
        ("good", [Got::In, Got::In]),
        ("bad", [Got::Refused, Got::Refused]),
        ("broken", [Got::TryAgain, Got::TryAgain]),
    ] {
        assert_eq!([mats(node, token).await, lime(node, token).await], expected);
    }
    let (mut consumer, mut socket) = (
        cluster.routers[0].api().consume("shop", 0).await,
        Socket::greet(node, "good", None).await.welcomed().await,
    );

    is_up.send_replace(false);
    calls.store(0, Ordering::Relaxed);
    let mut waiting = Vec::new();
    for _ in 0..10 {
        waiting.push(Socket::open(node).await);
    }
    let began = std::time::Instant::now();
    for socket in &mut waiting {
        socket.send(hello("good", None)).await;
    }
    until(async || calls.load(Ordering::Relaxed) >= 2).await;
    assert!(
        calls.load(Ordering::Relaxed) == 2 || began.elapsed().as_secs() >= 3,
        "two at a time, until the first give up"
    );
    socket.send(order("SEND", 0)).await;
    for socket in &mut waiting {
        assert_eq!(socket.client.closed().await.0, 1013);
    }
    socket.is_quiet().await;
    assert_eq!(node.metric("node_posts_total").await, 0);
    is_up.send_replace(true);
    assert_eq!(next_message(&mut consumer).await.1.id, "0");
}

#[tokio::test]
async fn cookies_authenticate_only_from_the_origins_named() {
    let url = serve(|question| async move {
        let is_good = question["cookie"] == "ticket=ana"
            || (question["preconnect"] == true && question["token"] == "good");
        if is_good {
            (StatusCode::OK, json!({ "user": "ana" }))
        } else {
            (StatusCode::FORBIDDEN, Value::Null)
        }
    });
    let mut cluster = Cluster::of(1, 2).with("TRUNKLINE_AUTH_HOOK", &url.await);
    assert!(
        !cluster.nodes[0].args(["--auth-cookies"]).start().exit().await.success()
            && cluster.nodes[0].log().contains("--allow-origin")
    );
    let cluster = cluster.with("TRUNKLINE_ALLOW_ORIGIN", "https://shop.test/").start().await;
    let http = async |method: &str, headers: &str| {
        let (mut stream, mut response) =
            (TcpStream::connect(loopback(cluster.nodes[0].port)).await.unwrap(), String::new());
        stream
            .write_all(format!("{method} /matssocket HTTP/1.0\r\n{headers}\r\n").as_bytes())
            .await
            .unwrap();
        stream.read_to_string(&mut response).await.unwrap();
        response
    };
    let ours = "Origin: https://shop.test\r\n";
    for (method, headers, expected) in [
        (
            "OPTIONS",
            ours.to_owned(),
            &[" 204 ", "allow-headers: authorization", "allow-credentials: true"][..],
        ),
        (
            "GET",
            format!("{ours}Authorization: good\r\n"),
            &[" 204 ", "set-cookie: ticket=ana", "allow-origin: https://shop.test"],
        ),
        ("GET", format!("{ours}Authorization: bad\r\n"), &[" 401 "]),
        ("GET", ours.to_owned(), &[" 400 "]),
        ("GET", "Origin: https://evil.test\r\nAuthorization: good\r\n".to_owned(), &[" 403 "]),
    ] {
        let response = http(method, &headers).await;
        assert!(expected.iter().all(|words| response.contains(words)), "{response}");
    }

    let upgrade = async |node: usize, path, origin| {
        Client::with_headers(
            cluster.nodes[node].port,
            path,
            &[("origin", origin), ("cookie", "ticket=ana")],
        )
        .await
    };
    for (node, is_welcome) in [(0, true), (1, false)] {
        let mut client =
            upgrade(node, "/matssocket?preconnect=true", "https://shop.test").await.unwrap();
        client.send(json!([hello("", None)]).to_string()).await;
        assert_eq!(client.frame().await.is_text(), is_welcome);
    }
    for path in ["/matssocket", "/channel", "/lime"] {
        assert!(upgrade(0, path, "https://evil.test").await.is_err());
    }
}
