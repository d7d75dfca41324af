//! MatsSocket, as released and as its draft had it. `docs/matssocket.md` describes it as a client sees it.
//!
//! The protocol's outbox is the session's mailbox, and so is its inbox: a service's verdict is a
//! letter, which becomes ACK or NACK and stays until ACK2. A message that is sent again has the same
//! event id, and so is spooled once.

mod incoming;
mod outgoing;
mod session;
mod smid;
#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime};

use trunkline_model::{Limits, Live};
use uuid::Uuid;

pub use self::session::{Answer, MatsSession, Opened, Peer, Request, Saved};
use crate::{Close, CloseCause};

/// What all of a node's MatsSocket sessions share.
pub struct MatsConfig {
    pub node_name: String,
    pub idle_time: Duration,
    /// How long a draft client's request may go unanswered.
    pub request_time: Duration,
    pub limits: Live<Limits>,
    pub wall_clock: fn() -> SystemTime,
    pub new_id: fn() -> Uuid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Dialect {
    Draft,
    Released,
}

/// The client ends its session on 1008, 4000, 4001 and 4004, and comes back after any other but 4003.
pub fn close_frame(close: &Close) -> (u16, &str) {
    let code = match close.cause {
        CloseCause::LoginRefused | CloseCause::TooManyAttempts => 1008,
        CloseCause::Disconnected => 4000,
        CloseCause::SessionLost => 4001,
        CloseCause::Superseded => {
            return (4003, "a newer connection has the same MatsSocketSessionId");
        }
        CloseCause::Malformed | CloseCause::Unexpected => 4004,
        other => other.code(),
    };
    (code, close.short_reason())
}

/// The most that a frame holds besides one body. A client puts all that it has queued in one frame.
pub const FRAME_OVERHEAD: usize = 3 * 1024 * 1024;
