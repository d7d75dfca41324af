//! One socket's share in the life of a session.
//!
//! Envelopes wait in a queue and are acted on in order. Any may have to wait for its token to be
//! checked, or for the store, so every answer from outside sets the queue going again.

mod authority;
mod inbox;
mod opening;
mod outbox;
mod saving;
mod topics;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use trunkline_model::{Address, Message, Position, SessionFacts, SpoolRefusal, TopicName, Write};

use self::authority::Authority;
use self::inbox::Inbox;
use self::outbox::Outbox;
use self::saving::Saving;
use super::incoming::{Envelope, InflateError, Kind, Pipeline, dialect_of, inflate};
use super::outgoing::Outgoing;
use super::{Dialect, FRAME_OVERHEAD, MatsConfig};
use crate::{
    Close, CloseCause, Delivery, End, Grant, LoginRefusal, Output, Outputs, Post, Received,
    Session, SubscribeRefusal, TokenRefusal,
};

/// What the upgrade says of the client. A token is checked along with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub offers_subprotocol: bool,
    pub ip: IpAddr,
    pub origin: Option<Box<str>>,
    /// Only where cookies authenticate.
    pub cookie: Option<Box<str>>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Request {
    Check {
        token: String,
        peer: Box<Peer>,
    },
    /// Resumes the session with the id `wanted` if it is this user's, in this dialect. Otherwise it
    /// begins `new`, if given.
    Open {
        user: Address,
        wanted: Option<String>,
        takes_calls: bool,
        new: Option<(Address, SessionFacts)>,
    },
    /// Also asks which of these events have had their verdicts.
    Save {
        session: Address,
        facts: SessionFacts,
        write: Write,
        events: Vec<String>,
    },
    Reply {
        session: Address,
        call: String,
        reply: Box<Message>,
    },
    End(Address),
}

/// `None` means that the store could not be reached.
#[derive(Debug)]
pub enum Answer {
    Checked(Result<Grant, TokenRefusal>),
    Opened(Option<Opened>),
    Saved(Option<Saved>),
    Replied(Option<()>),
    Ended,
}

#[derive(Debug)]
pub enum Opened {
    New(Address),
    /// With its secret and its records.
    Resumed(Address, Vec<u8>, BTreeMap<String, Bytes>),
    Unknown,
    AnotherUsers,
    TooMany,
}

#[derive(Debug)]
pub enum Saved {
    /// With the events that have had their verdicts.
    Done(BTreeSet<String>),
    SessionEnded,
}

pub struct MatsSession {
    config: Arc<MatsConfig>,
    /// A guess, until HELLO.
    dialect: Dialect,
    is_compressed: bool,
    stage: Stage,
    /// Set once it has been found or begun.
    address: Option<Address>,
    is_resumed: bool,
    queue: VecDeque<Envelope>,
    /// How many answers from outside the queue is waiting for.
    awaited: usize,
    authority: Authority,
    inbox: Inbox,
    outbox: Outbox,
    saving: Saving,
    topics: topics::Topics,
    heard_at: Instant,
    has_probed: bool,
}

#[derive(Debug, Default)]
enum Stage {
    #[default]
    Greeting,
    /// With its HELLO, until WELCOME.
    Opening(Box<Envelope>),
    Open,
    /// Its close has been decided on.
    Over,
}

impl MatsSession {
    pub fn new(config: Arc<MatsConfig>, peer: Peer, now: Instant) -> Self {
        Self {
            dialect: if peer.offers_subprotocol { Dialect::Released } else { Dialect::Draft },
            is_compressed: false,
            stage: Stage::Greeting,
            address: None,
            is_resumed: false,
            queue: VecDeque::new(),
            awaited: 0,
            authority: Authority::new(peer),
            inbox: Inbox::default(),
            outbox: Outbox::new((config.new_id)().as_u64_pair().1),
            saving: Saving::new((config.wall_clock)()),
            topics: Default::default(),
            heard_at: now,
            has_probed: false,
            config,
        }
    }

    /// Acts on all that need not wait.
    fn advance(&mut self, now: Instant, out: &mut Outputs<Self>) {
        while self.awaited == 0 && matches!(self.stage, Stage::Open) && self.review_token(now, out)
        {
            self.release_paused(now, out);
            let Some(envelope) = self.queue.pop_front() else {
                self.queue = VecDeque::new();
                return self.save_if_due(now, out);
            };
            if let Some(envelope) = self.admit(envelope, now, out) {
                self.act(envelope, now, out);
            }
        }
    }

    fn act(&mut self, envelope: Envelope, now: Instant, out: &mut Outputs<Self>) {
        match envelope.kind {
            Kind::Hello if self.dialect == Dialect::Draft => {
                self.complain("the session has begun already", &[], out)
            }
            Kind::Hello => self.close(CloseCause::TooManyAttempts, "a second HELLO", out),
            Kind::Send | Kind::Request => self.take_message(envelope, now, out),
            Kind::Resolve | Kind::Reject => self.take_reply(envelope, now, out),
            Kind::Ack | Kind::Nack => self.take_acknowledgement(envelope, out),
            Kind::Ack2 => self.inbox.release(&envelope.about, out),
            Kind::Sub => self.subscribe(&envelope, out),
            Kind::Unsub => self.unsubscribe(&envelope.endpoint, now, out),
            Kind::Ping => {
                self.say(Outgoing::released("PONG").with_json("x", envelope.note.into()), out)
            }
            Kind::Auth | Kind::Pong => {}
        }
    }

    /// The frame's JSON, or `None` if it has been dealt with.
    fn unpack<'a>(
        &mut self,
        frame: Received<'a>,
        out: &mut Outputs<Self>,
    ) -> Option<Cow<'a, [u8]>> {
        let is_greeting = matches!(self.stage, Stage::Greeting);
        let Received::Binary(bytes) = frame else { return frame.data().map(Cow::Borrowed) };
        let limits = &self.config.limits.get();
        let limit =
            if is_greeting { limits.login_frame_bytes } else { limits.body_bytes + FRAME_OVERHEAD };
        match inflate(bytes, limit) {
            Ok(json) => return Some(json),
            Err(InflateError::NotGzip) => self.complain("a binary frame must be gzip", bytes, out),
            Err(InflateError::TooLarge) => self.close(
                CloseCause::TooLarge,
                format!("inflated, the frame is over the limit of {limit} bytes (max-body, or before login, max-login-frame)"),
                out,
            ),
        }
        None
    }

    fn take_frame(&mut self, frame: Received<'_>, out: &mut Outputs<Self>) {
        let Some(json) = self.unpack(frame, out) else { return };
        if matches!(self.stage, Stage::Greeting) {
            self.dialect = dialect_of(&json).unwrap_or(self.dialect);
        }
        self.is_compressed = matches!(frame, Received::Binary(_));
        if self.is_compressed && self.dialect == Dialect::Released {
            return self.complain("frames are text", &[], out);
        }
        let Pipeline { mut envelopes, mut fault } =
            Pipeline::read(&json, self.dialect, self.config.limits.get().json_depth);
        let is_greeting = matches!(self.stage, Stage::Greeting);
        if is_greeting && envelopes.first().is_some_and(|first| first.kind != Kind::Hello) {
            envelopes.clear();
            fault.get_or_insert("HELLO must come first".to_owned());
        } else if !is_greeting
            && envelopes.extract_if(.., |envelope| self.is_for_another_session(envelope)).count()
                > 0
        {
            fault.get_or_insert(ANOTHER_SESSION.to_owned());
        }
        if let Some(fault) = fault {
            self.complain(&fault, &json, out);
        }
        self.queue.extend(envelopes);
        if let Some(hello) = self.queue.pop_front_if(|_| matches!(self.stage, Stage::Greeting)) {
            self.greet(hello, out);
        }
    }

    fn is_for_another_session(&self, envelope: &Envelope) -> bool {
        envelope.kind != Kind::Hello
            && envelope.session.as_deref().is_some_and(|id| id != self.id())
    }

    fn id(&self) -> &str {
        self.address.as_ref().and_then(Address::instance).unwrap_or_default()
    }

    fn say(&self, envelope: Outgoing, out: &mut Outputs<Self>) {
        out.push(Output::Frame(envelope.frame(self.is_compressed)));
    }

    /// Something is malformed. Only the draft can say so and carry on.
    fn complain(&mut self, fault: &str, frame: &[u8], out: &mut Outputs<Self>) {
        if self.dialect == Dialect::Released {
            return self.close(CloseCause::Malformed, fault.to_owned(), out);
        }
        let quoted = BASE64_STANDARD.encode(&frame[..frame.len().min(QUOTED_BYTES)]);
        self.say(
            Outgoing::draft("MSGERROR")
                .with("errorDescription", fault)
                .with("incomingMessage", quoted),
            out,
        );
    }

    fn close(
        &mut self,
        cause: CloseCause,
        reason: impl Into<Cow<'static, str>>,
        out: &mut Outputs<Self>,
    ) {
        self.stage = Stage::Over;
        out.push(Output::Close(Close::new(cause, reason)));
    }

    fn ask(&mut self, request: Request, out: &mut Outputs<Self>) {
        self.awaited += 1;
        out.push(Output::Request(request));
    }

    fn idle_deadline(&self) -> Instant {
        self.heard_at + self.config.idle_time / if self.has_probed { 1 } else { 2 }
    }

    fn wall_millis(&self) -> u64 {
        (self.config.wall_clock)()
            .duration_since(std::time::UNIX_EPOCH)
            .unwrap_or_default()
            .as_millis() as u64
    }
}

impl Session for MatsSession {
    type Request = Request;
    type Answer = Answer;

    fn handle_frame(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        (self.heard_at, self.has_probed) = (now, false);
        self.take_frame(frame, out);
        self.advance(now, out);
    }

    fn handle_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        self.awaited -= 1;
        self.finish_login(result, now, out);
        self.advance(now, out);
    }

    fn handle_answer(&mut self, answer: Answer, now: Instant, out: &mut Outputs<Self>) {
        self.awaited -= 1;
        match answer {
            Answer::Checked(result) if matches!(self.stage, Stage::Opening(_)) => {
                self.open(result, now, out)
            }
            Answer::Checked(result) => self.finish_review(result, now, out),
            Answer::Opened(opened) => self.log_in(opened, now, out),
            Answer::Saved(saved) => self.finish_saving(saved, now, out),
            Answer::Replied(result) => self.finish_call(result.is_some(), out),
            Answer::Ended => {}
        }
        self.advance(now, out);
    }

    fn handle_delivery(&mut self, delivery: Delivery<'_>, now: Instant, out: &mut Outputs<Self>) {
        match delivery {
            Delivery::Message(message) => self.offer(message, None, None, now, out),
            Delivery::Tracked { number, letter, message } => {
                self.offer(message, Some(number), letter, now, out)
            }
            Delivery::Publication(topic, publication) => self.publish(topic, publication, out),
            Delivery::Missed(topic) => self.report_missed(topic, out),
            // A call comes by mail.
            Delivery::Call { .. } => {}
        }
    }

    fn handle_idle(&mut self) {
        self.inbox.shrink();
        self.outbox.shrink();
    }

    fn handle_removed(&mut self, letters: &[u64], out: &mut Outputs<Self>) {
        self.let_client_forget(letters, out);
    }

    fn handle_subscribed(
        &mut self,
        topic: &TopicName,
        result: Result<Position, SubscribeRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        self.awaited -= 1;
        self.finish_subscribing(topic, result, now, out);
        self.welcome_if_ready(now, out);
        self.advance(now, out);
    }

    fn handle_withdrawn(&mut self, topic: &TopicName, now: Instant, out: &mut Outputs<Self>) {
        self.unsubscribe(topic.as_str(), now, out);
        self.say(Outgoing::released("SUB_NO_AUTH").with("eid", topic.as_str()), out);
    }

    fn handle_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    ) {
        if post.awaits_verdict {
            self.report_posted(post, result, out)
        } else {
            self.finish_reply(&post, result, out)
        }
    }

    /// A released client sends again whatever is not acknowledged, and a draft one cannot.
    fn handle_last_words(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        if self.dialect == Dialect::Draft {
            self.take_frame(frame, out);
            self.post_what_is_left(now, out);
        }
    }

    fn handle_end(&mut self, end: End<'_>, now: Instant, out: &mut Outputs<Self>) {
        let is_over = match end {
            End::ClientClosed(code) => {
                [4000, 4004, 1008, 1011].contains(&code)
                    || (code == 1001 && self.dialect == Dialect::Released)
            }
            // A token for another user must not harm the owner's session, so that refusal is not here.
            End::ServerClosed(close) => matches!(
                close.cause,
                CloseCause::Disconnected | CloseCause::Malformed | CloseCause::TooManyAttempts
            ),
            End::Lost => false,
        };
        if self.dialect == Dialect::Draft {
            self.post_what_is_left(now, out);
        }
        let was_never_told = !self.saving.is_attached() && !self.is_resumed;
        match self.address.clone() {
            Some(session) if is_over || was_never_told => {
                out.push(Output::Request(Request::End(session)))
            }
            // Its successor has the session now.
            Some(_)
                if matches!(
                    end,
                    End::ServerClosed(Close { cause: CloseCause::Superseded, .. })
                ) => {}
            Some(session) if self.saving.is_attached() => out.push(Output::Request(
                self.saving.last_request(session, self.config.limits.get().session_time),
            )),
            _ => {}
        }
    }

    fn handle_timeout(&mut self, now: Instant, out: &mut Outputs<Self>) {
        if self.idle_deadline() <= now {
            if std::mem::replace(&mut self.has_probed, true) {
                return self.close(
                    CloseCause::Silent,
                    format!("nothing heard for mats-idle-time ({:?})", self.config.idle_time),
                    out,
                );
            }
            out.push(Output::Probe);
        }
        self.expire_requests(now, out);
        self.advance(now, out);
    }

    fn deadline(&self) -> Option<Instant> {
        let deadlines = [
            Some(self.idle_deadline()),
            self.saving.due_at(),
            self.inbox.sweep_at,
            self.outbox.resume_at,
            self.authority.retry_at,
        ];
        deadlines.into_iter().flatten().min().filter(|_| matches!(self.stage, Stage::Open))
    }
}

/// An emptied map keeps its root, which has room for eleven entries.
fn shrink<K, V>(map: &mut BTreeMap<K, V>) {
    if map.is_empty() {
        *map = BTreeMap::new();
    }
}

const ANOTHER_SESSION: &str = "`sessionId` is not this session's";
const QUOTED_BYTES: usize = 64 * 1024;
