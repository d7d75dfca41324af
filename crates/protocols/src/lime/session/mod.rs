//! The life of one LIME session.

mod establishing;
mod receiving;
mod sending;

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use trunkline_model::{Address, SpoolRefusal};

pub use self::establishing::{Credentials, Proof};
use self::receiving::Unconfirmed;
use super::envelope::{Answerable, Body, Envelope, Event, Invalid, Method, State, Status};
use super::resources::{Actor, Work, Worked};
use super::{Code, LimeConfig, Name, Reason};
use crate::{
    Close, CloseCause, Delivery, End, Forwarded, LoginRefusal, Output, Outputs, Post, Received,
    Session,
};

/// What the connection's handshakes say of the client.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Set if a negotiation has begun the session.
    pub session_id: Option<String>,
    /// The common name of its certificate, and when that became valid.
    pub certificate: Option<(String, SystemTime)>,
    /// Whether a password may cross it.
    pub is_private: bool,
    pub ip: IpAddr,
}

#[derive(Debug)]
pub enum Request {
    Authenticate(Box<Credentials>),
    Work(Box<Work>),
}

#[derive(Debug)]
pub enum Answer {
    /// With when the credentials were issued, if that is known.
    Authenticated(Result<Option<SystemTime>, Reason>),
    Worked(Box<Worked>),
}

pub struct LimeSession {
    config: Arc<LimeConfig>,
    id: String,
    phase: Phase,
    /// It has been told why it is over.
    has_failed: bool,
    is_private: bool,
    is_guest: bool,
    heard_at: Instant,
    has_pinged: bool,
    /// The events that it wants notifications of, a bit for each.
    receipts: u8,
    echoes: bool,
    /// Numbers what it forwards, since a client may use one id many times.
    serial: u64,
    extras: Option<Box<Extras>>,
}

enum Phase {
    New(Box<Peer>),
    Authenticating(Box<Peer>),
    LoggingIn(Box<Name>, Option<SystemTime>),
    /// With its node, spelled as it was told.
    Established(Box<str>),
}

/// What most sessions have none of, most of the time.
#[derive(Default)]
struct Extras {
    unconfirmed: VecDeque<Unconfirmed>,
    /// Its messages whose `dispatched` is still owed.
    undispatched: HashSet<String>,
    /// Its commands that services have yet to answer.
    asked: VecDeque<(String, Method)>,
    subscriptions: BTreeSet<(Address, String)>,
    /// The store has something that ends with the session.
    must_leave: bool,
}

impl LimeSession {
    pub fn new(config: Arc<LimeConfig>, peer: Peer, now: Instant) -> Self {
        let (id, serial) = (
            peer.session_id.clone().unwrap_or_else(|| (config.new_id)().to_string()),
            (config.new_id)().as_u64_pair().0,
        );
        Self {
            config,
            id,
            is_private: peer.is_private,
            phase: Phase::New(peer.into()),
            has_failed: false,
            is_guest: false,
            heard_at: now,
            has_pinged: false,
            receipts: bit(Event::Failed),
            echoes: false,
            serial,
            extras: None,
        }
    }

    fn own(&self) -> Option<&str> {
        let Phase::Established(own) = &self.phase else { return None };
        Some(own)
    }

    fn actor(&self) -> Option<Actor> {
        let name = Name::parse(self.own()?, "").ok()?;
        Some(Actor {
            name,
            session: self.id.clone(),
            is_guest: self.is_guest,
            is_private: self.is_private,
        })
    }

    fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    fn say(&self, envelope: Envelope, out: &mut Outputs<Self>) {
        out.push(Output::Frame(Envelope { to: self.own().map(str::to_owned), ..envelope }.frame()));
    }

    fn say_state(&self, state: State, reason: Option<Reason>, out: &mut Outputs<Self>) {
        self.say(
            Envelope { reason, ..Envelope::session(&self.id, self.config.server(), state.into()) },
            out,
        );
    }

    /// Ends the session.
    fn fail(&mut self, cause: CloseCause, reason: Reason, out: &mut Outputs<Self>) {
        let close = Close::new(cause, reason.text());
        self.say_state(State::Failed, Some(reason), out);
        self.has_failed = true;
        out.push(Output::Close(close));
    }

    fn notify(&self, id: &str, event: Event, reason: Option<Reason>, out: &mut Outputs<Self>) {
        if self.receipts & bit(event) != 0 {
            self.say(
                Envelope {
                    id: Some(id.to_owned()),
                    body: Body::Notification { event },
                    reason,
                    ..Envelope::default()
                },
                out,
            );
        }
    }

    /// Tells the client that one of its envelopes has failed, if it asked to be told.
    fn refuse(
        &self,
        id: Option<&str>,
        answer: Answerable,
        reason: Reason,
        out: &mut Outputs<Self>,
    ) {
        match (id, answer) {
            (Some(id), Answerable::ByNotification | Answerable::Unknown) => {
                self.notify(id, Event::Failed, Some(reason), out)
            }
            (Some(id), Answerable::ByResponse(method)) => {
                self.respond(id, method, Err(reason), out)
            }
            _ => {}
        }
    }

    /// A success is whatever the response holds besides its status.
    fn respond(
        &self,
        id: &str,
        method: Method,
        result: Result<Envelope, Reason>,
        out: &mut Outputs<Self>,
    ) {
        let body = Body::Response {
            method,
            status: if result.is_ok() { Status::Success } else { Status::Failure },
        };
        let rest = result
            .unwrap_or_else(|reason| Envelope { reason: Some(reason), ..Envelope::default() });
        self.say(
            Envelope { id: Some(id.to_owned()), from: Some(self.config.server()), body, ..rest },
            out,
        );
    }

    /// The id begins with the session's, which no other client knows.
    fn ping(&self, purpose: &str, out: &mut Outputs<Self>) {
        let body = Body::Request { method: Method::Get, uri: "/ping".to_owned() };
        self.say(
            Envelope {
                id: Some(format!("{}.{purpose}", self.id)),
                from: Some(self.config.server()),
                body,
                ..Envelope::default()
            },
            out,
        );
    }

    fn shed_extras(&mut self) {
        self.extras.take_if(|extras| {
            let Extras { unconfirmed, undispatched, asked, subscriptions, must_leave } = &**extras;
            unconfirmed.is_empty()
                && undispatched.is_empty()
                && asked.is_empty()
                && subscriptions.is_empty()
                && !must_leave
        });
    }
}

impl Session for LimeSession {
    type Request = Request;
    type Answer = Answer;

    fn handle_open(&mut self, out: &mut Outputs<Self>) {
        if matches!(&self.phase, Phase::New(peer) if peer.session_id.is_some()) {
            self.offer_schemes(out);
        }
    }

    fn handle_frame(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        (self.heard_at, self.has_pinged) = (now, false);
        let Some(frame) = frame.data() else { return };
        match (Envelope::read(frame, self.config.limits.get().json_depth), self.actor()) {
            (Ok(envelope @ Envelope { body: Body::Session(_), .. }), _) => {
                self.advance(envelope, out)
            }
            (Ok(envelope), Some(actor)) => self.send(envelope, actor, out),
            (Ok(_), None) => self.fail(
                CloseCause::Unexpected,
                Code::WrongState.because("the session is not established"),
                out,
            ),
            (Err(Invalid { reason, .. }), None)
            | (
                Err(Invalid {
                    id: None,
                    answer: Answerable::Unknown | Answerable::ByResponse(_),
                    reason,
                }),
                _,
            ) => self.fail(CloseCause::Malformed, reason, out),
            (Err(Invalid { id, answer, reason }), _) => {
                self.refuse(id.as_deref(), answer, reason, out)
            }
        }
        self.shed_extras();
    }

    fn handle_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        self.heard_at = now;
        self.finish_login(result, out);
    }

    fn handle_answer(&mut self, answer: Answer, _now: Instant, out: &mut Outputs<Self>) {
        match answer {
            Answer::Authenticated(result) => self.finish_authenticating(result, out),
            Answer::Worked(worked) => self.finish_work(*worked, out),
        }
    }

    fn handle_delivery(&mut self, delivery: Delivery<'_>, _now: Instant, out: &mut Outputs<Self>) {
        self.receive(delivery, out);
        self.shed_extras();
    }

    fn handle_forwarded(&mut self, forwarded: Forwarded, out: &mut Outputs<Self>) {
        self.report_forwarded(forwarded, out);
        self.shed_extras();
    }

    fn handle_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    ) {
        self.report_posted(post, result, out);
        self.shed_extras();
    }

    fn handle_last_words(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        self.handle_frame(frame, now, out);
    }

    fn handle_end(&mut self, end: End<'_>, _now: Instant, out: &mut Outputs<Self>) {
        if let (End::ServerClosed(close), false) = (end, self.has_failed) {
            let code = match close.cause {
                CloseCause::Finished | CloseCause::Restarting | CloseCause::Disconnected
                    if self.own().is_some() =>
                {
                    None
                }
                CloseCause::LoginTimeout => Some(Code::Timeout),
                CloseCause::TooLarge => Some(Code::Quota),
                CloseCause::Malformed | CloseCause::InvalidText => Some(Code::Invalid),
                _ => Some(Code::Session),
            };
            self.say_state(
                if code.is_some() { State::Failed } else { State::Finished },
                code.map(|code| code.because(&*close.reason)),
                out,
            );
        }
        // Others may have seated a guest in their groups.
        let extras = self.extras.take().unwrap_or_default();
        if let Some(actor) = self.actor().filter(|_| extras.must_leave || self.is_guest) {
            let work = Work::leave(self.config.clone(), actor, extras.subscriptions);
            out.push(Output::Request(Request::Work(work.into())));
        }
    }

    fn handle_timeout(&mut self, _now: Instant, out: &mut Outputs<Self>) {
        if std::mem::replace(&mut self.has_pinged, true) {
            let reason = format!("nothing heard for lime-idle-time ({:?})", self.config.idle_time);
            return out.push(Output::Close(Close::new(CloseCause::Silent, reason)));
        }
        // Not every client answers LIME's own.
        out.push(Output::Probe);
        self.ping("idle", out);
    }

    fn deadline(&self) -> Option<Instant> {
        self.own()
            .map(|_| self.heard_at + self.config.idle_time / if self.has_pinged { 1 } else { 2 })
    }
}

fn bit(event: Event) -> u8 {
    1 << event as u8
}
