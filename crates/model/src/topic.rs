//! Messages in a topic's history.

use std::fmt;

use crate::Message;

/// A place in a topic's history. Positions rise, but not by one. Zero is before every message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub position: Position,
    /// The position of the message before it. A reader who is not there has missed something.
    pub previous: Position,
    pub message: Message,
}
