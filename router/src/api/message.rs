//! Checks on a backend's message, which sends and calls share.

use tonic::Status;
use trunkline_model::{Fate, Limits, Message, ServiceName};
use trunkline_proto::v1;
use uuid::Uuid;

use super::invalid;

pub(super) const OVERLOADED: &str = "the router has too many sends in flight";

pub(super) fn check(message: Option<&v1::Message>) -> Result<(), Status> {
    let message = message.ok_or_else(|| invalid("message", "it is missing"))?;
    ServiceName::check(&message.service).map_err(|error| invalid("message.service", error))
}

pub(super) fn with_id(message: Option<v1::Message>) -> Message {
    let mut message = Message::from(message.unwrap_or_default());
    if message.id.is_empty() {
        message.id =
            Uuid::new_v4().hyphenated().encode_lower(&mut Uuid::encode_buffer()).to_owned();
    }
    message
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
