//! Channel sessions on a fake clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use trunkline_model::{Address, Change, ChangeState, Content, Message, SpoolRefusal};
use uuid::Uuid;

use super::keys::Proof;
use super::liveness::GRACE;
use super::*;
use crate::{
    CloseCause, Delivery, Frame, Login, LoginRefusal, Output, Outputs, Post, Received, Session,
};

const FRESH: Uuid = uuid::uuid!("11111111-1111-4111-8111-111111111111");
const OLD: Uuid = uuid::uuid!("22222222-2222-4222-8222-222222222222");

type Out = Outputs<ChannelSession>;

struct Harness {
    session: ChannelSession,
    now: Instant,
}

fn keys() -> DeviceKeys {
    DeviceKeys::new(b"current", None, Some(b"previous"))
}

fn old_key() -> String {
    DeviceKeys::new(b"previous", None, None).issue(OLD)
}

fn successor() -> Uuid {
    let Proof::Outdated { successor } = keys().check(OLD, &old_key()) else {
        panic!("not outdated")
    };
    successor
}

fn text(frame: &str) -> Output<Request> {
    Output::Frame(Frame::Text(frame.to_owned()))
}

fn cause(out: &Out) -> Option<CloseCause> {
    match out.last() {
        Some(Output::Close(close)) => Some(close.cause),
        _ => None,
    }
}

impl Harness {
    fn new(redirect_to: Option<&str>) -> Self {
        let config = ChannelConfig {
            keys: keys(),
            redirect_to: redirect_to.map(str::to_owned),
            max_ping_interval: Duration::from_secs(3600),
            limits: trunkline_model::Limits { body_bytes: 16, ..Default::default() }.into(),
            new_id: || FRESH,
        };
        Self { session: ChannelSession::new(Arc::new(config)), now: Instant::now() }
    }

    fn greeted() -> Self {
        let mut harness = Self::new(None);
        assert_eq!(harness.says("HELO:v1:60"), [text("HELO:v1")]);
        harness
    }

    fn open() -> Self {
        let mut harness = Self::greeted();
        harness.says("AUTH:");
        harness.login(Ok(()));
        harness
    }

    fn v2() -> Self {
        let mut harness = Self::new(None);
        assert_eq!(harness.says("HELO:v2:60"), [text("HELO:v2")]);
        harness.says("AUTH:");
        harness.login(Ok(()));
        harness
    }

    /// Logged in with an outdated key, and so under a new id.
    fn rotated() -> Self {
        let mut harness = Self::greeted();
        harness.says(&format!("AUTH:{OLD}:{}", old_key()));
        harness.login(Ok(()));
        harness.listed(&[]);
        harness
    }

    fn step(&mut self, step: impl FnOnce(&mut ChannelSession, Instant, &mut Out)) -> Out {
        let mut out = Vec::new();
        step(&mut self.session, self.now, &mut out);
        out
    }

    fn hears(&mut self, frame: Received<'_>) -> Out {
        self.step(|session, now, out| session.handle_frame(frame, now, out))
    }

    fn says(&mut self, frame: &str) -> Out {
        self.hears(Received::Text(frame))
    }

    fn login(&mut self, result: Result<(), LoginRefusal>) -> Out {
        self.step(|session, now, out| session.handle_login(result, now, out))
    }

    fn answer(&mut self, answer: Answer) -> Out {
        self.step(|session, now, out| session.handle_answer(answer, now, out))
    }

    fn listed(&mut self, states: &[ChangeState]) -> Out {
        let changes =
            states.iter().map(|&state| Change { service: "Shop".parse().unwrap(), state });
        self.answer(Answer::Changes(Some(changes.collect())))
    }

    fn posted(&mut self, post: Post, result: Result<(), SpoolRefusal>) -> Out {
        self.step(|session, _, out| session.handle_posted(post, result, out))
    }

    fn deliver(&mut self, message: &Message) -> Out {
        self.step(|session, now, out| session.handle_delivery(Delivery::Message(message), now, out))
    }

    /// Moves the clock to the deadline, and says how far that was.
    fn lapse(&mut self) -> (Duration, Out) {
        let deadline = self.session.deadline().unwrap();
        let waited = deadline - std::mem::replace(&mut self.now, deadline);
        (waited, self.step(|session, now, out| session.handle_timeout(now, out)))
    }

    /// Takes a valid DEVICECHANGE as far as its post.
    fn change(&mut self) -> Post {
        let out = self.says(&format!("DEVICECHANGE:Shop:{OLD}:{}:{}", old_key(), successor()));
        let [Output::Request(Request::BeginChange { service, old })] = &out[..] else {
            panic!("{out:?}")
        };
        only_post(self.answer(Answer::Begun {
            service: service.clone(),
            old: old.clone(),
            recorded: true,
        }))
    }
}

fn only_post(mut out: Out) -> Post {
    match (out.pop(), out.is_empty()) {
        (Some(Output::Post(post)), true) => post,
        other => panic!("expected one post, got {other:?}"),
    }
}

fn message(body: &[u8]) -> Message {
    Message { service: "shop".into(), body: body.to_vec().into(), ..Message::default() }
}

#[test]
fn a_new_device_is_answered_only_once_it_is_reachable() {
    let mut harness = Harness::greeted();
    assert_eq!(
        harness.says("AUTH:"),
        [Output::Login(Login {
            address: Address::device(FRESH),
            predecessor: None,
            is_new: true,
            issued_at: None,
            yields: false,
            reception: Default::default(),
            abilities: Default::default()
        })]
    );
    assert_eq!(harness.login(Ok(())), [text(&format!("AUTH:NEW:{FRESH}:{}", keys().issue(FRESH)))]);
}

#[test]
fn a_client_may_try_again_after_invalid_and_retry() {
    let mut harness = Harness::greeted();
    for wrong in [
        format!("AUTH:{FRESH}:{}", "0".repeat(32)),
        format!("AUTH:{FRESH}:"),
        "AUTH:who:what:ever".into(),
    ] {
        assert_eq!(harness.says(&wrong), [text("AUTH:INVALID")]);
    }
    let right = format!("AUTH:{FRESH}:{}", keys().issue(FRESH));
    harness.says(&right);
    assert_eq!(harness.login(Err(LoginRefusal::Full)), [text("AUTH:RETRY")]);
    harness.says(&right);
    assert_eq!(harness.login(Ok(())), [text("AUTH:SUCCESS")]);
}

#[test]
fn guessing_keys_ends_the_connection() {
    let mut harness = Harness::greeted();
    let causes: Vec<_> = (0..100).map(|_| cause(&harness.says("AUTH:a:b"))).collect();
    assert_eq!(causes.iter().position(Option::is_some), Some(99));
}

#[test]
fn a_redirect_replaces_the_login() {
    let mut harness = Harness::new(Some("other.example"));
    harness.says("HELO:v1:60");
    let out = harness.says("AUTH:");
    assert_eq!(
        (&out[0], cause(&out)),
        (&text("AUTH:REDIRECT:other.example"), Some(CloseCause::Redirected))
    );
}

#[test]
fn bad_frames_close_with_their_cause() {
    use CloseCause::*;
    let fresh: fn() -> Harness = || Harness::new(None);
    let cases = [
        (fresh, "HELO:v9:60", UnsupportedVersion),
        (fresh, "HELO:v1", Malformed),
        (fresh, "HELO:v1:1.5", Malformed),
        (fresh, "HELO:v1:60:x", Malformed),
        (fresh, "", Malformed),
        (fresh, "AUTH:", Unexpected),
        (Harness::greeted, "AUTH", Malformed),
        (Harness::greeted, "HELO:v1:60", Unexpected),
        (Harness::greeted, "OUT:shop:1:x", Unexpected),
        (Harness::open, "AUTH:", Unexpected),
        (Harness::open, "PING:", Malformed),
        (Harness::open, "SUB:news", Malformed),
        (Harness::open, "REPLY:1:x", Malformed),
        (Harness::v2, "REPLY:one:x", Malformed),
        (Harness::v2, "SUB:", Malformed),
        (Harness::v2, "SUB:news:1:2", Malformed),
        (Harness::v2, "REPLY:1:seventeen bytes!!", TooLarge),
        (Harness::open, "OUT:shop:1", Malformed),
        (Harness::open, "OUT:shop::x", Malformed),
        (Harness::open, "OUT:sh op:1:x", Malformed),
        (Harness::open, "OUT:shop:1:seventeen bytes!!", TooLarge),
    ];
    for (start, frame, expected) in cases {
        assert_eq!(cause(&start().says(frame)), Some(expected), "{frame}");
    }
}

#[test]
fn the_ping_interval_is_clamped() {
    for (asked, seconds) in [("0", 1), ("-5", 1), ("30", 30), ("99999999999999999999999", 3600)] {
        let mut harness = Harness::new(None);
        harness.says(&format!("HELO:v1:{asked}"));
        let (waited, out) = harness.lapse();
        assert_eq!(
            (waited, cause(&out)),
            (Duration::from_secs(seconds) + GRACE, Some(CloseCause::Silent))
        );
    }
}

#[test]
fn a_ping_starts_the_interval_again() {
    let mut harness = Harness::open();
    harness.now += Duration::from_secs(59);
    assert_eq!(harness.says("PING"), [text("PONG")]);
    assert_eq!(harness.lapse().0, Duration::from_secs(60) + GRACE);
}

#[test]
fn receiving_counts_as_activity_only_if_the_client_is_there() {
    for answers in [true, false] {
        let mut harness = Harness::open();
        harness.now += Duration::from_secs(40);
        harness.deliver(&message(b"hi"));
        assert_eq!(harness.lapse(), (Duration::from_secs(20), vec![Output::Probe]));
        if answers {
            harness.hears(Received::Pong);
        }
        let (waited, out) = harness.lapse();
        let reprieve = Duration::from_secs(if answers { 40 } else { 0 });
        assert_eq!((waited, cause(&out)), (reprieve + GRACE, Some(CloseCause::Silent)));
    }
}

#[test]
fn only_a_refused_out_is_answered_and_in_the_clients_spelling() {
    let mut harness = Harness::open();
    let post = only_post(harness.says("OUT:ShOp:m1:x"));
    assert_eq!(harness.posted(post.clone(), Ok(())), []);
    assert_eq!(harness.posted(post, Err(SpoolRefusal::Full)), [text("OUT:ShOp:m1:NACK")]);

    let reply = Message { in_reply_to: "m1".into(), ..message(b"y") };
    assert_eq!(harness.deliver(&reply), [text("INC:ShOp:y")]);
    assert_eq!(harness.deliver(&message(b"z")), [text("INC:shop:z")]);
}

#[test]
fn a_change_holds_messages_back_until_the_service_accepts() {
    let mut harness = Harness::rotated();
    let post = harness.change();
    assert_eq!(post.content, Content::DeviceChange { old: Address::device(OLD) });
    assert_eq!(harness.posted(post, Ok(()))[0], text("DEVICECHANGE:Shop:ACK"));
    assert_eq!(harness.listed(&[ChangeState::Pending]), []);

    assert_eq!(harness.says("OUT:SHOP:1:x"), [text("OUT:SHOP:1:NACK")]);
    only_post(harness.says("OUT:other:2:x"));

    assert_eq!(
        harness.step(|session, _, out| session.handle_wake(out)),
        [Output::Request(Request::ListChanges)]
    );
    assert_eq!(
        harness.listed(&[ChangeState::Accepted])[0],
        text(&format!("DEVICECHANGED:Shop:{}", successor()))
    );
    only_post(harness.says("OUT:SHOP:3:x"));
}

#[test]
fn a_verdict_never_overtakes_the_ack() {
    let mut harness = Harness::rotated();
    let post = harness.change();
    assert_eq!(harness.listed(&[ChangeState::Accepted]), []);
    assert_eq!(
        harness.posted(post, Ok(())),
        [text("DEVICECHANGE:Shop:ACK"), Output::Request(Request::ListChanges)]
    );
}

#[test]
fn a_change_that_cannot_be_spooled_is_nacked_and_forgotten() {
    let mut harness = Harness::rotated();
    let post = harness.change();
    let forget = Output::Request(Request::ForgetChange(post.service.clone()));
    assert_eq!(
        harness.posted(post, Err(SpoolRefusal::Unavailable)),
        [text("DEVICECHANGE:Shop:NACK"), forget]
    );
}

#[test]
fn a_false_change_is_invalid_and_an_uncalled_for_one_is_discarded() {
    let (key, new) = (old_key(), successor());
    for claim in [
        format!("{OLD}:{}:{new}", "0".repeat(32)),
        format!("{FRESH}:{key}:{new}"),
        format!("{OLD}:{key}:{FRESH}"),
    ] {
        let frame = format!("DEVICECHANGE:Shop:{claim}");
        assert_eq!(Harness::rotated().says(&frame), [text("DEVICECHANGE:Shop:INVALID")]);
        assert_eq!(Harness::open().says(&frame), []);
    }
}

#[test]
fn a_revoked_key_is_invalid_and_an_outdated_one_is_checked_under_both_ids() {
    let mut harness = Harness::greeted();
    let login = Login {
        address: Address::device(successor()),
        predecessor: Some(Address::device(OLD)),
        is_new: false,
        issued_at: None,
        yields: false,
        reception: Default::default(),
        abilities: Default::default(),
    };
    assert_eq!(harness.says(&format!("AUTH:{OLD}:{}", old_key())), [Output::Login(login)]);
    assert_eq!(harness.login(Err(LoginRefusal::Revoked)), [text("AUTH:INVALID")]);
}

#[test]
fn v2_acknowledges_and_no_id_can_forge_a_field() {
    let mut harness = Harness::v2();
    let post = only_post(harness.says("OUT:Shop:m1:x"));
    assert_eq!(harness.posted(post, Ok(())), [text("OUT:Shop:m1:ACK")]);
    assert_eq!(
        harness.deliver(&Message { id: "a:100%".into(), ..message(b"b:c") }),
        [text("INC:shop:a%3A100%25:b:c")]
    );

    let topic = trunkline_model::TopicName::new("a:b").unwrap();
    assert_eq!(harness.says("UNSUB:a%3ab"), [text("UNSUB:a%3Ab:ACK"), Output::Unsubscribe(topic)]);
}

#[test]
fn last_words_are_spooled_only_where_the_client_will_not_send_them_again() {
    let last_words = |mut harness: Harness| {
        matches!(
            harness.step(|session, now, out| session.handle_last_words(
                Received::Text("OUT:shop:1:x"),
                now,
                out
            ))[..],
            [Output::Post(_)]
        )
    };
    assert_eq!(
        [Harness::open(), Harness::v2(), Harness::greeted()].map(last_words),
        [true, false, false]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn bodies_are_opaque_in_both_directions(body in prop::collection::vec(prop_oneof![Just(b':'), Just(b'\n'), any::<u8>()], 0..16)) {
        let mut harness = Harness::open();
        let post = only_post(harness.hears(Received::Binary(&[b"OUT:shop:1:", &body[..]].concat())));
        prop_assert_eq!(post.content, Content::Message(Message { id: "1".into(), ..message(&body) }));

        let frame = [b"INC:shop:", &body[..]].concat();
        let expected = match str::from_utf8(&frame) {
            Ok(frame) => text(frame),
            Err(_) => Output::Frame(Frame::Binary(frame.into())),
        };
        prop_assert_eq!(harness.deliver(&message(&body)), [expected]);
    }

    #[test]
    fn nothing_is_posted_before_a_login(frames in prop::collection::vec("(HELO|AUTH|OUT|PING|DEVICECHANGE|\\PC)(:(v1|1|shop|\\PC{0,3})){0,5}", 1..6)) {
        let mut harness = Harness::greeted();
        for frame in frames {
            let out = harness.says(&frame);
            prop_assert!(!out.iter().any(|output| matches!(output, Output::Post(_) | Output::Request(_))));
        }
    }
}
