//! Conversions between the generated types and the model's.

use std::time::{Duration, UNIX_EPOCH};

use trunkline_model::{
    ConnectionId, Content, Event, Fate, Fence, Message, NodeId, Outcome, Presence, Reception, Route,
};

use crate::link::v1::Login;
use crate::v1;

/// A field that is missing, or that does not parse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid {0}")]
pub struct InvalidField(pub &'static str);

impl From<Message> for v1::Message {
    fn from(
        Message { id, service, kind, body, in_reply_to, error, headers, sender: _ }: Message,
    ) -> Self {
        Self { id, service, r#type: kind, body, in_reply_to, error, headers }
    }
}

impl From<v1::Message> for Message {
    fn from(
        v1::Message { id, service, r#type, body, in_reply_to, error, headers }: v1::Message,
    ) -> Self {
        Self { id, service, kind: r#type, body, in_reply_to, error, headers, sender: None }
    }
}

impl From<Outcome> for v1::Outcome {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Sent => Self::Sent,
            Outcome::Delivered => Self::Delivered,
            Outcome::Stored => Self::Stored,
            Outcome::Offline => Self::Offline,
            Outcome::Rejected => Self::Rejected,
            Outcome::Unavailable => Self::Unavailable,
            Outcome::Unknown => Self::Unknown,
            Outcome::Expired => Self::Expired,
        }
    }
}

impl From<v1::Outcome> for Outcome {
    fn from(outcome: v1::Outcome) -> Self {
        Self::ALL
            .into_iter()
            .find(|&known| v1::Outcome::from(known) == outcome)
            .unwrap_or(Self::Unknown)
    }
}

impl v1::Outcome {
    /// The number that a generated struct's field holds.
    pub fn number(outcome: Outcome) -> i32 {
        Self::from(outcome).into()
    }

    pub fn because(self, reason: String) -> Fate {
        Fate { outcome: self.into(), reason: reason.into() }
    }
}

impl From<Event> for v1::Event {
    fn from(Event { id, client, expects_reply, awaits_verdict, content }: Event) -> Self {
        let kind = match content {
            Content::Message(message) => v1::event::Kind::Message(message.into()),
            Content::DeviceChange { old } => {
                v1::event::Kind::DeviceChange(v1::DeviceChange { old_address: old.to_string() })
            }
            Content::Receipt { message_id, outcome } => v1::event::Kind::Receipt(v1::Receipt {
                message_id,
                outcome: v1::Outcome::number(outcome),
            }),
        };
        Self {
            id,
            client: client.to_string(),
            attempt: 0,
            expects_reply,
            awaits_verdict,
            kind: Some(kind),
        }
    }
}

impl TryFrom<v1::Event> for Event {
    type Error = InvalidField;

    fn try_from(event: v1::Event) -> Result<Self, InvalidField> {
        let content = match event.kind {
            Some(v1::event::Kind::Message(message)) => Content::Message(message.into()),
            Some(v1::event::Kind::DeviceChange(change)) => Content::DeviceChange {
                old: change.old_address.parse().map_err(|_| InvalidField("old address"))?,
            },
            // Only routers make receipts.
            Some(v1::event::Kind::Receipt(_)) | None => return Err(InvalidField("kind of event")),
        };
        let client = event.client.parse().map_err(|_| InvalidField("client address"))?;
        Ok(Self {
            id: event.id,
            client,
            expects_reply: event.expects_reply,
            awaits_verdict: event.awaits_verdict,
            content,
        })
    }
}

impl From<Presence> for v1::Presence {
    fn from(client: Presence) -> Self {
        Self {
            address: client.address.to_string(),
            node: client.connection.node.to_string(),
            connection_id: client.connection.to_string(),
            connected_at: Some(client.connected_at.into()),
            ip: client.ip.map(|ip| ip.to_string()).unwrap_or_default(),
            ..Self::default()
        }
    }
}

impl Login {
    pub fn new(client: &Presence, fence: Fence, reception: Reception) -> Self {
        let since = client.connected_at.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            address: client.address.to_string(),
            fence: fence.0,
            reception: reception.to_bits(),
            serial: client.connection.serial,
            connected_at_nanos: since.as_nanos().try_into().unwrap_or(u64::MAX),
            ip: client.ip.map(|ip| ip.to_string()).unwrap_or_default(),
        }
    }

    pub fn route(&self, node: &NodeId) -> Result<Route, InvalidField> {
        let address = self.address.parse().map_err(|_| InvalidField("client address"))?;
        Ok(Route {
            address,
            node: node.clone(),
            fence: Fence(self.fence),
            reception: Reception::from_bits(self.reception),
        })
    }

    pub fn presence(&self, node: &NodeId) -> Result<Presence, InvalidField> {
        Ok(Presence {
            address: self.route(node)?.address,
            connection: ConnectionId { node: node.clone(), serial: self.serial },
            connected_at: UNIX_EPOCH + Duration::from_nanos(self.connected_at_nanos),
            ip: self.ip.parse().ok(),
        })
    }
}
