//! The client's half of the protocol. No I/O and no clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashlink::{LinkedHashMap, LinkedHashSet};
use percent_encoding::percent_decode_str;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::identity::Identity;
use super::{CallId, DeviceError, DeviceOptions, Incoming};

pub(super) enum Command {
    Send { service: String, body: Bytes, done: oneshot::Sender<Result<(), DeviceError>> },
    Reply(CallId, Result<Bytes, String>),
    Subscribe(String),
    Unsubscribe(String),
}

/// Why a connection is to end.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Ending {
    Retry(String),
    Redirect(String),
    Final(DeviceError),
}

pub(super) struct Machine {
    pub(super) identity: Identity,
    pub(super) options: DeviceOptions,
    /// What is to be written, and what is to be told to the application.
    pub(super) frames: Vec<Vec<u8>>,
    pub(super) events: Vec<Incoming>,
    connection: u64,
    is_open: bool,
    is_heard: bool,
    failures: u32,
    ping_at: Option<Instant>,
    retries: Vec<(Instant, Retry)>,
    outbox: LinkedHashMap<String, Outgoing>,
    /// Each with the last position seen.
    topics: BTreeMap<String, Option<String>>,
    seen: LinkedHashSet<(String, String)>,
}

struct Outgoing {
    service: String,
    body: Bytes,
    refusals: u32,
    done: oneshot::Sender<Result<(), DeviceError>>,
}

enum Retry {
    Post(String),
    Tell(String),
    Join(String),
}

impl Machine {
    pub(super) fn new(identity: Identity, options: DeviceOptions) -> Self {
        Self {
            identity,
            options,
            frames: Vec::new(),
            events: Vec::new(),
            connection: 0,
            is_open: false,
            is_heard: false,
            failures: 0,
            ping_at: None,
            retries: Vec::new(),
            outbox: LinkedHashMap::new(),
            topics: BTreeMap::new(),
            seen: LinkedHashSet::new(),
        }
    }

    pub(super) fn handle_connected(&mut self, now: Instant) {
        let interval = self.options.ping_interval;
        (self.connection, self.is_heard, self.ping_at) =
            (self.connection + 1, false, Some(now + interval));
        self.frames = vec![
            format!("HELO:v2:{}", 2 * interval.as_secs().max(1)).into(),
            format!("AUTH:{}", self.identity.credentials).into(),
        ];
    }

    /// Returns the pause before the next attempt.
    pub(super) fn handle_disconnected(&mut self, reason: String) -> Duration {
        (self.is_open, self.ping_at, self.failures) = (false, None, self.failures + 1);
        self.retries.clear();
        self.events.push(Incoming::Disconnected { reason });
        self.pause(self.failures - 1)
    }

    pub(super) fn handle_close(&mut self, code: u16, reason: String) -> Ending {
        let error = DeviceError::Closed { code, reason };
        // Coming back would only be refused again, or would unseat a newer connection.
        if matches!(code, 1002 | 1007 | 4000..=4003 | 4200..) {
            return Ending::Final(error);
        }
        // One that is too large would close the next connection too.
        let largest = self
            .outbox
            .iter()
            .max_by_key(|(_, message)| message.body.len())
            .map(|(id, _)| id.clone());
        if let Some(message) =
            largest.filter(|_| code == 1009).and_then(|id| self.outbox.remove(&id))
        {
            let _ = message.done.send(Err(error.clone()));
        }
        Ending::Retry(error.to_string())
    }

    pub(super) fn handle_command(&mut self, command: Command) {
        match command {
            Command::Send { service, body, done } => {
                let id = Uuid::new_v4().simple().to_string();
                self.outbox.insert(id.clone(), Outgoing { service, body, refusals: 0, done });
                self.post(&id);
            }
            // On another connection the number is another call's.
            Command::Reply(CallId(_, connection), _) if connection != self.connection => {}
            Command::Reply(CallId(number, _), Ok(body)) => {
                self.say(format!("REPLY:{number}:"), &body)
            }
            Command::Reply(CallId(number, _), Err(reason)) => {
                self.say(format!("FAIL:{number}:{reason}"), b"")
            }
            Command::Subscribe(topic) => {
                self.topics.entry(topic.clone()).or_default();
                self.join(&topic);
            }
            Command::Unsubscribe(topic) => {
                if self.topics.remove(&topic).is_some() {
                    self.say(format!("UNSUB:{}", escape(&topic)), b"");
                }
            }
        }
    }

    pub(super) fn handle_frame(&mut self, frame: &Bytes, now: Instant) -> Result<(), Ending> {
        self.is_heard = true;
        let count = match frame.split(|&byte| byte == b':').next() {
            Some(b"INC" | b"CALL") => 3,
            Some(b"PUB") => 5,
            Some(b"AUTH") => 2,
            _ => 4,
        };
        let mut parts = frame.splitn(count + 1, |&byte| byte == b':');
        let fields: Vec<_> = parts.by_ref().take(count).map(String::from_utf8_lossy).collect();
        let body = frame.slice_ref(parts.next().unwrap_or_default());
        match fields.iter().map(AsRef::as_ref).collect::<Vec<&str>>()[..] {
            ["AUTH", answer] => {
                return self.handle_login(answer, String::from_utf8_lossy(&body).into_owned());
            }
            ["INC", service, id] => self.handle_message(service, unescape(id), body),
            ["CALL", service, number] => {
                let call = number.parse().map(|number| CallId(number, self.connection));
                self.events.extend(call.map(|call| Incoming::Call {
                    service: service.into(),
                    call,
                    body,
                }));
            }
            ["OUT", _, id, "ACK"] => {
                if let Some(message) = self.outbox.remove(id) {
                    self.identity.known.insert(message.service);
                    let _ = message.done.send(Ok(()));
                }
            }
            ["OUT", _, id, _] => {
                if let Some(message) = self.outbox.get_mut(id) {
                    message.refusals += 1;
                    let refusals = message.refusals;
                    self.retries.push((now + self.pause(refusals - 1), Retry::Post(id.into())));
                }
            }
            ["DEVICECHANGE", service, "NACK"] => {
                self.retries.push((now + self.pause(3), Retry::Tell(service.into())))
            }
            ["DEVICECHANGE", service, "INVALID"] => self.handle_verdict(service, false),
            ["DEVICECHANGED", service, _] => self.handle_verdict(service, true),
            [verb @ ("PUB" | "SUB" | "MISSED"), topic, ref rest @ ..] => {
                self.handle_topic(verb, unescape(topic), rest, body, now)
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.retries.iter().map(|(at, _)| *at).chain(self.ping_at).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Result<(), Ending> {
        if self.ping_at.is_some_and(|at| at <= now) {
            if !std::mem::take(&mut self.is_heard) {
                return Err(Ending::Retry("the server is silent".into()));
            }
            self.ping_at = Some(now + self.options.ping_interval);
            self.say("PING".into(), b"");
        }
        for (_, retry) in Vec::from_iter(self.retries.extract_if(.., |(at, _)| *at <= now)) {
            match retry {
                Retry::Post(id) => self.post(&id),
                Retry::Tell(service) => self.tell(&service),
                Retry::Join(topic) => self.join(&topic),
            }
        }
        Ok(())
    }

    fn handle_login(&mut self, answer: &str, rest: String) -> Result<(), Ending> {
        match answer {
            "SUCCESS" => {}
            "NEW" => {
                let identity = &mut self.identity;
                identity.old_credentials = std::mem::replace(&mut identity.credentials, rest);
                let named =
                    self.options.services.iter().map(|service| service.to_ascii_lowercase());
                identity.untold = identity
                    .known
                    .iter()
                    .cloned()
                    .chain(named)
                    .filter(|_| !identity.old_credentials.is_empty())
                    .collect();
            }
            "INVALID" => {
                self.identity = Identity::default();
                self.frames.push(b"AUTH:".into());
                return Ok(());
            }
            "REDIRECT" => return Err(Ending::Redirect(rest)),
            _ => return Err(Ending::Retry("the node cannot take a client now".into())),
        }
        (self.is_open, self.failures) = (true, 0);
        self.events
            .push(Incoming::Reconnected { address: format!("device://{}", self.identity.id()) });
        self.identity.untold.clone().iter().for_each(|service| self.tell(service));
        self.topics.clone().keys().for_each(|topic| self.join(topic));
        self.post_all(None);
        Ok(())
    }

    fn handle_message(&mut self, service: &str, id: String, body: Bytes) {
        if self.seen.insert((service.to_ascii_lowercase(), id.clone())) {
            self.events.push(Incoming::Message { service: service.into(), id, body });
        }
        if self.seen.len() > REMEMBERED {
            self.seen.pop_front();
        }
    }

    fn handle_verdict(&mut self, service: &str, accepted: bool) {
        if self.identity.untold.remove(service) {
            self.events.push(Incoming::IdChanged { service: service.into(), accepted });
            self.post_all(Some(service));
        }
    }

    fn handle_topic(
        &mut self,
        verb: &str,
        topic: String,
        rest: &[&str],
        body: Bytes,
        now: Instant,
    ) {
        let Some(last_seen) = self.topics.get_mut(&topic) else { return };
        let event = match (verb, rest) {
            ("PUB", &[position, service, _]) => {
                *last_seen = Some(position.into());
                Incoming::Publication { topic, service: service.into(), body }
            }
            ("SUB", &["ACK", position]) => {
                *last_seen = Some(position.into());
                Incoming::Subscribed { topic }
            }
            ("SUB", ["NACK"]) => {
                return self.retries.push((now + self.pause(2), Retry::Join(topic)));
            }
            ("SUB", _) => {
                self.topics.remove(&topic);
                Incoming::Refused { topic }
            }
            _ => Incoming::Missed { topic },
        };
        self.events.push(event);
    }

    fn post_all(&mut self, service: Option<&str>) {
        let chosen = self
            .outbox
            .iter()
            .filter(|(_, message)| service.is_none_or(|service| message.service == service));
        Vec::from_iter(chosen.map(|(id, _)| id.clone())).iter().for_each(|id| self.post(id));
    }

    /// A service gets nothing until it has given its verdict on a new id.
    fn post(&mut self, id: &str) {
        match self.outbox.get(id) {
            Some(message) if message.done.is_closed() => drop(self.outbox.remove(id)),
            Some(Outgoing { service, body, .. }) if !self.identity.untold.contains(service) => {
                self.say(format!("OUT:{service}:{id}:"), &body.clone())
            }
            _ => {}
        }
    }

    fn tell(&mut self, service: &str) {
        if self.identity.untold.contains(service) {
            self.say(
                format!(
                    "DEVICECHANGE:{service}:{}:{}",
                    self.identity.old_credentials,
                    self.identity.id()
                ),
                b"",
            );
        }
    }

    fn join(&mut self, topic: &str) {
        if let Some(last_seen) = self.topics.get(topic) {
            let after =
                last_seen.as_ref().map(|position| format!(":{position}")).unwrap_or_default();
            self.say(format!("SUB:{}{after}", escape(topic)), b"");
        }
    }

    fn say(&mut self, head: String, body: &[u8]) {
        self.frames.extend(self.is_open.then(|| [head.as_bytes(), body].concat()));
    }

    /// It doubles with each failure, and is jittered so that clients who were cut off together do not return together.
    fn pause(&self, failures: u32) -> Duration {
        (self.options.retry_pause * (1 << failures.min(6))).mul_f64(rand::random_range(0.25..1.25))
    }
}

fn escape(topic: &str) -> String {
    topic.replace('%', "%25").replace(':', "%3A")
}

fn unescape(field: &str) -> String {
    percent_decode_str(field).decode_utf8_lossy().into_owned()
}

const REMEMBERED: usize = 10_000;
