//! What travels between clients and services.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{Address, Outcome};

/// A message in either direction, free of any client protocol's framing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub id: String,
    /// The service that sends it, or that it is sent to.
    pub service: String,
    /// The protocol's own notion of a message type, if it has one.
    pub kind: String,
    pub body: Bytes,
    pub in_reply_to: String,
    /// Set on a reply that reports a failure.
    pub error: String,
    pub headers: BTreeMap<String, String>,
    /// Set, from its login, if a client sent it to other clients. It then has no service.
    pub sender: Option<Address>,
}

impl Message {
    /// Tells a client that the message it sent with this id was never confirmed.
    pub fn expiry_notice(id: String, in_reply_to: String) -> Self {
        Self { id, in_reply_to, error: "the message expired".to_owned(), ..Self::default() }
    }

    /// Only the relay's own messages come from neither a service nor a client.
    pub fn is_expiry_notice(&self) -> bool {
        self.service.is_empty() && self.sender.is_none()
    }

    /// The size of everything but the body.
    pub fn metadata_len(&self) -> usize {
        let fields = [&self.id, &self.service, &self.kind, &self.in_reply_to, &self.error];
        let headers =
            self.headers.iter().map(|(name, value)| name.len() + value.len() + HEADER_OVERHEAD);
        fields.into_iter().map(String::len).chain(headers).sum()
    }

    /// Roughly the memory that it takes, for limits in bytes.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.metadata_len() + self.body.len()
    }
}

const HEADER_OVERHEAD: usize = 8;

/// What a connection's protocol can carry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    /// It can match a reply to a request.
    pub takes_calls: bool,
    /// A body must be JSON, or empty.
    pub needs_json: bool,
    pub largest_body: Option<u32>,
}

impl Abilities {
    /// The error is the reason for rejecting the message.
    pub fn check(&self, message: &Message) -> Result<(), &'static str> {
        if self.largest_body.is_some_and(|largest| message.body.len() > largest as usize) {
            return Err("the body is too large for this client");
        }
        // A failure is sent in place of its body.
        let must_be_json = self.needs_json && !message.body.is_empty() && message.error.is_empty();
        if must_be_json
            && serde_json::from_slice::<&serde_json::value::RawValue>(&message.body).is_err()
        {
            return Err("the client's protocol carries only JSON");
        }
        Ok(())
    }
}

/// Something for a service to consume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Derived from where the event came from, so a retry or a redelivery has the same one.
    pub id: String,
    /// The client's authenticated address.
    pub client: Address,
    pub expects_reply: bool,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Message(Message),
    /// The client has proved that it used to be `old`.
    DeviceChange {
        old: Address,
    },
    /// The final fate of a message that the service sent to the client.
    Receipt {
        message_id: String,
        outcome: Outcome,
    },
}

impl Content {
    /// Roughly the memory that it takes, for limits in bytes.
    pub fn weight(&self) -> usize {
        match self {
            Self::Message(message) => message.weight(),
            Self::DeviceChange { .. } | Self::Receipt { .. } => size_of::<Self>(),
        }
    }
}

/// Why a client's message is not in its service's spool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpoolRefusal {
    #[error("no such service")]
    UnknownService,
    #[error("the service's spool is full")]
    Full,
    #[error("no relay could spool it")]
    Unavailable,
}
