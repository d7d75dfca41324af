//! Runs any protocol's session on arbitrary input, as the node's driver would.
//!
//! The input is steps, one to a line. A step's first byte says what it is, and the rest is its data.

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use trunkline_model::{Format, Limits, Live, Message, Position, SpoolRefusal};
use trunkline_protocols::{Delivery, End, Forwarded, Frame, Output, Received, Session};
use uuid::Uuid;

/// Small enough for the fuzzer to reach.
pub fn limits() -> Live<Limits> {
    Limits {
        body_bytes: 256,
        json_depth: 8,
        targets_per_send: 4,
        subscriptions: 2,
        groups: 2,
        ..Limits::DEFAULT
    }
    .into()
}

pub fn wall_clock() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

pub fn new_id() -> Uuid {
    Uuid::nil()
}

pub struct Harness<S, F> {
    pub session: S,
    pub serve: F,
    /// Every text frame that it writes must be JSON.
    pub speaks_json: bool,
}

impl<S: Session, F: FnMut(S::Request) -> S::Answer> Harness<S, F> {
    pub fn run(mut self, input: &[u8]) {
        let (mut now, mut out, mut format) = (Instant::now(), Vec::new(), None);
        self.session.handle_open(&mut out);
        for (number, step) in (0..).zip(input.split(|&byte| byte == b'\n')) {
            if self.settle(now, &mut out, &mut format).is_none() {
                break;
            }
            let Some((kind, data)) = step.split_first() else { continue };
            match (kind, str::from_utf8(data)) {
                (b'T', Ok(text)) => self.session.handle_frame(Received::Text(text), now, &mut out),
                (b'W', _) => {
                    if let Some(deadline) = self.session.deadline() {
                        now = now.max(deadline);
                        self.session.handle_timeout(now, &mut out);
                    }
                }
                (b'M' | b'C', _) => {
                    let message = message(data);
                    let delivery = match kind {
                        b'M' => {
                            Delivery::Tracked { number, letter: Some(number), message: &message }
                        }
                        _ => Delivery::Call { number, until: now, request: &message },
                    };
                    if format.is_some_and(|format: Format| format.check(&message).is_ok()) {
                        self.session.handle_delivery(delivery, now, &mut out);
                    }
                }
                _ => self.session.handle_frame(Received::Binary(data), now, &mut out),
            }
        }
        self.settle(now, &mut out, &mut format);
        self.session.handle_end(End::Lost, now, &mut out);
    }

    /// Answers all that the session asks. `None` once it has closed.
    fn settle(
        &mut self,
        now: Instant,
        out: &mut Vec<Output<S::Request>>,
        format: &mut Option<Format>,
    ) -> Option<()> {
        let (session, mut pending) = (&mut self.session, VecDeque::new());
        loop {
            pending.extend(out.drain(..));
            match pending.pop_front() {
                None => return Some(()),
                Some(Output::Close(_)) => return None,
                Some(Output::Frame(Frame::Text(text))) if self.speaks_json => {
                    serde_json::from_str::<&serde_json::value::RawValue>(&text)
                        .expect("a frame is JSON");
                }
                Some(Output::Login(login)) => {
                    *format = Some(login.abilities.format);
                    session.handle_login(Ok(()), now, out);
                }
                Some(Output::Request(request) | Output::Follow(request)) => {
                    session.handle_answer((self.serve)(request), now, out)
                }
                Some(Output::Subscribe { topic, .. }) => {
                    session.handle_subscribed(&topic, Ok(Position(1)), now, out)
                }
                Some(Output::Post(post)) => {
                    let result = if post.service.as_str() == "shop" {
                        Ok(())
                    } else {
                        Err(SpoolRefusal::Full)
                    };
                    session.handle_posted(post, result, out);
                }
                Some(Output::Forward(forward)) => {
                    let Message { id, kind, .. } = forward.message;
                    session.handle_forwarded(Forwarded { id, kind, failures: Vec::new() }, out);
                }
                Some(_) => {}
            }
        }
    }
}

/// A backend's message, from `id|type|in_reply_to|error|header|value|body`.
fn message(data: &[u8]) -> Message {
    let mut fields = data.splitn(7, |&byte| byte == b'|');
    let [id, kind, in_reply_to, error, name, value] =
        [(); 6].map(|()| String::from_utf8_lossy(fields.next().unwrap_or_default()).into_owned());
    let (headers, body) =
        ([(name, value)].into(), fields.next().unwrap_or_default().to_vec().into());
    Message { id, service: "shop".into(), kind, body, in_reply_to, error, headers, sender: None }
}
