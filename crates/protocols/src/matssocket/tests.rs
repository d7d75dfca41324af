//! Sessions on a fake clock, with a world that always says yes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};

use proptest::prelude::*;
use serde_json::{Value, json};
use trunkline_model::{Message, Notice, Position};

use super::*;
use crate::{Delivery, Frame, Grant, Output, Outputs, Post, Received, Session, TokenRefusal};

const GOOD_FOR: Duration = Duration::from_secs(20);

struct World {
    session: MatsSession,
    now: Instant,
    refusal: Option<TokenRefusal>,
    heard: Vec<Value>,
    posts: Vec<Post>,
    confirmed: Vec<u64>,
    closed: Option<u16>,
}

impl World {
    fn new() -> Self {
        let config = MatsConfig {
            node_name: "n".into(),
            idle_time: Duration::from_secs(76),
            request_time: Duration::from_secs(45),
            limits: Limits::DEFAULT.into(),
            wall_clock: || UNIX_EPOCH,
            new_id: Uuid::nil,
        };
        let (peer, now) = (
            Peer { offers_subprotocol: true, ip: [10, 0, 0, 1].into(), origin: None, cookie: None },
            Instant::now(),
        );
        let mut world = Self {
            session: MatsSession::new(Arc::new(config), peer, now),
            now,
            refusal: None,
            heard: Vec::new(),
            posts: Vec::new(),
            confirmed: Vec::new(),
            closed: None,
        };
        world.says(json!([{ "t": "HELLO", "clv": "", "an": "", "av": "", "auth": "first" }]));
        assert_eq!(world.kinds(), ["WELCOME"]);
        world
    }

    fn act(&mut self, act: impl FnOnce(&mut MatsSession, Instant, &mut Outputs<MatsSession>)) {
        let (session, now, out, mut pending) =
            (&mut self.session, self.now, &mut Vec::new(), VecDeque::new());
        act(session, now, out);
        while self.closed.is_none() {
            pending.extend(out.drain(..));
            match pending.pop_front() {
                None => return,
                Some(Output::Frame(Frame::Text(text))) => {
                    self.heard.extend(serde_json::from_str::<Vec<Value>>(&text).unwrap())
                }
                Some(Output::Post(post)) => self.posts.push(post),
                Some(Output::Confirm(number)) => self.confirmed.push(number),
                Some(Output::Close(close)) => self.closed = Some(close_frame(&close).0),
                Some(Output::Login(_)) => session.handle_login(Ok(()), now, out),
                Some(Output::Subscribe { topic, .. }) => {
                    session.handle_subscribed(&topic, Ok(Position(1)), now, out)
                }
                Some(Output::Request(request)) => {
                    let answer = match request {
                        Request::Check { token, .. } => Answer::Checked(self.refusal.map_or(
                            Ok(Grant {
                                user: if token == "bo" { token } else { "a".into() },
                                issued_at: None,
                                good_for: GOOD_FOR,
                                debug: 0,
                            }),
                            Err,
                        )),
                        Request::Open { new, .. } => {
                            Answer::Opened(Some(Opened::New(new.unwrap().0)))
                        }
                        Request::Save { .. } => {
                            Answer::Saved(Some(Saved::Done(Default::default())))
                        }
                        Request::Reply { .. } => Answer::Replied(Some(())),
                        Request::End(_) => Answer::Ended,
                    };
                    session.handle_answer(answer, now, out);
                }
                Some(_) => {}
            }
        }
    }

    fn says(&mut self, frame: Value) {
        self.act(|session, now, out| {
            session.handle_frame(Received::Text(&frame.to_string()), now, out)
        });
    }

    fn gets(&mut self, position: u64, message: &Message) {
        self.act(|session, now, out| {
            session.handle_delivery(
                Delivery::Tracked { number: position, letter: Some(position), message },
                now,
                out,
            )
        });
    }

    /// The verdict on the post with this index.
    fn accepts(&mut self, index: usize) {
        let event = self.posts[index].event_id.clone().unwrap();
        let cmid = event.rsplit('c').next().unwrap().to_owned();
        self.gets(index as u64 + 1, &Notice::Accepted.about(event, cmid, ""));
    }

    fn wait(&mut self, time: Duration) {
        let until = self.now + time;
        while let Some(deadline) = self.session.deadline().filter(|&deadline| deadline <= until) {
            self.now = self.now.max(deadline);
            self.act(MatsSession::handle_timeout);
        }
        self.now = until;
    }

    fn kinds(&mut self) -> Vec<Value> {
        self.heard.drain(..).map(|mut envelope| envelope["t"].take()).collect()
    }
}

fn send(cmid: u8) -> Value {
    json!({ "t": "SEND", "eid": "Shop.a", "tid": "t", "cmid": cmid })
}

#[test]
fn ack2_waits_until_the_store_has_let_the_letter_go() {
    let mut world = World::new();
    world.gets(7, &Message { service: "shop".into(), ..Message::default() });
    world.says(json!([{ "t": "ACK", "ids": ["m7", "m7"] }]));
    assert_eq!((world.kinds(), &world.confirmed[..]), (vec![json!("SEND")], &[7][..]));
    world.act(|session, _, out| session.handle_removed(&[7], out));
    assert_eq!(world.heard, [json!({ "t": "ACK2", "smid": "m7" })]);
}

#[test]
fn a_reply_follows_its_ack_after_a_moment_and_a_reused_id_is_another_event() {
    let mut world = World::new();
    world.says(json!([send(0)]));
    world.accepts(0);
    world.gets(
        2,
        &Message { service: "shop".into(), in_reply_to: "0".into(), ..Message::default() },
    );
    assert_eq!(world.kinds(), ["ACK"]);
    world.wait(Duration::from_millis(5));
    assert_eq!(world.kinds(), ["RESOLVE"]);
    world.says(json!([{ "t": "ACK2", "cmid": 0 }, { "t": "SEND", "eid": "Shop.a", "tid": "other", "cmid": 0 }]));
    assert_ne!(world.posts[0].event_id, world.posts[1].event_id);
}

#[test]
fn a_token_that_cannot_be_checked_is_tried_again_and_never_asked_for() {
    let mut world = World::new();
    world.wait(GOOD_FOR * 3 / 2);
    world.refusal = Some(TokenRefusal::Unavailable);
    world.says(json!([send(0), { "t": "PING" }]));
    world.wait(Duration::from_secs(30));
    assert_eq!((world.kinds(), world.posts.len(), world.closed), (vec![json!("PONG")], 0, None));
    world.refusal = None;
    world.wait(Duration::from_secs(1));
    assert_eq!(world.posts.len(), 1);
}

#[test]
fn an_idle_socket_outlives_its_token_and_a_silent_one_is_closed_for_a_reconnect() {
    let mut world = World::new();
    world.refusal = Some(TokenRefusal::Expired);
    world.wait(Duration::from_secs(75));
    world.says(json!([{ "t": "PING" }]));
    world.wait(Duration::from_secs(75));
    assert_eq!((world.kinds(), world.closed), (vec![json!("PONG")], None));
    world.wait(Duration::from_secs(1));
    assert_eq!(world.closed, Some(4101));
}

fn with_token(mut envelope: Value, token: &str) -> Value {
    envelope["auth"] = token.into();
    json!([envelope])
}

#[test]
fn a_reply_reaches_only_whoever_asked() {
    let mut world = World::new();
    let headers = [("expects-reply".into(), "true".into())].into();
    world.gets(
        7,
        &Message { id: "a~1".into(), service: "shop".into(), headers, ..Message::default() },
    );
    let smid = world.heard[0]["smid"].as_str().unwrap().to_owned();
    for forged in [smid.replace("shop", "bank"), "m7.shop.a".to_owned(), "m7..call".to_owned()] {
        world.says(
            json!([{ "t": "RESOLVE", "smid": forged, "cmid": 0 }, { "t": "NACK", "smid": forged }]),
        );
    }
    assert_eq!(world.posts, []);
    world.says(json!([{ "t": "RESOLVE", "smid": smid, "cmid": 1 }]));
    assert!(
        matches!(&world.posts[0].content, trunkline_model::Content::Message(reply) if reply.in_reply_to == "a~1")
    );
}

#[test]
fn ids_are_limited_in_number_and_in_size() {
    let many = json!({ "t": "NACK", "ids": vec!["m1"; 20_000] });
    for frame in
        [json!([many, many]), json!([{ "t": "SUB", "eid": "a", "smid": "1".repeat(70_000) }])]
    {
        let mut world = World::new();
        world.says(frame);
        assert_eq!(world.closed, Some(4004));
    }
}

#[test]
fn a_message_whose_token_cannot_be_checked_does_not_run_on_the_last_one() {
    let mut world = World::new();
    world.refusal = Some(TokenRefusal::Unavailable);
    world.says(with_token(send(0), "bo"));
    world.says(with_token(send(1), "second"));
    world.refusal = None;
    world.wait(Duration::from_secs(1));
    assert_eq!((world.posts.len(), world.closed), (0, Some(1008)));
}

#[test]
fn what_came_during_an_outage_does_not_count_against_the_session() {
    let mut world = World::new();
    world.wait(GOOD_FOR * 3 / 2);
    world.refusal = Some(TokenRefusal::Unavailable);
    (0..600).for_each(|number| world.says(json!([send(number as u8)])));
    world.refusal = Some(TokenRefusal::Expired);
    world.wait(Duration::from_secs(1));
    world.says(json!([send(0)]));
    assert_eq!(world.closed, None);
}

#[test]
fn after_reauth_every_token_gets_an_answer() {
    let lapsed = || {
        let mut world = World::new();
        world.wait(GOOD_FOR * 3 / 2);
        world.refusal = Some(TokenRefusal::Expired);
        world.says(json!([send(0)]));
        assert_eq!(world.kinds(), ["REAUTH"]);
        world
    };
    let mut world = lapsed();
    world.says(with_token(send(1), "bad"));
    assert_eq!(world.kinds(), ["REAUTH"]);
    world.refusal = None;
    world.says(json!([{ "t": "AUTH", "auth": "first" }]));
    assert_eq!(world.posts.len(), 2);

    let mut world = lapsed();
    world.says(json!([{ "t": "PING" }, { "t": "AUTH", "auth": "bad" }]));
    assert_eq!(world.closed, Some(1008));
}

#[test]
fn an_earlier_clients_verdict_does_not_answer_a_new_message_with_its_id() {
    let mut world = World::new();
    world.gets(9, &Notice::Accepted.about("earlier".into(), "0".into(), ""));
    world.says(json!([send(0)]));
    world.gets(8, &Notice::Accepted.about("earliest".into(), "0".into(), ""));
    assert_eq!((world.kinds().len(), world.posts.len(), &world.confirmed[..]), (1, 1, &[9, 8][..]));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn whatever_the_order_of_repeats_verdicts_and_lapses_each_message_is_posted_once(steps in prop::collection::vec((0..6u8, 0..5u8), 1..60)) {
        let (mut world, mut sent, mut judged) = (World::new(), std::collections::BTreeSet::new(), 0);
        for (turn, (step, cmid)) in steps.into_iter().enumerate() {
            match step {
                0 | 1 => {
                    sent.insert(cmid.to_string());
                    world.says(json!([send(cmid)]));
                }
                2 if judged < world.posts.len() => {
                    world.accepts(judged);
                    judged += 1;
                }
                3 => {
                    world.refusal = Some(if cmid % 2 == 0 { TokenRefusal::Expired } else { TokenRefusal::Unavailable });
                    world.wait(GOOD_FOR * 3 / 2);
                    world.says(json!([{ "t": "PING" }]));
                }
                _ => {
                    world.refusal = None;
                    world.says(json!([{ "t": "AUTH", "auth": turn.to_string() }]));
                }
            }
        }
        world.refusal = None;
        world.says(json!([{ "t": "AUTH", "auth": "last" }]));
        world.wait(Duration::from_secs(2));
        let mut posted: Vec<_> = world.posts.iter().map(|post| post.event_id.as_ref().unwrap().rsplit('c').next().unwrap().to_owned()).collect();
        posted.sort();
        prop_assert_eq!((posted, world.closed), (Vec::from_iter(sent), None));
        prop_assert!(world.kinds().iter().filter(|kind| *kind == "ACK").count() >= judged);
    }
}
