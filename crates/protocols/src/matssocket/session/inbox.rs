//! From the client to its services: acted on once, and answered with the service's verdict.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use trunkline_model::{Content, Limits, Message, Notice, ServiceName, SpoolRefusal, header};

use super::{MatsSession, shrink};
use crate::matssocket::Dialect;
use crate::matssocket::incoming::{Envelope, Kind};
use crate::matssocket::outgoing::Outgoing;
use crate::{Output, Outputs, Post};

#[derive(Default)]
pub(super) struct Inbox {
    /// A released client's messages, by id, until their ACK2. Each has its event's id: a second client
    /// that takes the session over counts from 0 again, so its own is not enough.
    entries: BTreeMap<String, (String, Entry)>,
    /// By id. They are saved, so that a reply can be written on any node.
    pub(super) requests: BTreeMap<String, OpenRequest>,
    pub(super) sweep_at: Option<Instant>,
    /// The debug bits that the client last asked for.
    pub(super) debug: u32,
}

enum Entry {
    Pending,
    /// A reply has overtaken the verdict, and the client wants no more of it.
    Released,
    Answered {
        refusal: Option<String>,
        confirms: Option<u64>,
        at: Instant,
    },
}

/// This is a stored format. Times are in milliseconds since 1970.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct OpenRequest {
    pub(super) trace: String,
    pub(super) reply_to: String,
    pub(super) debug: u32,
    pub(super) node: String,
    pub(super) received: u64,
    pub(super) until: u64,
    pub(super) is_answered: bool,
}

impl Inbox {
    /// Takes an ACK2.
    pub(super) fn release(&mut self, ids: &[String], out: &mut Outputs<MatsSession>) {
        for id in ids {
            match self.entries.remove_entry(id) {
                Some((_, (_, Entry::Answered { confirms, .. }))) => {
                    out.extend(confirms.map(Output::Confirm))
                }
                Some((id, (event, _))) => drop(self.entries.insert(id, (event, Entry::Released))),
                None => {}
            }
        }
    }

    /// The JavaScript client reports events out of order if it reads a reply along with its ACK.
    pub(super) fn reply_not_before(&self, id: &str) -> Option<Instant> {
        let Some((_, Entry::Answered { at, .. })) = self.entries.get(id) else { return None };
        Some(*at + AFTER_ACK)
    }

    /// Drops what an earlier client's message has left under this id.
    fn supersede(&mut self, id: &str, out: &mut Outputs<MatsSession>) {
        if let Some((_, Entry::Answered { confirms, .. })) = self.entries.remove(id) {
            out.extend(confirms.map(Output::Confirm));
        }
    }

    pub(super) fn shrink(&mut self) {
        shrink(&mut self.entries);
        shrink(&mut self.requests);
    }

    pub(super) fn sweep_by(&mut self, at: Instant) {
        self.sweep_at = Some(self.sweep_at.map_or(at, |earlier| earlier.min(at)));
    }
}

impl MatsSession {
    pub(super) fn take_message(
        &mut self,
        envelope: Envelope,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let Envelope { kind, endpoint, trace, id, body, note, timeout_millis, debug, .. } =
            envelope;
        let (is_released, is_request) = (self.dialect == Dialect::Released, kind == Kind::Request);
        self.inbox.debug = debug.unwrap_or(self.inbox.debug);
        let digest = || {
            [endpoint.as_bytes(), b"\0", trace.as_bytes(), b"\0", &body]
                .into_iter()
                .fold(Sha256::new(), Digest::chain_update)
                .finalize()
        };
        let event_id =
            is_released.then(|| format!("{}.{}.c{id}", self.id(), hex::encode(&digest()[..6])));
        match self.inbox.entries.get(&id).filter(|(event, _)| Some(event) == event_id.as_ref()) {
            Some((_, Entry::Answered { refusal, .. })) => {
                return self.say(acknowledgement(&id, refusal.as_deref()), out);
            }
            Some(_) => return,
            None => self.inbox.supersede(&id, out),
        }
        if self.inbox.requests.len() >= MAX_OPEN {
            self.forget_answered();
        }
        let limits = &self.config.limits.get();
        if self.inbox.entries.len().max(self.inbox.requests.len()) >= MAX_OPEN {
            return self.defer(
                &id,
                &trace,
                &format!("the session has {MAX_OPEN} messages unanswered"),
                out,
            );
        }
        if body.len() > limits.body_bytes {
            return self.refuse(
                &id,
                &trace,
                &format!("the message is too large: over max-body ({} bytes)", limits.body_bytes),
                out,
            );
        }
        let Some(service) =
            endpoint.split('.').next().and_then(|name| name.parse::<ServiceName>().ok())
        else {
            return self.refuse(
                &id,
                &trace,
                "an endpoint id begins with the name of a service",
                out,
            );
        };

        if is_request {
            // The released client keeps its own time, and drops a late reply.
            let time = timeout_millis
                .map_or(self.config.request_time, |millis| Duration::from_millis(millis) + GRACE)
                .min(limits.session_time);
            let received = self.wall_millis();
            let node = if debug.is_some_and(|bits| bits & self.authority.debug != 0) {
                self.config.node_name.clone()
            } else {
                String::new()
            };
            let request = OpenRequest {
                trace: trace.clone(),
                reply_to: note,
                debug: debug.unwrap_or(0),
                node,
                received,
                until: received + time.as_millis() as u64,
                is_answered: false,
            };
            self.inbox.sweep_by(now + time);
            self.put_request(&id, Some(request));
        }
        self.inbox
            .entries
            .extend(event_id.clone().map(|event| (id.clone(), (event, Entry::Pending))));
        let headers = Some(trace)
            .filter(|trace| !trace.is_empty())
            .map(|trace| (header::TRACE_ID.to_owned(), trace));
        let message = Message {
            id,
            service: service.to_string(),
            kind: endpoint,
            body,
            headers: headers.into_iter().collect(),
            ..Message::default()
        };
        self.note_activity(now);
        self.saving.stage(Post {
            expects_reply: is_request,
            awaits_verdict: true,
            event_id,
            ..Post::new(service, Content::Message(message))
        });
    }

    /// A draft request is kept after its first reply only so that later ones have its trace id.
    fn forget_answered(&mut self) {
        let answered = self.inbox.requests.iter().filter(|(_, request)| request.is_answered);
        for id in Vec::from_iter(answered.map(|(id, _)| id.clone())) {
            self.put_request(&id, None);
        }
    }

    /// Once a post is spooled, the client waits for the verdict.
    pub(super) fn report_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    ) {
        let (Content::Message(message), Err(refusal)) = (&post.content, result) else { return };
        let (trace, why) = (
            message.header(header::TRACE_ID).unwrap_or_default(),
            format!("{}: {refusal}", post.service),
        );
        match refusal {
            SpoolRefusal::UnknownService => self.refuse(&message.id, trace, &why, out),
            // A draft message that is sent again is another event.
            SpoolRefusal::InDoubt if self.dialect == Dialect::Draft => {
                self.give_up(&message.id);
                self.say(exception("Unknown", &why, &message.id, trace), out);
            }
            SpoolRefusal::Full | SpoolRefusal::Unavailable | SpoolRefusal::InDoubt => {
                self.defer(&message.id, trace, &why, out)
            }
        }
    }

    pub(super) fn take_verdict(
        &mut self,
        notice: &Message,
        confirms: Option<u64>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let (id, refusal) = (
            &notice.in_reply_to,
            (notice.notice() == Some(Notice::Refused)).then_some(notice.error.as_str()),
        );
        if self.dialect == Dialect::Draft {
            if let Some(why) = refusal {
                self.refuse(id, notice.header(header::TRACE_ID).unwrap_or_default(), why, out);
            }
            return out.extend(confirms.map(if refusal.is_some() {
                Output::ConfirmOnPong
            } else {
                Output::Confirm
            }));
        }
        let is_stale = self.inbox.entries.get(id).is_some_and(|(event, entry)| {
            *event != notice.id && !matches!(entry, Entry::Answered { .. })
        });
        if is_stale {
            return out.extend(confirms.map(Output::Confirm));
        }
        if refusal.is_some() {
            self.put_request(id, None);
        }
        let is_released = matches!(self.inbox.entries.get(id), Some((_, Entry::Released)));
        self.inbox.supersede(id, out);
        if is_released {
            return out.extend(confirms.map(Output::Confirm));
        }
        let entry = Entry::Answered { refusal: refusal.map(str::to_owned), confirms, at: now };
        self.inbox.entries.insert(id.clone(), (notice.id.clone(), entry));
        self.say(acknowledgement(id, refusal), out);
    }

    pub(super) fn expire_requests(&mut self, now: Instant, out: &mut Outputs<Self>) {
        if self.inbox.sweep_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        let millis = self.wall_millis();
        let expired: Vec<_> = self
            .inbox
            .requests
            .iter()
            .filter(|(_, request)| request.until <= millis)
            .map(|(id, request)| (id.clone(), request.clone()))
            .collect();
        for (id, request) in expired {
            self.put_request(&id, None);
            if self.dialect == Dialect::Draft && !request.is_answered {
                self.say(
                    exception(
                        "TimeOut",
                        &format!(
                            "no reply within mats-request-time ({:?})",
                            self.config.request_time
                        ),
                        &id,
                        &request.trace,
                    ),
                    out,
                );
            }
        }
        let next = self
            .inbox
            .requests
            .values()
            .map(|request| Duration::from_millis(request.until - millis))
            .min();
        self.inbox.sweep_at = next.map(|next| now + next.max(SWEEP_PAUSE));
    }

    /// It is final, and would be the same on any node, so nothing need remember it.
    fn refuse(&mut self, id: &str, trace: &str, why: &str, out: &mut Outputs<Self>) {
        self.give_up(id);
        self.say(
            if self.dialect == Dialect::Released {
                acknowledgement(id, Some(why))
            } else {
                exception(APPLICATION_ERROR, why, id, trace)
            },
            out,
        );
    }

    /// It was not taken, and may be sent again.
    pub(super) fn defer(&mut self, id: &str, trace: &str, why: &str, out: &mut Outputs<Self>) {
        self.give_up(id);
        self.say(
            if self.dialect == Dialect::Released {
                Outgoing::released("RETRY").with("cmid", id).with("desc", why)
            } else {
                exception("Unavailable", why, id, trace)
            },
            out,
        );
    }

    fn give_up(&mut self, id: &str) {
        if !matches!(self.inbox.entries.get(id), Some((_, Entry::Answered { .. }))) {
            self.inbox.entries.remove(id);
            self.put_request(id, None);
        }
    }
}

fn acknowledgement(id: &str, refusal: Option<&str>) -> Outgoing {
    Outgoing::released(if refusal.is_some() { "NACK" } else { "ACK" })
        .with("cmid", id)
        .with_some("desc", refusal)
}

pub(super) fn exception(kind: &str, description: &str, id: &str, trace: &str) -> Outgoing {
    Outgoing::draft("EXCEPTION")
        .with("exceptionType", kind)
        .with("exceptionDescription", description)
        .with_text("correlationId", id)
        .with_text("traceId", trace)
}

pub(super) const APPLICATION_ERROR: &str = "ApplicationError";
const MAX_OPEN: usize = Limits::OPEN_MESSAGES;
const GRACE: Duration = Duration::from_secs(5);
const SWEEP_PAUSE: Duration = Duration::from_millis(100);
const AFTER_ACK: Duration = Duration::from_millis(5);
