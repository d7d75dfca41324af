//! Sessions on a fake clock. The exchanges themselves are tested over real sockets.

use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};

use proptest::prelude::*;
use serde_json::{Value, json};
use trunkline_model::{Address, Message};

use super::envelope::Envelope;
use super::*;
use crate::{CloseCause, Delivery, Forward, Forwarded, Frame, Output, Outputs, Received, Session};

const IDLE: Duration = Duration::from_secs(300);

fn guest(now: Instant) -> LimeSession {
    let config = LimeConfig {
        domain: "d".into(),
        server_name: "n".into(),
        allow_guests: true,
        takes_tokens: false,
        idle_time: IDLE,
        limits: Limits::DEFAULT.into(),
        wall_clock: || UNIX_EPOCH,
        new_id: Uuid::nil,
    };
    let peer = Peer {
        session_id: Some("s".into()),
        certificate: None,
        is_private: false,
        ip: [10, 0, 0, 1].into(),
    };
    let mut session = LimeSession::new(Arc::new(config), peer, now);
    session.handle_open(&mut Vec::new());
    says(&mut session, json!({ "id": "s", "state": "authenticating", "scheme": "guest" }), now);
    session.handle_login(Ok(()), now, &mut Vec::new());
    session
}

fn says(session: &mut LimeSession, envelope: Value, now: Instant) -> Outputs<LimeSession> {
    let mut out = Vec::new();
    session.handle_frame(Received::Text(&envelope.to_string()), now, &mut out);
    out
}

fn frames(out: &Outputs<LimeSession>) -> Vec<Value> {
    out.iter()
        .filter_map(|output| {
            if let Output::Frame(Frame::Text(text)) = output {
                Some(serde_json::from_str(text).unwrap())
            } else {
                None
            }
        })
        .collect()
}

fn forward(out: Outputs<LimeSession>) -> Option<Forward> {
    out.into_iter()
        .find_map(|output| if let Output::Forward(forward) = output { Some(forward) } else { None })
}

fn from_client(message: Message) -> Message {
    Message { sender: Some("lime://b@d/x".parse::<Address>().unwrap()), ..message }
}

#[test]
fn silence_earns_a_ping_and_then_the_end_and_any_frame_is_a_sign_of_life() {
    let (start, out) = (Instant::now(), &mut Vec::new());
    let mut session = guest(start);
    session.handle_timeout(start + IDLE / 2, out);
    assert_eq!((&frames(out)[0]["uri"], session.deadline()), (&json!("/ping"), Some(start + IDLE)));
    session.handle_frame(Received::Pong, start + IDLE / 2, out);
    session.handle_timeout(start + IDLE, out);
    session.handle_timeout(session.deadline().unwrap(), out);
    assert!(
        matches!(out.last(), Some(Output::Close(close)) if close.cause == CloseCause::Silent)
            && frames(out).len() == 2
    );
}

#[test]
fn dispatched_comes_once_and_first_even_if_received_overtakes_it() {
    let (now, out) = (Instant::now(), &mut Vec::new());
    let mut session = guest(now);
    says(
        &mut session,
        json!({ "id": "r", "method": "set", "uri": "/receipt", "type": "application/json", "resource": { "events": ["dispatched", "received"] } }),
        now,
    );
    let sent = forward(says(
        &mut session,
        json!({ "id": "m", "to": "b", "type": "text/plain", "content": "" }),
        now,
    ))
    .unwrap()
    .message;
    let received =
        forward(says(&mut guest(now), json!({ "id": "m", "to": "a/x", "event": "received" }), now))
            .unwrap()
            .message;
    session.handle_delivery(Delivery::Message(&from_client(received)), now, out);
    session.handle_forwarded(Forwarded { id: sent.id, kind: sent.kind, failures: Vec::new() }, out);
    assert_eq!(
        frames(out).iter().map(|frame| frame["event"].clone()).collect::<Vec<_>>(),
        ["dispatched", "received"]
    );
}

#[test]
fn what_has_no_acknowledgement_of_its_own_is_confirmed_by_a_ping() {
    let (now, out) = (Instant::now(), &mut Vec::new());
    let (mut session, failure) = (
        guest(now),
        Message {
            service: "shop".into(),
            in_reply_to: "m".into(),
            error: "no".into(),
            ..Message::default()
        },
    );
    session.handle_delivery(
        Delivery::Tracked { number: 9, letter: None, message: &failure },
        now,
        out,
    );
    let response = json!({ "id": frames(out)[1]["id"], "method": "get", "status": "success" });
    assert!(matches!(says(&mut session, response, now)[..], [Output::Confirm(9)]));
}

fn envelopes() -> impl Strategy<Value = Value> {
    let words = [
        "b",
        "b@d/x",
        "",
        "get",
        "observe",
        "success",
        "failure",
        "received",
        "failed",
        "/a",
        "text/plain",
        "application/json",
        "é\"\\",
    ];
    let value = prop_oneof![8 => prop::sample::select(words.to_vec()).prop_map(Value::from), 1 => Just(json!({ "code": 1 })), 1 => Just(json!([1.5])), 1 => Just(Value::Null)];
    let keys = [
        "id", "from", "to", "type", "content", "event", "reason", "method", "uri", "status",
        "resource", "metadata", "other",
    ];
    let bases = vec![
        json!({ "id": "1", "to": "b", "type": "text/plain", "content": "" }),
        json!({ "id": "1", "to": "b", "event": "failed" }),
        json!({ "id": "1", "to": "b", "method": "get", "uri": "/a" }),
        json!({ "id": "1", "to": "b", "method": "get", "status": "success", "type": "application/json", "resource": {} }),
    ];
    (
        prop::sample::select(bases),
        prop::collection::vec((prop::sample::select(keys.to_vec()), value), 0..4),
    )
        .prop_map(|(mut envelope, changes)| {
            changes.into_iter().for_each(|(key, value)| envelope[key] = value);
            envelope
        })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn whatever_one_client_sends_another_gets_a_sound_envelope_or_nothing(envelope in envelopes()) {
        let (now, out) = (Instant::now(), &mut Vec::new());
        if let Some(forward) = forward(says(&mut guest(now), envelope, now)) {
            guest(now).handle_delivery(Delivery::Message(&from_client(forward.message)), now, out);
        }
        for frame in frames(out) {
            let fields = frame.as_object().unwrap();
            prop_assert!(Envelope::read(frame.to_string().as_bytes(), 64).is_ok() && fields.values().all(|value| !value.is_null()), "{frame}");
            prop_assert!(frame["from"].as_str().unwrap().starts_with("00000000") && !(fields.contains_key("uri") && fields.contains_key("status")), "{frame}");
        }
    }
}
