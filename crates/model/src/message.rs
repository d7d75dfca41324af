//! What travels between clients and services.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{Address, Outcome, Scheme};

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

/// What the relay itself tells a client of a message that it sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// It waited in a mailbox, and was never confirmed.
    Expired,
    /// A service has settled it.
    Accepted,
    Refused,
}

impl Notice {
    const ALL: [Self; 3] = [Self::Expired, Self::Accepted, Self::Refused];

    fn kind(self) -> &'static str {
        match self {
            Self::Expired => "expired",
            Self::Accepted => "accepted",
            Self::Refused => "refused",
        }
    }

    pub fn about(self, id: String, in_reply_to: String, error: &str) -> Message {
        Message {
            id,
            kind: self.kind().to_owned(),
            in_reply_to,
            error: error.to_owned(),
            ..Message::default()
        }
    }
}

impl Message {
    /// Only the relay's own messages come from neither a service nor a client.
    pub fn notice(&self) -> Option<Notice> {
        let is_own = self.service.is_empty() && self.sender.is_none();
        Notice::ALL.into_iter().find(|notice| is_own && notice.kind() == self.kind)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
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

/// The headers that mean something to the relay.
pub mod header {
    /// The protocol's own trace id.
    pub const TRACE_ID: &str = "trace-id";
    /// What makes a message a command.
    pub const METHOD: &str = "method";
    /// Those that a notice repeats of the message that it is about.
    pub const IN_NOTICES: [&str; 2] = [TRACE_ID, METHOD];
    /// Names a call that travels by mail, for its reply.
    pub const CALL: &str = "call";
    /// The instance that a letter in its identity's mailbox was sent to.
    pub const TARGET: &str = "target";
}

/// Something for a service to consume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    /// Derived from where the event came from, so a retry or a redelivery has the same one.
    pub id: String,
    /// The client's authenticated address.
    pub client: Address,
    pub expects_reply: bool,
    /// The client is to be told the service's verdict.
    pub awaits_verdict: bool,
    pub content: Content,
}

impl Event {
    /// Whether its client sends it again, on any connection, until it is acknowledged.
    pub fn may_be_repeated(&self) -> bool {
        self.client.scheme() == Scheme::Mats
    }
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

/// Why a client's message is not known to be in its service's spool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpoolRefusal {
    #[error("no such service")]
    UnknownService,
    #[error("the spool is full, or has this client's share (max-spool-messages, max-spool-bytes)")]
    Full,
    #[error("no relay could spool it")]
    Unavailable,
    #[error("no relay has said whether it is spooled")]
    InDoubt,
}
