//! What became of a message at one target.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Outcome {
    /// The owning node took it for the client's open socket.
    Sent,
    /// The client confirmed it.
    Delivered,
    /// It is in the mailbox and will be delivered.
    Stored,
    /// No such client is connected. Not sent.
    Offline,
    /// It can never be sent as it is.
    Rejected,
    /// A passing fault or overload. Not sent, so safe to retry.
    Unavailable,
    /// A fault struck in flight: the client may or may not get it.
    Unknown,
    /// Its time passed unconfirmed.
    Expired,
}

impl Outcome {
    pub const ALL: [Self; 8] = [
        Self::Sent,
        Self::Delivered,
        Self::Stored,
        Self::Offline,
        Self::Rejected,
        Self::Unavailable,
        Self::Unknown,
        Self::Expired,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sent => "sent",
            Self::Delivered => "delivered",
            Self::Stored => "stored",
            Self::Offline => "offline",
            Self::Rejected => "rejected",
            Self::Unavailable => "unavailable",
            Self::Unknown => "unknown",
            Self::Expired => "expired",
        }
    }
}

/// An outcome, with the reason that the failing ones owe the sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fate {
    pub outcome: Outcome,
    pub reason: Cow<'static, str>,
}

impl Fate {
    pub const SENT: Self = Self::plain(Outcome::Sent);
    pub const DELIVERED: Self = Self::plain(Outcome::Delivered);
    pub const STORED: Self = Self::plain(Outcome::Stored);
    pub const EXPIRED: Self = Self::plain(Outcome::Expired);
    pub const OFFLINE: Self = Self::plain(Outcome::Offline);

    pub const fn plain(outcome: Outcome) -> Self {
        Self { outcome, reason: Cow::Borrowed("") }
    }

    pub fn rejected(reason: impl Into<Cow<'static, str>>) -> Self {
        Self { outcome: Outcome::Rejected, reason: reason.into() }
    }

    pub fn unavailable(reason: impl Into<Cow<'static, str>>) -> Self {
        Self { outcome: Outcome::Unavailable, reason: reason.into() }
    }

    pub fn unknown(reason: impl Into<Cow<'static, str>>) -> Self {
        Self { outcome: Outcome::Unknown, reason: reason.into() }
    }
}
