//! The Channel protocol's exchanges, over real sockets. DEVICECHANGE has a file of its own.

use std::time::{Duration, Instant};

use futures_util::SinkExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use trunkline_client::api::Outcome;
use trunkline_client::api::event::Kind;

use crate::rig::*;

#[tokio::test]
async fn a_device_enrols_once_and_then_logs_in_on_any_node() {
    let cluster = Cluster::of(2, 2).start().await;
    let (_, device) = cluster.nodes[0].enrol().await;
    assert_eq!(
        (uuid::Uuid::parse_str(&device.id).unwrap().to_string(), device.key.len()),
        (device.id.clone(), 32)
    );

    let mut client = cluster.nodes[1].greet().await;
    let (_, other) = cluster.nodes[1].enrol().await;
    for key in [&other.key, "", "not hex"] {
        assert_eq!(client.ask(&format!("AUTH:{}:{key}", device.id)).await, "AUTH:INVALID");
    }
    assert_eq!(client.ask(&device.auth()).await, "AUTH:SUCCESS");
    client.is_quiet().await;

    let mut client = cluster.nodes[1].greet().await;
    assert_eq!(client.ask("AUTH:what:ever").await, "AUTH:INVALID");
    assert_ne!(Device::issued(&client.ask("AUTH:").await), device);
}

#[tokio::test]
async fn a_full_node_says_retry_and_a_redirecting_one_names_the_host() {
    let mut cluster = Cluster::of(2, 2);
    cluster.nodes[0].args(["--max-connections", "1"]);
    cluster.nodes[1].args(["--redirect-to", "cluster35.example.com"]);
    let cluster = cluster.start().await;

    let (first, device) = cluster.nodes[0].enrol().await;
    let mut second = cluster.nodes[0].greet().await;
    assert_eq!(second.ask("AUTH:").await, "AUTH:RETRY");
    assert_eq!(second.ask(&device.auth()).await, "AUTH:RETRY");
    assert_eq!(second.ask(&format!("AUTH:{}:wrong", device.id)).await, "AUTH:INVALID");
    drop(first);
    cluster.nodes[0].metric_reaches("node_connections", 0).await;
    assert_eq!(second.ask(&device.auth()).await, "AUTH:SUCCESS");

    for auth in ["AUTH:".to_owned(), device.auth()] {
        let mut client = cluster.nodes[1].greet().await;
        assert_eq!(client.ask(&auth).await, "AUTH:REDIRECT:cluster35.example.com");
        assert_eq!(client.closed().await.0, 4103);
    }
    second.is_quiet().await;
}

#[tokio::test]
async fn bodies_are_opaque_both_ways() {
    let cluster = Cluster::of(2, 2).start().await;
    let api = cluster.routers[1].api();
    let mut consumer = api.consume("WebPush", 0).await;
    let (mut client, device) = cluster.nodes[0].enrol().await;
    let largest = vec![b'x'; 1024 * 1024];
    for body in [
        &br#"{"messageType":"hello"}"#[..],
        b"",
        b":a:b:",
        b"line\r\nline\n",
        "žluť".as_bytes(),
        b"\xff\x00\xfe",
        &largest,
    ] {
        let frame = |head: &str| match String::from_utf8([head.as_bytes(), body].concat()) {
            Ok(text) => Message::text(text),
            Err(bytes) => Message::binary(bytes.into_bytes()),
        };
        client.send(frame("OUT:WEBPUSH:m1:")).await;
        let event = soon(consumer.next()).await.unwrap();
        let Some(Kind::Message(message)) = &event.kind else { panic!("{event:?}") };
        assert_eq!(
            (&event.client, &*message.id, &*message.service, event.attempt),
            (&device.address(), "m1", "WebPush", 1)
        );
        assert!(message.body == body);

        assert_eq!(api.send(&device.address(), body).await, Outcome::Sent);
        assert!(client.frame().await == frame("INC:shop:"));
    }
}

#[tokio::test]
async fn out_is_nacked_for_an_unknown_service_and_a_full_spool() {
    let cluster = Cluster::of(2, 2).with("TRUNKLINE_MAX_SPOOL_MESSAGES", "2").start().await;
    let (mut client, _) = cluster.nodes[0].enrol().await;
    assert_eq!(client.ask("OUT:NoSuch:m0:x").await, "OUT:NoSuch:m0:NACK");
    assert_eq!(client.ask("OUT:NoSuch:m0:x").await, "OUT:NoSuch:m0:NACK");

    for number in 1..=4 {
        client.send(format!("OUT:SHOP:m{number}:{number}")).await;
    }
    assert_eq!(
        [client.text().await, client.text().await],
        ["OUT:SHOP:m3:NACK", "OUT:SHOP:m4:NACK"]
    );

    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    for expected in ["1", "2"] {
        let event = soon(consumer.next()).await.unwrap();
        assert_eq!(body(&event), expected);
        consumer.accept(&event).await.unwrap();
    }
    soon(consumer.close()).await.unwrap();
    client.send("OUT:SHOP:m3:3").await;
    assert_eq!(
        body(&soon(cluster.routers[1].api().consume("shop", 0).await.next()).await.unwrap()),
        "3"
    );
    client.is_quiet().await;
}

#[tokio::test]
async fn a_bad_frame_closes_the_socket_with_a_code_and_a_reason() {
    let cluster = Cluster::of(1, 1).start().await;
    let (over_login_limit, over_body_limit) =
        ("x".repeat(32 * 1024 + 1), format!("OUT:shop:1:{}", "x".repeat(1024 * 1024 + 1)));
    let cases: [(&[&str], u16, &str); 9] = [
        (&["HELO:v0:60"], 4002, "v1"),
        (&["HELO:v1:soon"], 4000, "integer"),
        (&["PING"], 4001, "HELO"),
        (&["HELO:v1:60", "OUT:shop:1:x"], 4001, "AUTH"),
        (&["HELO:v1:60", &over_login_limit], 1009, "32768"),
        (&["HELO:v1:60", "AUTH:", "AUTH:"], 4001, "already"),
        (&["HELO:v1:60", "AUTH:", "OUT:shop"], 4000, "OUT:SERVICE:MESSAGE-ID:BODY"),
        (&["HELO:v1:60", "AUTH:", &over_body_limit], 1009, "max-body"),
        (&["HELO:v1:60", "AUTH:", &over_body_limit.repeat(2)], 1009, "limit"),
    ];
    for (frames, expected_code, expected_words) in cases {
        let mut client = Client::connect(cluster.nodes[0].port).await.unwrap();
        let (bad, good) = frames.split_last().unwrap();
        for frame in good {
            client.ask(frame).await;
        }
        client.send(*bad).await;
        let (code, reason) = client.closed().await;
        assert!(
            code == expected_code && reason.contains(expected_words),
            "{expected_words}: {code} {reason}"
        );
    }

    // Masked with zeros: text that is not UTF-8, and an opcode that does not exist.
    for (bytes, expected) in [(b"\x81\x81\0\0\0\0\xff", 1007), (b"\x83\x81\0\0\0\0x", 1002)] {
        let mut client = cluster.nodes[0].greet().await;
        client.socket.get_mut().write_all(bytes).await.unwrap();
        assert_eq!(client.closed().await.0, expected);
    }
}

#[tokio::test]
async fn frames_may_be_pipelined_and_what_was_sent_outlives_the_socket() {
    let cluster = Cluster::of(1, 1).start().await;
    let mut client = Client::connect(cluster.nodes[0].port).await.unwrap();
    let large = "x".repeat(100_000);
    for frame in ["HELO:v1:60", "AUTH:", &format!("OUT:shop:1:{large}"), "OUT:shop:2:last words"] {
        client.socket.feed(frame.into()).await.unwrap();
    }
    client.socket.close(None).await.unwrap();

    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    assert!(body(&soon(consumer.next()).await.unwrap()) == large);
    assert_eq!(body(&soon(consumer.next()).await.unwrap()), "last words");
}

#[tokio::test]
async fn a_silent_client_is_dropped_but_not_one_that_pings_or_receives() {
    let cluster = Cluster::of(1, 1).start().await;
    let api = cluster.routers[0].api();
    let open = async || {
        let mut client = Client::connect(cluster.nodes[0].port).await.unwrap();
        client.ask("HELO:v1:1").await;
        let device = Device::issued(&client.ask("AUTH:").await);
        (client, device)
    };
    let ((mut pinging, _), (mut receiving, receiver)) = (open().await, open().await);
    let began = Instant::now();
    let (mut silent, silent_device) = open().await;

    until(async || {
        pinging.is_quiet().await;
        assert_eq!(api.send(&receiver.address(), "tick").await, Outcome::Sent);
        assert_eq!(receiving.text().await, "INC:shop:tick");
        !api.present("").await.contains(&silent_device.address())
    })
    .await;
    assert!(began.elapsed() >= Duration::from_secs(1));
    assert_eq!(silent.closed().await.0, 4101);
    pinging.is_quiet().await;
    receiving.is_quiet().await;
}

#[tokio::test]
async fn a_socket_that_never_logs_in_is_closed() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_LOGIN_TIME", "2s").start().await;
    let mut half_request = TcpStream::connect(loopback(cluster.nodes[0].port)).await.unwrap();
    half_request.write_all(b"GET /channel HTTP/1.1\r\nHost:").await.unwrap();
    assert_eq!(cluster.nodes[0].greet().await.closed().await.0, 4100);
    soon(half_request.read_to_end(&mut Vec::new())).await.unwrap();
}
