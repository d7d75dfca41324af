//! How events, messages and sessions are written in the store.
//!
//! These types are the stored format, apart from the API's so that each can change without the
//! other. Fields may be added; a tag is never reused.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use prost::Message as _;
use trunkline_model::{Content, Event, Message, Outcome, SessionFacts};

use crate::StoreError;

pub(crate) fn encode_event(event: &Event) -> Vec<u8> {
    let content = match &event.content {
        Content::Message(message) => ContentRecord::Message(message.clone().into()),
        Content::DeviceChange { old } => ContentRecord::DeviceChange(old.to_string()),
        Content::Receipt { message_id, outcome } => ContentRecord::Receipt(ReceiptRecord {
            message_id: message_id.clone(),
            delivered: *outcome == Outcome::Delivered,
        }),
    };
    let record = EventRecord {
        id: event.id.clone(),
        client: event.client.to_string(),
        expects_reply: event.expects_reply,
        awaits_verdict: event.awaits_verdict,
        content: Some(content),
    };
    record.encode_to_vec()
}

pub(crate) fn decode_event(bytes: Bytes) -> Result<Event, StoreError> {
    let decode = || {
        let record = EventRecord::decode(bytes).ok()?;
        let content = match record.content? {
            ContentRecord::Message(message) => Content::Message(message.into()),
            ContentRecord::DeviceChange(old) => Content::DeviceChange { old: old.parse().ok()? },
            ContentRecord::Receipt(ReceiptRecord { message_id, delivered }) => Content::Receipt {
                message_id,
                outcome: if delivered { Outcome::Delivered } else { Outcome::Expired },
            },
        };
        let client = record.client.parse().ok()?;
        Some(Event {
            id: record.id,
            client,
            expects_reply: record.expects_reply,
            awaits_verdict: record.awaits_verdict,
            content,
        })
    };
    decode().ok_or(StoreError::Unreadable("event"))
}

pub(crate) fn encode_message(message: &Message) -> Vec<u8> {
    MessageRecord::from(message.clone()).encode_to_vec()
}

pub(crate) fn decode_message(bytes: Bytes) -> Result<Message, StoreError> {
    MessageRecord::decode(bytes).map(Into::into).map_err(|_| StoreError::Unreadable("message"))
}

#[derive(prost::Message)]
struct EventRecord {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(string, tag = "2")]
    client: String,
    #[prost(bool, tag = "3")]
    expects_reply: bool,
    #[prost(oneof = "ContentRecord", tags = "4, 5, 6")]
    content: Option<ContentRecord>,
    #[prost(bool, tag = "7")]
    awaits_verdict: bool,
}

#[derive(prost::Oneof)]
enum ContentRecord {
    #[prost(message, tag = "4")]
    Message(MessageRecord),
    #[prost(string, tag = "5")]
    DeviceChange(String),
    #[prost(message, tag = "6")]
    Receipt(ReceiptRecord),
}

#[derive(PartialEq, prost::Message)]
struct ReceiptRecord {
    #[prost(string, tag = "1")]
    message_id: String,
    #[prost(bool, tag = "2")]
    delivered: bool,
}

#[derive(PartialEq, prost::Message)]
struct MessageRecord {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(string, tag = "2")]
    service: String,
    #[prost(string, tag = "3")]
    kind: String,
    #[prost(bytes = "bytes", tag = "4")]
    body: Bytes,
    #[prost(string, tag = "5")]
    in_reply_to: String,
    #[prost(string, tag = "6")]
    error: String,
    #[prost(btree_map = "string, string", tag = "7")]
    headers: BTreeMap<String, String>,
    #[prost(string, tag = "8")]
    sender: String,
}

impl From<Message> for MessageRecord {
    fn from(
        Message { id, service, kind, body, in_reply_to, error, headers, sender }: Message,
    ) -> Self {
        Self {
            id,
            service,
            kind,
            body,
            in_reply_to,
            error,
            headers,
            sender: sender.map(|sender| sender.to_string()).unwrap_or_default(),
        }
    }
}

impl From<MessageRecord> for Message {
    fn from(
        MessageRecord { id, service, kind, body, in_reply_to, error, headers, sender }: MessageRecord,
    ) -> Self {
        Self { id, service, kind, body, in_reply_to, error, headers, sender: sender.parse().ok() }
    }
}

#[derive(prost::Message)]
pub(crate) struct FactsRecord {
    #[prost(string, tag = "1")]
    app_name: String,
    #[prost(string, tag = "2")]
    app_version: String,
    #[prost(bool, tag = "3")]
    takes_calls: bool,
    #[prost(uint64, tag = "4")]
    active_at_millis: u64,
    #[prost(bytes, tag = "5")]
    secret: Vec<u8>,
}

impl From<&SessionFacts> for FactsRecord {
    fn from(facts: &SessionFacts) -> Self {
        let SessionFacts { app_name, app_version, takes_calls, secret, active_at } = facts.clone();
        let active_at_millis =
            active_at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        Self { app_name, app_version, takes_calls, active_at_millis, secret }
    }
}

impl From<FactsRecord> for SessionFacts {
    fn from(
        FactsRecord { app_name, app_version, takes_calls, active_at_millis, secret }: FactsRecord,
    ) -> Self {
        Self {
            app_name,
            app_version,
            takes_calls,
            secret,
            active_at: UNIX_EPOCH + Duration::from_millis(active_at_millis),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What one release stored, every later one must open.
    #[test]
    fn the_format_of_an_event_is_fixed() {
        let stored: &[u8] = b"\x0a\x01e\x12\x09pcp://a/b\x18\x01\x22\x1a\
            \x0a\x01i\x12\x01s\x1a\x01k\x22\x01b\x2a\x01r\x32\x01x\x3a\x06\x0a\x01h\x12\x01v";
        let message = Message {
            id: "i".into(),
            service: "s".into(),
            kind: "k".into(),
            body: "b".into(),
            in_reply_to: "r".into(),
            error: "x".into(),
            headers: [("h".into(), "v".into())].into(),
            sender: None,
        };
        let client = "pcp://a/b".parse().unwrap();
        let event = Event {
            id: "e".into(),
            client,
            expects_reply: true,
            awaits_verdict: false,
            content: Content::Message(message),
        };
        assert_eq!(encode_event(&event), stored);
        assert_eq!(decode_event(stored.into()), Ok(event));
        assert_eq!(decode_event(stored[..20].into()), Err(StoreError::Unreadable("event")));
    }
}
