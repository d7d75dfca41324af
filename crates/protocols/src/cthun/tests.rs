//! Sessions on a fake clock. The exchanges themselves are tested over real sockets.

use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use proptest::prelude::*;
use serde_json::{Value, json};
use trunkline_model::Message;

use super::chunks::Chunks;
use super::packet::{Packet, parse_time};
use super::uri::Uri;
use super::*;
use crate::{Delivery, Frame, Output, Outputs, Received, Session};

const ID: &str = "11111111-2222-4333-8444-555555555555";
const NOON: Duration = Duration::from_secs(1_893_499_200);

fn config() -> CthunConfig {
    CthunConfig {
        server_name: "node".into(),
        idle_time: Duration::from_secs(360),
        limits: Limits { targets_per_send: 3, ..Default::default() }.into(),
        wall_clock: || UNIX_EPOCH + NOON,
        new_id: || Uuid::from_u128(7),
    }
}

fn chunked(envelope: &Value, data: &[u8]) -> Vec<u8> {
    let (head, _) =
        Chunks { envelope: envelope.to_string().as_bytes(), data, debug: Vec::new() }.write();
    [&head, data].concat()
}

fn envelope(kind: &str, target: &str) -> Value {
    json!({ "id": ID, "message_type": kind, "sender": "pcp://a/x", "targets": [target], "expires": "2030-01-01T12:00:05Z" })
}

fn bytes(frame: Frame) -> Vec<u8> {
    match frame {
        Frame::Text(text) => text.into(),
        Frame::Binary(bytes) => bytes.into(),
        Frame::Pieces { pieces, .. } => pieces.concat(),
    }
}

fn open(now: Instant) -> CthunSession {
    let peer = Peer {
        dialect: Dialect::Pcp1,
        certificate: Some(("a".into(), UNIX_EPOCH)),
        kind: None,
        is_cpp: false,
    };
    let mut session = CthunSession::new(Arc::new(config()), peer, now);
    says(&mut session, &chunked(&envelope(kind::ASSOCIATE_REQUEST, "pcp:///server"), b""), now);
    session.handle_login(Ok(()), now, &mut Vec::new());
    session
}

fn says(session: &mut CthunSession, frame: &[u8], now: Instant) -> Outputs<CthunSession> {
    let mut out = Vec::new();
    session.handle_frame(Received::Binary(frame), now, &mut out);
    out
}

#[test]
fn times_are_read_as_each_client_writes_them() {
    for text in [
        "2030-01-01T12:00:00Z",
        "2030-01-01T12:00:00.000Z",
        "2030-01-01T12:00:00.000000Z",
        "2030-01-01T13:00:00+01:00",
        "2030-01-01T12:00:00",
    ] {
        assert_eq!(parse_time(text), Some(UNIX_EPOCH + NOON), "{text}");
    }
    assert_eq!(parse_time("tomorrow"), None);
}

#[test]
fn the_envelopes_schema_is_enforced() {
    let changes = [
        ("id", json!(7)),
        ("id", json!("")),
        ("message_type", json!(null)),
        ("expires", json!("soon")),
        ("targets", json!("pcp://b/y")),
        ("targets", json!(["pcp://b"])),
        ("targets", json!(["http://b/y"])),
        ("sender", json!("pcp://a/x/y")),
        ("destination_report", json!("yes")),
        ("in-reply-to", json!(null)),
        ("in_reply_to", json!(ID)),
        ("extra", json!(1)),
    ];
    let is_read =
        |envelope: &Value| Packet::read(&chunked(envelope, b""), Dialect::Pcp1, 64).is_ok();
    assert!(
        is_read(&envelope("t", "pcp://b/y"))
            && !is_read(&json!([ID, "t", "2030-01-01T12:00:05Z", [], "pcp://a/x"]))
    );
    for (key, value) in changes {
        let mut changed = envelope("t", "pcp://b/y");
        changed[key] = value;
        assert!(!is_read(&changed), "{changed}");
    }
    for key in ["id", "message_type", "sender", "targets", "expires"] {
        let mut changed = envelope("t", "pcp://b/y");
        changed.as_object_mut().unwrap().remove(key);
        assert!(!is_read(&changed), "without {key}");
    }
}

#[test]
fn expires_becomes_a_ttl_only_while_it_is_ahead() {
    let now = Instant::now();
    for (expires, ttl) in
        [("2030-01-01T12:00:05Z", Some(Duration::from_secs(5))), ("1970-01-01T00:00:00.000Z", None)]
    {
        let mut envelope = envelope("t", "pcp://b/y");
        envelope["expires"] = expires.into();
        assert!(
            matches!(&says(&mut open(now), &chunked(&envelope, b""), now)[..], [Output::Forward(forward)] if forward.ttl == ttl)
        );
    }
}

#[test]
fn a_ping_puts_off_the_idle_timeout() {
    let (start, idle_time) = (Instant::now(), config().idle_time);
    let mut session = open(start);
    session.handle_frame(Received::Ping, start + idle_time / 2, &mut Vec::new());
    assert_eq!(session.deadline(), Some(start + idle_time / 2 + idle_time));
}

#[test]
fn a_reply_after_its_calls_deadline_is_an_event() {
    let (now, data) = (Instant::now(), br#"{"transaction_id":"t1"}"#);
    let (until, request) = (
        now + Duration::from_secs(1),
        Message { service: "shop".into(), body: data[..].into(), ..Message::default() },
    );
    for (at, target, is_reply) in [
        (now, "pcp://SHOP/service", true),
        (now, "pcp://bank/service", false),
        (until, "pcp://shop/service", false),
    ] {
        let mut session = open(now);
        session.handle_delivery(
            Delivery::Call { number: 9, until, request: &request },
            now,
            &mut Vec::new(),
        );
        let out = says(&mut session, &chunked(&envelope("t", target), data), at);
        assert_eq!(
            (
                matches!(out[..], [Output::Reply { call: 9, .. }]),
                matches!(out[..], [Output::Post(_)])
            ),
            (is_reply, !is_reply)
        );
    }
}

#[test]
fn large_data_is_shared_with_the_frame_not_copied() {
    let message =
        Message { service: "shop".into(), body: vec![b'1'; 100_000].into(), ..Message::default() };
    for dialect in [Dialect::Cthun, Dialect::Pcp1, Dialect::Pcp2] {
        let Frame::Pieces { pieces, .. } =
            translate::to_frame(&message, &Uri::new("a", "x"), dialect, &config())
        else {
            panic!("one piece")
        };
        assert_eq!(pieces[1].as_ptr(), message.body.as_ptr());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn what_is_written_in_any_dialect_reads_back(name in "[a-z%* é\"{]{2,8}", kind in "\\PC{1,8}", text in "\\PC{0,20}", dialect in prop::sample::select(&[Dialect::Cthun, Dialect::Pcp1, Dialect::Pcp2])) {
        let (sender, body) = (Uri::new(&name, "x"), json!({ "text": text }).to_string());
        let message = Message { id: ID.into(), kind: kind.clone(), body: body.clone().into(), sender: sender.claim().ok(), ..Message::default() };
        let frame = bytes(translate::to_frame(&message, &Uri::new("b", "y"), dialect, &config()));
        let packet = Packet::read(&frame, dialect, 64).unwrap();
        prop_assert!(packet.sender.unwrap().is(&sender));
        prop_assert_eq!((&*packet.id, packet.kind, packet.data), (ID, kind, body.as_bytes()));
    }

    #[test]
    fn a_damaged_frame_never_panics_or_closes_the_session(damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4), cut in any::<prop::sample::Index>()) {
        let (now, mut frame) = (Instant::now(), chunked(&envelope("t", "pcp://b/y"), b"{}"));
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut frame) = *byte);
        for frame in [&frame[..], &frame[..cut.index(frame.len())]] {
            prop_assert!(matches!(says(&mut open(now), frame, now)[..], [Output::Frame(_) | Output::Forward(_)]));
        }
    }
}
