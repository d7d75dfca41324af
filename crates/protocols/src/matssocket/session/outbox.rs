//! From services to the client: kept until it is acknowledged, and for a request, answered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;
use serde_json::{Map, Value};
use trunkline_model::{Content, Format, Message, SpoolRefusal, header};

use super::inbox::{APPLICATION_ERROR, OpenRequest, exception};
use super::{MatsSession, Request, Stage};
use crate::matssocket::Dialect;
use crate::matssocket::incoming::{Envelope, Kind};
use crate::matssocket::outgoing::Outgoing;
use crate::matssocket::smid::{Asker, Smid, Source};
use crate::{CloseCause, Output, Outputs, Post};

pub(super) struct Outbox {
    /// Sets this connection's live messages apart from any other's.
    nonce: u64,
    live_count: u64,
    /// By position, each with the id of any request that it answers. That stays for as long as it does.
    letters: BTreeMap<u64, (Letter, String)>,
    /// What waits for WELCOME, a good token or its moment, each with its number and its position.
    paused: VecDeque<(Message, Option<u64>, Option<u64>)>,
    paused_live_bytes: usize,
    pub(super) resume_at: Option<Instant>,
    /// Replies that are on their way to services, by event id, and the one that is on its way to a call.
    replies: BTreeMap<String, Vec<Replied>>,
    to_call: Option<Box<Replied>>,
}

enum Letter {
    /// With the number that confirms it.
    Written(u64),
    /// With its `smid`. ACK2 would let the client forget it, so that waits until the store has.
    Acknowledged(String),
}

/// What is owed once a reply is safe.
enum Replied {
    Ack {
        cmid: String,
    },
    /// A NACK stands for a reply, and the request stays until that is safe.
    Nack {
        smid: String,
    },
}

impl Outbox {
    pub(super) fn new(nonce: u64) -> Self {
        Self {
            nonce,
            live_count: 0,
            letters: BTreeMap::new(),
            paused: VecDeque::new(),
            paused_live_bytes: 0,
            resume_at: None,
            replies: BTreeMap::new(),
            to_call: None,
        }
    }

    pub(super) fn is_paused(&self) -> bool {
        !self.paused.is_empty()
    }

    pub(super) fn shrink(&mut self) {
        super::shrink(&mut self.letters);
        super::shrink(&mut self.replies);
        if self.paused.is_empty() {
            self.paused = VecDeque::new();
        }
    }
}

impl MatsSession {
    pub(super) fn offer(
        &mut self,
        message: &Message,
        number: Option<u64>,
        letter: Option<u64>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let is_due = self.authority.is_good(now)
            && !self.outbox.is_paused()
            && self.inbox.reply_not_before(&message.in_reply_to) <= Some(now);
        if matches!(self.stage, Stage::Open) && (is_due || message.notice().is_some()) {
            return self.deliver(message, number, letter, now, out);
        }
        // Mail has a window of its own.
        self.outbox.paused_live_bytes += if letter.is_none() { message.weight() } else { 0 };
        if self.outbox.paused_live_bytes > self.config.limits.get().unwritten_bytes {
            return self.close(
                CloseCause::TryElsewhere,
                "more than max-unwritten is waiting for a good token",
                out,
            );
        }
        self.outbox.paused.push_back((message.clone(), number, letter));
        self.advance(now, out);
    }

    pub(super) fn release_paused(&mut self, now: Instant, out: &mut Outputs<Self>) {
        self.outbox.resume_at = None;
        while let Some((next, ..)) =
            self.outbox.paused.front().filter(|_| self.authority.is_good(now))
        {
            self.outbox.resume_at = self
                .inbox
                .reply_not_before(&next.in_reply_to)
                .filter(|&at| at > now && next.notice().is_none());
            let Some((message, number, letter)) =
                self.outbox.paused.pop_front_if(|_| self.outbox.resume_at.is_none())
            else {
                return;
            };
            self.outbox.paused_live_bytes -= if letter.is_none() { message.weight() } else { 0 };
            self.deliver(&message, number, letter, now, out);
        }
        if self.outbox.paused.is_empty() {
            self.outbox.paused = VecDeque::new();
        }
    }

    fn deliver(
        &mut self,
        message: &Message,
        number: Option<u64>,
        letter: Option<u64>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        if message.notice().is_some() {
            self.take_verdict(message, number, now, out);
            return self.saving.touch_if_changed(now);
        }
        let request = self.inbox.requests.get(&message.in_reply_to).cloned();
        let trace = request
            .as_ref()
            .map(|request| &*request.trace)
            .or(message.header(header::TRACE_ID))
            .unwrap_or(&message.id);
        let endpoint = if message.kind.is_empty() { &message.service } else { &message.kind };
        // The body of a failure has not been checked.
        let is_json = message.error.is_empty()
            || Format::Json
                .check(&Message { body: message.body.clone(), ..Message::default() })
                .is_ok();
        let (id, body) =
            (&message.in_reply_to, if is_json { message.body.clone() } else { Bytes::new() });

        if self.dialect == Dialect::Draft {
            let envelope = match (id.is_empty(), message.error.is_empty()) {
                (_, false) => exception(APPLICATION_ERROR, &message.error, id, trace),
                (true, _) => {
                    Outgoing::draft("SEND").with("endpointId", endpoint).with("traceId", trace)
                }
                (false, _) => Outgoing::draft("REPLY")
                    .with("correlationId", id)
                    .with("traceId", trace)
                    .with_text(
                        "endpointId",
                        request.as_ref().map_or("", |request| &request.reply_to),
                    ),
            };
            self.say(envelope.with("sessionId", self.id()).with_json("message", body), out);
            out.extend(number.map(Output::ConfirmOnPong));
            // A request may have many replies.
            if let Some(request) = request.filter(|request| !request.is_answered) {
                self.put_request(id, Some(OpenRequest { is_answered: true, ..request }));
            }
            return self.saving.touch_if_changed(now);
        }

        let asker = match (message.header(header::CALL), message.header(EXPECTS_REPLY)) {
            _ if !id.is_empty() => None,
            (Some(call), _) => Some(Asker::Call(call.to_owned())),
            (None, Some("true")) => message
                .service
                .parse()
                .ok()
                .map(|service| Asker::Service(service, message.id.clone())),
            (None, _) => None,
        };
        let envelope = match (id.is_empty(), message.error.is_empty()) {
            (true, _) => Outgoing::released(if asker.is_some() { "REQUEST" } else { "SEND" })
                .with("eid", endpoint),
            (false, true) => Outgoing::released("RESOLVE").with("cmid", id),
            (false, false) => {
                Outgoing::released("REJECT").with("cmid", id).with("desc", &message.error)
            }
        };
        let (source, made_at) =
            (self.outbox.source(number, letter, id), letter.map(|micros| micros / 1000));
        let debug = if id.is_empty() {
            self.debug(None, message, made_at)
        } else {
            request.as_ref().and_then(|request| self.debug(Some(request), message, made_at))
        };
        self.say(
            envelope
                .with("smid", Smid { source, asker }.write(&self.saving.facts.secret))
                .with("tid", trace)
                .with_some("debug", debug)
                .with_json("msg", body),
            out,
        );
    }

    /// A reply follows its request's bits, and anything else the last that the client asked for.
    pub(super) fn debug(
        &self,
        request: Option<&OpenRequest>,
        message: &Message,
        made_at: Option<u64>,
    ) -> Option<Map<String, Value>> {
        let bits = request.map_or(self.inbox.debug, |request| request.debug) & self.authority.debug;
        let mut debug = (bits != 0).then(|| Map::from_iter([("resd".to_owned(), bits.into())]))?;
        let now = self.wall_millis();
        let mut add = |step: &str, at: u64, node: Option<&str>| {
            debug.extend((bits & TIMESTAMPS != 0).then(|| (format!("{step}ts"), at.into())));
            debug.extend(
                node.filter(|_| bits & NODES != 0).map(|node| (format!("{step}nn"), node.into())),
            );
        };
        if let Some(request) = request {
            add("cmr", request.received, Some(&request.node));
            add("mms", request.received, None);
        }
        add(
            if request.is_some() { "mmrr" } else { "smc" },
            made_at.unwrap_or(now),
            Some(&message.service),
        );
        add("msc", now, Some(&self.config.node_name));
        Some(debug)
    }

    pub(super) fn take_acknowledgement(&mut self, envelope: Envelope, out: &mut Outputs<Self>) {
        for text in envelope.about {
            match self.smid(&text) {
                Some(Smid { source, asker: Some(asker) })
                    if envelope.kind == Kind::Nack && self.outbox.to_call.is_none() =>
                {
                    let error = if envelope.note.is_empty() {
                        "the client refused it"
                    } else {
                        &envelope.note
                    };
                    self.pass_reply(
                        source,
                        asker,
                        Message { error: error.to_owned(), ..Message::default() },
                        Replied::Nack { smid: text },
                        out,
                    );
                }
                // It goes again when the call before it is done.
                Some(Smid { asker: Some(_), .. }) if envelope.kind == Kind::Nack => {
                    self.queue.push_front(Envelope {
                        kind: Kind::Nack,
                        about: vec![text],
                        note: envelope.note.clone(),
                        ..Envelope::default()
                    });
                }
                _ => self.acknowledge(text, out),
            }
        }
    }

    fn smid(&self, text: &str) -> Option<Smid> {
        Smid::parse(text, &self.saving.facts.secret)
    }

    fn acknowledge(&mut self, smid: String, out: &mut Outputs<Self>) {
        match self.smid(&smid).map(|smid| smid.source) {
            Some(Source::Letter(position)) => match self.outbox.letters.get_mut(&position) {
                Some(&mut (ref mut letter @ Letter::Written(number), _)) => {
                    *letter = Letter::Acknowledged(smid);
                    return out.push(Output::Confirm(number));
                }
                Some((Letter::Acknowledged(_), _)) => return,
                // It may be in the mailbox still. The client will then see a repeat, and acknowledge that.
                None if self.is_resumed => return,
                None => {}
            },
            Some(Source::Live(nonce, number)) if nonce == self.outbox.nonce => {
                out.push(Output::Confirm(number))
            }
            _ => {}
        }
        self.say(Outgoing::released("ACK2").with("smid", smid), out);
    }

    pub(super) fn let_client_forget(&mut self, positions: &[u64], out: &mut Outputs<Self>) {
        let mut smids = Vec::new();
        for position in positions {
            if let Some((Letter::Acknowledged(smid), request)) =
                self.outbox.letters.remove(position)
            {
                self.put_request(&request, None);
                smids.push(smid);
            }
        }
        match &smids[..] {
            [] => {}
            [smid] => self.say(Outgoing::released("ACK2").with("smid", smid), out),
            smids => self.say(Outgoing::released("ACK2").with("ids", smids), out),
        }
    }

    pub(super) fn take_reply(&mut self, envelope: Envelope, now: Instant, out: &mut Outputs<Self>) {
        self.note_activity(now);
        let Some(Smid { source, asker: Some(asker) }) =
            envelope.about.first().and_then(|smid| self.smid(smid))
        else {
            return self.say(Outgoing::released("ACK").with("cmid", envelope.id), out);
        };
        let error = if envelope.kind == Kind::Reject { "the client rejected it" } else { "" };
        let mut reply = Message {
            id: envelope.id.clone(),
            body: envelope.body,
            error: error.to_owned(),
            ..Message::default()
        };
        reply.headers.extend(
            Some(envelope.trace)
                .filter(|trace| !trace.is_empty())
                .map(|trace| (header::TRACE_ID.to_owned(), trace)),
        );
        if reply.body.len() > self.config.limits.get().body_bytes {
            (reply.body, reply.error) = (
                Bytes::new(),
                format!(
                    "the client's reply was over max-body ({} bytes)",
                    self.config.limits.get().body_bytes
                ),
            );
        }
        self.pass_reply(source, asker, reply, Replied::Ack { cmid: envelope.id }, out);
    }

    fn pass_reply(
        &mut self,
        source: Source,
        asker: Asker,
        reply: Message,
        replied: Replied,
        out: &mut Outputs<Self>,
    ) {
        match (asker, self.address.clone()) {
            (Asker::Service(service, id), _) if self.outbox.replies.len() < MAX_REPLIES => {
                let (event_id, reply) = (
                    format!("{}.{source}", self.id()),
                    Message { service: service.to_string(), in_reply_to: id, ..reply },
                );
                self.outbox.replies.entry(event_id.clone()).or_default().push(replied);
                out.push(Output::Post(Post {
                    event_id: Some(event_id),
                    ..Post::new(service, Content::Message(reply))
                }));
            }
            (Asker::Call(call), Some(session)) => {
                self.outbox.to_call = Some(replied.into());
                self.ask(Request::Reply { session, call, reply: reply.into() }, out);
            }
            _ => self.close(CloseCause::TryElsewhere, "the reply cannot be taken", out),
        }
    }

    pub(super) fn finish_reply(
        &mut self,
        post: &Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    ) {
        for replied in post
            .event_id
            .iter()
            .filter_map(|id| self.outbox.replies.remove(id))
            .flatten()
            .collect::<Vec<_>>()
        {
            // A service that has never consumed wants no reply.
            self.settle_reply(
                replied,
                matches!(result, Ok(()) | Err(SpoolRefusal::UnknownService)),
                out,
            );
        }
    }

    pub(super) fn finish_call(&mut self, is_safe: bool, out: &mut Outputs<Self>) {
        if let Some(replied) = self.outbox.to_call.take() {
            self.settle_reply(*replied, is_safe, out);
        }
    }

    fn settle_reply(&mut self, replied: Replied, is_safe: bool, out: &mut Outputs<Self>) {
        match replied {
            // The client mishandles RETRY of a reply, but sends it again when it reconnects.
            _ if !is_safe => self.close(
                CloseCause::TryElsewhere,
                "a reply could not be stored; connect again",
                out,
            ),
            Replied::Ack { cmid } => self.say(Outgoing::released("ACK").with("cmid", cmid), out),
            Replied::Nack { smid } => self.acknowledge(smid, out),
        }
    }
}

impl Outbox {
    fn source(&mut self, number: Option<u64>, letter: Option<u64>, answers: &str) -> Source {
        match (number, letter) {
            (Some(number), Some(position)) => {
                self.letters.insert(position, (Letter::Written(number), answers.to_owned()));
                Source::Letter(position)
            }
            (Some(number), None) => Source::Live(self.nonce, number),
            (None, _) => {
                self.live_count += 1;
                Source::Live(self.nonce.wrapping_add(self.live_count), 0)
            }
        }
    }
}

/// The header that makes a backend's message a request, whose reply is an event.
const EXPECTS_REPLY: &str = "expects-reply";
const TIMESTAMPS: u32 = 1;
const NODES: u32 = 2;
const MAX_REPLIES: usize = 32_768;
