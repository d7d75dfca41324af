//! The life of one Channel connection: HELO, AUTH, then messages.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use trunkline_model::{Address, Content, Message, ServiceName, SpoolRefusal};
use uuid::Uuid;

use super::changes::{Answer, Changes, Request};
use super::codec::{Command, Reply, device_id};
use super::keys::{DeviceKeys, Proof, is_successor};
use super::liveness::{Lapse, Liveness};
use crate::{Close, CloseCause, LoginRefusal, Output, Outputs, Post, Received, Session};

/// What all of a node's Channel sessions share.
pub struct ChannelConfig {
    pub keys: DeviceKeys,
    /// If set, every login is sent to this host instead.
    pub redirect_to: Option<String>,
    pub max_ping_interval: Duration,
    pub body_bytes: usize,
    /// The source of ids for new devices. They must be version 4.
    pub new_id: fn() -> Uuid,
}

pub struct ChannelSession {
    config: Arc<ChannelConfig>,
    phase: Phase,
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
        match (self.phase, Command::parse(frame)?) {
            (Phase::AwaitingHelo, Command::Helo { ping_seconds }) => {
                let interval =
                    Duration::from_secs(ping_seconds.max(1)).min(self.config.max_ping_interval);
                self.liveness = Some(Liveness::new(interval, now));
                self.phase = Phase::AwaitingAuth;
                say(Reply::Helo, out);
            }
            (Phase::AwaitingHelo, _) => return unexpected("HELO must come first"),
            (_, Command::Helo { .. }) => return unexpected("HELO was already sent"),
            (_, Command::Ping) => say(Reply::Pong, out),

            (Phase::AwaitingAuth, Command::Enrol) => {
                self.log_in((self.config.new_id)(), true, out)?
            }
            (Phase::AwaitingAuth, Command::Auth { id, key }) => self.authenticate(id, key, out)?,
            (_, Command::Enrol | Command::Auth { .. }) => return unexpected("already logged in"),
            (Phase::AwaitingAuth | Phase::LoggingIn { .. }, _) => {
                return unexpected("AUTH must succeed first");
            }

            (Phase::Open { .. }, Command::Out { service, id, body }) => {
                self.post(service, id, body, out)?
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
            Some((id, Proof::Valid)) => self.log_in(id, false, out),
            Some((_, Proof::Outdated { successor })) => self.log_in(successor, true, out),
            Some((_, Proof::Invalid)) | None => {
                say(Reply::AuthInvalid, out);
                self.wrong_keys += 1;
                if self.wrong_keys >= MAX_WRONG_KEYS {
                    return Err(Close::new(CloseCause::TooManyAttempts, "too many wrong keys"));
                }
                Ok(())
            }
        }
    }

    fn log_in(&mut self, id: Uuid, is_new: bool, out: &mut Outputs<Self>) -> Result<(), Close> {
        if let Some(host) = &self.config.redirect_to {
            say(Reply::AuthRedirect { host }, out);
            return Err(Close::new(CloseCause::Redirected, format!("connect to {host}")));
        }
        self.phase = Phase::LoggingIn { id, is_new };
        out.push(Output::Login(Address::device(id)));
        Ok(())
    }

    fn post(
        &mut self,
        service: ServiceName,
        id: &str,
        body: &[u8],
        out: &mut Outputs<Self>,
    ) -> Result<(), Close> {
        let limit = self.config.body_bytes;
        if body.len() > limit {
            // A NACK would invite the client to send it again.
            return Err(Close::new(
                CloseCause::TooLarge,
                format!("the body is over max-body ({limit} bytes)"),
            ));
        }
        if self.changes.blocks(&service) {
            say(Reply::OutNack { service: &service, id }, out);
            return Ok(());
        }
        self.remember_spelling(&service);
        let message = Message {
            id: id.to_owned(),
            service: service.to_string(),
            body: Bytes::copy_from_slice(body),
            ..Message::default()
        };
        out.push(Output::Post(Post {
            service,
            content: Content::Message(message),
            expects_reply: false,
        }));
        Ok(())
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
        let bytes = match frame {
            Received::Text(text) => text.as_bytes(),
            Received::Binary(bytes) => bytes,
            Received::Ping | Received::Pong => return,
        };
        if let Err(close) = self.handle_command(bytes, now, out) {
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
            Err(LoginRefusal::Full | LoginRefusal::Unavailable) => {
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
            Answer::Forgotten => {}
        }
    }

    fn handle_delivery(&mut self, message: &Message, now: Instant, out: &mut Outputs<Self>) {
        if let Some(liveness) = &mut self.liveness {
            liveness.wrote(now);
        }
        say(Reply::Incoming { service: self.spelling(message), body: &message.body }, out);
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
            Content::Message(_) => {}
        }
    }

    fn handle_wake(&mut self, out: &mut Outputs<Self>) {
        if self.changes.any() {
            out.push(Output::Request(Request::ListChanges));
        }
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
