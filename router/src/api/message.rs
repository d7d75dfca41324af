//! Taking in a backend's message, for sends and calls alike.

use tonic::Status;
use tracing::field::Empty;
use trunkline_model::{Fate, Limits, Message, ServiceName};
use trunkline_proto::v1;
use trunkline_runtime::span_under;
use trunkline_runtime::trace::{self, Parent, Span, TRACEPARENT};
use uuid::Uuid;

use super::{Caller, invalid};

pub(super) const OVERLOADED: &str = "the router has too many sends in flight";

pub(super) fn check(message: Option<&v1::Message>, caller: &Caller) -> Result<(), Status> {
    let message = message.ok_or_else(|| invalid("message", "it is missing"))?;
    ServiceName::check(&message.service).map_err(|error| invalid("message.service", error))?;
    caller.access.require_service(&message.service)
}

pub(super) fn with_id(message: Option<v1::Message>) -> Message {
    let mut message = Message::from(message.unwrap_or_default());
    if message.id.is_empty() {
        message.id =
            Uuid::new_v4().hyphenated().encode_lower(&mut Uuid::encode_buffer()).to_owned();
    }
    message
}

/// Begins the message's span, if it is sampled. Its own `traceparent` beats its call's.
pub(super) fn trace(name: &'static str, message: &mut Message, caller: &Caller) -> Option<Span> {
    let parent = Parent::at_entry(
        message.headers.get(TRACEPARENT).or(caller.traceparent.as_ref()).map(String::as_str),
    )?;
    let span = span_under!(
        parent,
        "send",
        otel.name = name,
        otel.kind = "server",
        service = message.service,
        id = message.id,
        outcome = Empty
    );
    trace::pass_on(&span, &mut message.headers);
    Some(span)
}

pub(super) fn oversize(message: &Message, limits: &Limits) -> Option<Fate> {
    if message.body.len() > limits.body_bytes {
        return Some(Fate::rejected(format!(
            "the body is too large: over max-body ({} bytes)",
            limits.body_bytes
        )));
    }
    (message.metadata_len() > Limits::METADATA_BYTES).then(|| {
        Fate::rejected(format!(
            "the fields besides the body are too large: over {} bytes",
            Limits::METADATA_BYTES
        ))
    })
}
