//! Writing a message in a client's dialect, with nothing in it that a real client would refuse.

use std::borrow::Cow;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::chunks::Chunks;
use super::packet::{Debug, Subject};
use super::uri::Uri;
use super::{Dialect, kind};
use crate::Frame;
use crate::json::to_json;

pub(super) struct Outgoing<'a> {
    pub(super) id: &'a str,
    pub(super) kind: &'a str,
    pub(super) sender: Uri,
    /// PCP 2 takes the first.
    pub(super) targets: Vec<Uri>,
    pub(super) expires: SystemTime,
    pub(super) in_reply_to: Option<&'a str>,
    /// For PCP 2, it must be JSON or empty.
    pub(super) data: Bytes,
    pub(super) debug: Vec<Debug>,
}

#[derive(Serialize)]
struct Envelope<'a> {
    id: Cow<'a, str>,
    message_type: &'a str,
    expires: String,
    targets: Vec<String>,
    sender: String,
    #[serde(rename = "in-reply-to", skip_serializing_if = "Option::is_none")]
    in_reply_to: Option<Cow<'a, str>>,
}

#[derive(Serialize)]
struct Json<'a> {
    id: Cow<'a, str>,
    message_type: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    sender: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    in_reply_to: Option<Cow<'a, str>>,
}

impl<'a> Outgoing<'a> {
    pub(super) fn set_data(&mut self, kind: &'a str, data: &Value) {
        (self.kind, self.data) = (kind, data.to_string().into());
    }

    /// Makes it the dialect's error message.
    pub(super) fn set_error(&mut self, dialect: Dialect, subject: &'a Subject, description: &str) {
        let id = Some(subject.id.as_str()).filter(|id| !id.is_empty());
        self.in_reply_to = id.filter(|_| dialect == Dialect::Pcp2);
        match (dialect, id) {
            (Dialect::Cthun, _) => self.set_data(kind::EARLY_ERROR, &json!({ "id": subject.id, "message_type": subject.kind, "description": description })),
            (Dialect::Pcp1, Some(id)) => self.set_data(kind::ERROR, &json!({ "id": id, "description": description })),
            (Dialect::Pcp1, None) => self.set_data(kind::ERROR, &json!({ "description": description })),
            (Dialect::Pcp2, _) => self.set_data(kind::ERROR, &json!(description)),
        }
    }

    pub(super) fn write(mut self, dialect: Dialect) -> Frame {
        let (id, sender) = (wire_id(self.id, dialect), self.sender.write(dialect));
        // The broker's own answers name a request as its client did.
        let in_reply_to = self
            .in_reply_to
            .map(|id| if self.sender.is_broker() { id.into() } else { wire_id(id, dialect) });
        let mut targets = self.targets.iter().map(|target| target.write(dialect));

        if dialect == Dialect::Pcp2 {
            let mut head = to_json(&Json {
                id,
                message_type: self.kind,
                target: targets.next(),
                sender,
                in_reply_to,
            });
            head.pop();
            if !self.data.is_empty() {
                head.extend_from_slice(b",\"data\":");
            }
            return Frame::around(true, head, self.data, b"}".into());
        }
        let in_reply_to = in_reply_to.filter(|_| dialect == Dialect::Pcp1);
        let envelope = Envelope {
            id,
            message_type: self.kind,
            expires: write_time(self.expires),
            targets: targets.collect(),
            sender,
            in_reply_to,
        };
        for hop in self.debug.iter_mut().flat_map(|chunk| &mut chunk.hops) {
            if let Ok(server) = Uri::try_from(hop.server.clone()) {
                hop.server = server.write(dialect);
            }
        }
        let debug: Vec<_> = self.debug.iter().map(to_json).collect();
        let (head, tail) = Chunks {
            envelope: &to_json(&envelope),
            data: &self.data,
            debug: debug.iter().map(Vec::as_slice).collect(),
        }
        .write();
        Frame::around(false, head, self.data, tail)
    }
}

/// Some PCP clients drop a message whose id is not a lower-case UUID, so any other is given one that
/// is derived from it.
pub(super) fn wire_id(id: &str, dialect: Dialect) -> Cow<'_, str> {
    if dialect == Dialect::Cthun {
        return id.into();
    }
    let derived = || {
        let digest = Sha256::digest(id);
        uuid::Builder::from_random_bytes(std::array::from_fn(|index| digest[index])).into_uuid()
    };
    Uuid::try_parse(id).unwrap_or_else(|_| derived()).to_string().into()
}

pub(super) fn write_time(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time.clamp(UNIX_EPOCH, UNIX_EPOCH + END_OF_9999)).to_string()
}

/// The expiry of a message that has none of its own. Clients ignore it, or should see it as fresh.
pub(super) const FRESH_FOR: Duration = Duration::from_secs(300);
const END_OF_9999: Duration = Duration::from_secs(253_402_300_799);
