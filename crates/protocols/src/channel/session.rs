//! The life of one Channel connection: HELO, AUTH, then messages.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use trunkline_model::{
    Abilities, Address, Content, Limits, Live, Message, Position, ServiceName, SpoolRefusal,
    TopicName,
};
use uuid::Uuid;

use super::changes::{Answer, Changes, Request};
use super::codec::{Command, Reply, Version, device_id};
use super::keys::{DeviceKeys, Proof, is_successor};
use super::liveness::{Lapse, Liveness};
use crate::{
    Close, CloseCause, Delivery, Login, LoginRefusal, Output, Outputs, Post, Received, Session,
    SubscribeRefusal,
};

/// What all of a node's Channel sessions share.
pub struct ChannelConfig {
    pub keys: DeviceKeys,
    /// If set, every login is sent to this host instead.
    pub redirect_to: Option<String>,
    pub max_ping_interval: Duration,
    pub limits: Live<Limits>,
    /// The source of ids for new devices. They must be version 4.
    pub new_id: fn() -> Uuid,
}

pub struct ChannelSession {
    config: Arc<ChannelConfig>,
    phase: Phase,
    version: Version,
    /// Set by HELO.
    liveness: Option<Liveness>,
    wrong_keys: u8,
    changes: Changes,
    /// How the client has spelled the services that it last wrote to.
    spellings: Vec<ServiceName>,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    AwaitingHelo,
    AwaitingAuth,
    LoggingIn { id: Uuid, is_new: bool },
    Open { id: Uuid },
}

impl ChannelSession {
    pub fn new(config: Arc<ChannelConfig>) -> Self {
        Self {
            config,
            phase: Phase::AwaitingHelo,
            version: Version::V1,
            liveness: None,
            wrong_keys: 0,
            changes: Changes::default(),
            spellings: Vec::new(),
        }
    }

    fn handle_command(
        &mut self,
        frame: &[u8],
        now: Instant,
        out: &mut Outputs<Self>,
    ) -> Result<(), Close> {
        let unexpected = |reason| Err(Close::new(CloseCause::Unexpected, reason));
        match (self.phase, Command::parse(frame, self.version)?) {
            (Phase::AwaitingHelo, Command::Helo { version, ping_seconds }) => {
                let interval =
                    Duration::from_secs(ping_seconds.max(1)).min(self.config.max_ping_interval);
                self.liveness = Some(Liveness::new(interval, now));
                (self.phase, self.version) = (Phase::AwaitingAuth, version);
                say(Reply::Helo(version), out);
            }
            (Phase::AwaitingHelo, _) => return unexpected("HELO must come first"),
            (_, Command::Helo { .. }) => return unexpected("HELO was already sent"),
            (_, Command::Ping) => say(Reply::Pong, out),

            (Phase::AwaitingAuth, Command::Enrol) => {
                self.log_in((self.config.new_id)(), true, None, out)?
            }
            (Phase::AwaitingAuth, Command::Auth { id, key }) => self.authenticate(id, key, out)?,
            (_, Command::Enrol | Command::Auth { .. }) => return unexpected("already logged in"),
            (Phase::AwaitingAuth | Phase::LoggingIn { .. }, _) => {
                return unexpected("AUTH must succeed first");
            }

            (Phase::Open { .. }, Command::Out { service, id, body }) => {
                self.post(service, id, body, out)?
            }
            (Phase::Open { .. }, Command::Reply { call, body }) => {
                out.push(Output::Reply {
                    call,
                    reply: Message { body: self.take_body(body)?, ..Message::default() },
                });
            }
            (Phase::Open { .. }, Command::Fail { call, reason }) => {
                let reason = self.take_body(if reason.is_empty() { b"failed" } else { reason })?;
                let error = String::from_utf8_lossy(&reason).into_owned();
                out.push(Output::Reply { call, reply: Message { error, ..Message::default() } });
            }
            (Phase::Open { .. }, Command::Subscribe { topic, after }) => {
                out.push(Output::Subscribe { topic, after })
            }
            (Phase::Open { .. }, Command::Unsubscribe(topic)) => {
                say(Reply::Unsubscribed { topic: &topic }, out);
                out.push(Output::Unsubscribe(topic));
            }
            (Phase::Open { id }, Command::DeviceChange { .. }) if !is_successor(id) => {}
            (Phase::Open { id }, Command::DeviceChange { service, old_id, old_key, new_id }) => {
                let proved = device_id(old_id).filter(|&old| {
                    device_id(new_id) == Some(id) && self.config.keys.succeeds(old, old_key, id)
                });
                match proved {
                    Some(old) => self.changes.begin(service, Address::device(old), out),
                    None => say(Reply::ChangeInvalid { service: &service }, out),
                }
            }
        }
        Ok(())
    }

    fn authenticate(&mut self, id: &str, key: &str, out: &mut Outputs<Self>) -> Result<(), Close> {
        match device_id(id).map(|id| (id, self.config.keys.check(id, key))) {
            Some((id, Proof::Valid)) => self.log_in(id, false, None, out),
            Some((old, Proof::Outdated { successor })) => {
                self.log_in(successor, true, Some(old), out)
            }
            Some((_, Proof::Invalid)) | None => self.refuse_key(out),
        }
    }

    fn refuse_key(&mut self, out: &mut Outputs<Self>) -> Result<(), Close> {
        say(Reply::AuthInvalid, out);
        self.wrong_keys += 1;
        if self.wrong_keys >= MAX_WRONG_KEYS {
            return Err(Close::new(CloseCause::TooManyAttempts, "too many wrong keys"));
        }
        Ok(())
    }

    fn log_in(
        &mut self,
        id: Uuid,
        is_new: bool,
        old: Option<Uuid>,
        out: &mut Outputs<Self>,
    ) -> Result<(), Close> {
        if let Some(host) = &self.config.redirect_to {
            say(Reply::AuthRedirect { host }, out);
            return Err(Close::new(CloseCause::Redirected, format!("connect to {host}")));
        }
        self.phase = Phase::LoggingIn { id, is_new };
        let abilities =
            Abilities { takes_calls: self.version == Version::V2, ..Abilities::default() };
        let login = Login::new(Address::device(id), abilities);
        out.push(Output::Login(Login {
            predecessor: old.map(Address::device),
            is_new: is_new && old.is_none(),
            ..login
        }));
        Ok(())
    }

    fn post(
        &mut self,
        service: ServiceName,
        id: &str,
        body: &[u8],
        out: &mut Outputs<Self>,
    ) -> Result<(), Close> {
        let body = self.take_body(body)?;
        if self.changes.blocks(&service) {
            say(Reply::OutNack { service: &service, id }, out);
            return Ok(());
        }
        self.remember_spelling(&service);
        let message =
            Message { id: id.to_owned(), service: service.to_string(), body, ..Message::default() };
        out.push(Output::Post(Post::new(service, Content::Message(message))));
        Ok(())
    }

    /// One over the limit closes the socket, since a NACK would invite the client to send it again.
    fn take_body(&self, body: &[u8]) -> Result<Bytes, Close> {
        let limit = self.config.limits.get().body_bytes;
        if body.len() > limit {
            return Err(Close::new(
                CloseCause::TooLarge,
                format!("the body is over max-body ({limit} bytes)"),
            ));
        }
        Ok(Bytes::copy_from_slice(body))
    }

    fn remember_spelling(&mut self, service: &ServiceName) {
        if self.spellings.last().is_some_and(|last| last.as_str() == service.as_str()) {
            return;
        }
        self.spellings.retain(|known| known != service);
        if self.spellings.len() == MAX_SPELLINGS {
            self.spellings.remove(0);
        }
        self.spellings.push(service.clone());
    }

    /// A reply names its service as the client did; any other message, as its sender did.
    fn spelling<'a>(&'a self, message: &'a Message) -> &'a str {
        let mut known = self.spellings.iter().map(ServiceName::as_str);
        let is_reply = !message.in_reply_to.is_empty();
        known
            .find(|name| is_reply && name.eq_ignore_ascii_case(&message.service))
            .unwrap_or(&message.service)
    }
}

impl Session for ChannelSession {
    type Request = Request;
    type Answer = Answer;

    fn handle_frame(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        if let Some(liveness) = &mut self.liveness {
            match frame {
                Received::Pong => liveness.ponged(now),
                _ => liveness.heard(now),
            }
        }
        if let Some(Err(close)) = frame.data().map(|bytes| self.handle_command(bytes, now, out)) {
            out.push(Output::Close(close));
        }
    }

    fn handle_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let Phase::LoggingIn { id, is_new } = self.phase else { return };
        // The wait was the server's, and does not count as the client's silence.
        if let Some(liveness) = &mut self.liveness {
            liveness.heard(now);
        }
        match result {
            Ok(()) if is_new => say(Reply::AuthNew { id, key: &self.config.keys.issue(id) }, out),
            Ok(()) => say(Reply::AuthSuccess, out),
            Err(LoginRefusal::Revoked) => {
                self.phase = Phase::AwaitingAuth;
                let close = self.refuse_key(out).err();
                return out.extend(close.map(Output::Close));
            }
            Err(_) => {
                self.phase = Phase::AwaitingAuth;
                return say(Reply::AuthRetry, out);
            }
        }
        self.phase = Phase::Open { id };
        if is_successor(id) {
            out.push(Output::Request(Request::ListChanges));
        }
    }

    fn handle_answer(&mut self, answer: Answer, _now: Instant, out: &mut Outputs<Self>) {
        let Phase::Open { id } = self.phase else { return };
        match answer {
            Answer::Changes(Some(listed)) => self.changes.handle_listed(listed, id, out),
            // Without them the session can neither hold messages back nor pass a verdict on.
            Answer::Changes(None) => {
                out.push(Output::Close(Close::new(
                    CloseCause::TryElsewhere,
                    "the store is unavailable",
                )));
            }
            Answer::Begun { service, old, recorded } => {
                self.changes.handle_begun(service, old, recorded, out)
            }
            Answer::Revoked(service) => self.changes.handle_revoked(service, out),
            Answer::Forgotten => {}
        }
    }

    fn handle_delivery(&mut self, delivery: Delivery<'_>, now: Instant, out: &mut Outputs<Self>) {
        if let Some(liveness) = &mut self.liveness {
            liveness.wrote(now);
        }
        let reply = match delivery {
            Delivery::Message(message) | Delivery::Tracked { message, .. } => {
                Reply::Incoming { version: self.version, service: self.spelling(message), message }
            }
            Delivery::Call { number, request, .. } => {
                Reply::Call { call: number, message: request }
            }
            Delivery::Publication(topic, publication) => Reply::Publication { topic, publication },
            Delivery::Missed(topic) => Reply::Missed { topic },
        };
        say(reply, out);
    }

    fn handle_subscribed(
        &mut self,
        topic: &TopicName,
        result: Result<Position, SubscribeRefusal>,
        _now: Instant,
        out: &mut Outputs<Self>,
    ) {
        say(
            result.map_or_else(
                |why| Reply::NotSubscribed { topic, why },
                |from| Reply::Subscribed { topic, from },
            ),
            out,
        );
    }

    fn handle_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    ) {
        match post.content {
            Content::DeviceChange { .. } => {
                self.changes.handle_posted(post.service, result.is_ok(), out)
            }
            Content::Message(message) if result.is_err() => {
                say(Reply::OutNack { service: &post.service, id: &message.id }, out);
            }
            Content::Message(message) if self.version == Version::V2 => {
                say(Reply::OutAck { service: &post.service, id: &message.id }, out);
            }
            Content::Message(_) | Content::Receipt { .. } => {}
        }
    }

    fn handle_wake(&mut self, out: &mut Outputs<Self>) {
        if self.changes.any() {
            out.push(Output::Request(Request::ListChanges));
        }
    }

    /// A v2 client sends again whatever was not acknowledged, so spooling it would make a duplicate.
    fn handle_last_words(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        self.handle_frame(frame, now, out);
        out.retain(|output| self.version == Version::V1 || !matches!(output, Output::Post(_)));
    }

    fn handle_timeout(&mut self, _now: Instant, out: &mut Outputs<Self>) {
        match self.liveness.as_mut().map(Liveness::lapse) {
            Some(Lapse::Probe) => out.push(Output::Probe),
            Some(Lapse::Gone) => {
                out.push(Output::Close(Close::new(
                    CloseCause::Silent,
                    "nothing heard for PINGINTERVAL",
                )));
            }
            None => {}
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.liveness.as_ref().map(Liveness::deadline)
    }
}

fn say(reply: Reply<'_>, out: &mut Outputs<ChannelSession>) {
    out.push(Output::Frame(reply.into()));
}

const MAX_WRONG_KEYS: u8 = 100;
const MAX_SPELLINGS: usize = 8;
