//! Reading a client's frame, in any dialect, with its schema enforced.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use time::format_description::well_known::Iso8601;
use time::{OffsetDateTime, PrimitiveDateTime};

use super::Dialect;
use super::chunks::Chunks;
use super::uri::Uri;
use crate::json::{check_depth, object, present};

#[derive(Debug)]
pub(super) struct Packet<'a> {
    pub(super) id: String,
    pub(super) kind: String,
    pub(super) sender: Option<Uri>,
    pub(super) targets: Vec<Uri>,
    pub(super) expires: Option<SystemTime>,
    pub(super) wants_report: bool,
    pub(super) in_reply_to: Option<String>,
    pub(super) data: &'a [u8],
    pub(super) debug: Vec<Debug>,
}

/// The content of a debug chunk.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Debug {
    pub(super) hops: Vec<Hop>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Hop {
    pub(super) server: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) stage: Option<String>,
    pub(super) time: String,
}

/// What an error message says of the message that it answers.
#[derive(Clone, Debug, Default, Deserialize)]
pub(super) struct Subject {
    #[serde(default)]
    pub(super) id: String,
    #[serde(default, rename = "message_type")]
    pub(super) kind: String,
}

/// A frame that cannot be read.
#[derive(Debug)]
pub(super) struct Unreadable {
    pub(super) subject: Subject,
    pub(super) cause: String,
}

impl<'a> Packet<'a> {
    pub(super) fn read(
        frame: &'a [u8],
        dialect: Dialect,
        max_depth: usize,
    ) -> Result<Self, Unreadable> {
        let mut chunks = Chunks::default();
        let packet = match dialect {
            Dialect::Pcp2 => {
                chunks.envelope = frame;
                check_depth(frame, max_depth).and_then(|()| Self::from_json(frame))
            }
            _ => chunks
                .read(frame)
                .map_err(|error| error.to_string())
                .and_then(|()| check_depth(chunks.envelope, max_depth))
                .and_then(|()| Self::from_chunks(&chunks)),
        };
        packet.and_then(Self::check).map_err(|cause| {
            let subject = serde_json::from_slice(chunks.envelope).ok();
            Unreadable {
                subject: subject
                    .filter(|subject: &Subject| is_short(&subject.id) && is_short(&subject.kind))
                    .unwrap_or_default(),
                cause,
            }
        })
    }

    pub(super) fn subject(&self) -> Subject {
        Subject { id: self.id.clone(), kind: self.kind.clone() }
    }

    pub(super) fn is_for_broker(&self) -> bool {
        matches!(&self.targets[..], [only] if only.is_broker())
    }

    fn from_chunks(chunks: &Chunks<'a>) -> Result<Self, String> {
        let envelope: Envelope = object(chunks.envelope)?;
        if envelope.sender.is_early && envelope.in_reply_to.is_some() {
            return Err("unknown field `in-reply-to`".to_owned());
        }
        Ok(Self {
            id: envelope.id,
            kind: envelope.message_type,
            sender: Some(envelope.sender),
            targets: envelope.targets,
            expires: Some(
                parse_time(&envelope.expires).ok_or("`expires` is not a time in ISO 8601")?,
            ),
            wants_report: envelope.destination_report,
            in_reply_to: envelope.in_reply_to,
            data: chunks.data,
            // A chunk that breaks the schema is no reason to lose the message.
            debug: chunks.debug.iter().filter_map(|chunk| object(chunk).ok()).collect(),
        })
    }

    fn from_json(frame: &'a [u8]) -> Result<Self, String> {
        let message: Json<'a> = object(frame)?;
        Ok(Self {
            id: message.id,
            kind: message.message_type,
            sender: message.sender,
            targets: vec![message.target.unwrap_or_else(Uri::broker)],
            expires: None,
            wants_report: false,
            in_reply_to: message.in_reply_to,
            data: message.data.map_or(&[], |data| data.get().as_bytes()),
            debug: Vec::new(),
        })
    }

    fn check(self) -> Result<Self, String> {
        let fits = |text: &String| !text.is_empty() && is_short(text);
        if ![&self.id, &self.kind].into_iter().chain(&self.in_reply_to).all(fits) {
            return Err(format!("an id or a message type is 1 to {MAX_FIELD_BYTES} bytes"));
        }
        Ok(self)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Envelope {
    id: String,
    message_type: String,
    expires: String,
    targets: Vec<Uri>,
    sender: Uri,
    #[serde(default)]
    destination_report: bool,
    #[serde(default, rename = "in-reply-to", deserialize_with = "present")]
    in_reply_to: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Json<'a> {
    id: String,
    message_type: String,
    #[serde(default, deserialize_with = "present")]
    target: Option<Uri>,
    #[serde(default, deserialize_with = "present")]
    sender: Option<Uri>,
    #[serde(default, deserialize_with = "present")]
    in_reply_to: Option<String>,
    #[serde(default, borrow, deserialize_with = "present")]
    data: Option<&'a RawValue>,
}

/// A time without an offset is taken as UTC.
pub(super) fn parse_time(text: &str) -> Option<SystemTime> {
    let with_offset = OffsetDateTime::parse(text, &Iso8601::PARSING);
    with_offset
        .or_else(|_| {
            PrimitiveDateTime::parse(text, &Iso8601::PARSING).map(PrimitiveDateTime::assume_utc)
        })
        .ok()
        .map(Into::into)
}

fn is_short(text: &str) -> bool {
    text.len() <= MAX_FIELD_BYTES
}

const MAX_FIELD_BYTES: usize = 1024;
