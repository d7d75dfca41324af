//! The spans of one connection's sampled messages.

use std::time::{Duration, Instant};

use trunkline_model::{Address, Message, SpoolRefusal};
use trunkline_runtime::span_under;
use trunkline_runtime::trace::{self, Parent, Span, TRACEPARENT};

#[derive(Default)]
pub(super) struct Traces {
    /// They end when the socket has taken their messages.
    writes: Vec<Span>,
    /// They end when their messages are spooled, and each is known by the header that it gave.
    posts: Vec<(String, Span)>,
    last_write: Option<LastWrite>,
}

struct LastWrite {
    service: String,
    traceparent: String,
    at: Instant,
}

impl Traces {
    pub(super) fn is_empty(&self, now: Instant) -> bool {
        self.writes.is_empty()
            && self.posts.is_empty()
            && self.last_write.as_ref().is_none_or(|last| now >= last.at + ANSWER_TIME)
    }

    pub(super) fn begin_write(
        &mut self,
        parent: Parent,
        message: &Message,
        client: &Address,
        now: Instant,
    ) {
        let span = span_under!(parent, "write", otel.kind = "consumer", client = %client, bytes = message.body.len());
        let traceparent = trace::pass_on(&span, &mut Default::default());
        self.last_write = traceparent.map(|traceparent| LastWrite {
            service: message.service.clone(),
            traceparent,
            at: now,
        });
        self.writes.push(span);
    }

    pub(super) fn end_writes(&mut self) {
        self.writes.clear();
    }

    /// Not every protocol can carry a trace back. So the first message to a service, soon after a
    /// traced one from it, is taken to be the answer.
    pub(super) fn answered_trace(&mut self, message: &Message, now: Instant) -> Option<String> {
        let last =
            self.last_write.take_if(|last| last.service.eq_ignore_ascii_case(&message.service))?;
        (now < last.at + ANSWER_TIME).then_some(last.traceparent)
    }

    pub(super) fn begin_post(&mut self, parent: Parent, message: &mut Message, client: &Address) {
        let span = span_under!(parent, "post", otel.kind = "producer", client = %client, service = message.service, refusal = tracing::field::Empty);
        self.posts.extend(
            trace::pass_on(&span, &mut message.headers).map(|traceparent| (traceparent, span)),
        );
    }

    pub(super) fn end_post(&mut self, message: &Message, result: Result<(), SpoolRefusal>) {
        let own = message.headers.get(TRACEPARENT);
        for (_, span) in self.posts.extract_if(.., |(traceparent, _)| Some(&*traceparent) == own) {
            span.record("refusal", result.err().map(tracing::field::display));
        }
    }
}

const ANSWER_TIME: Duration = Duration::from_secs(10);
