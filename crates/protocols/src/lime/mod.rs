//! LIME: sessions, messages, notifications and commands. `docs/lime.md` describes it as a client sees it.
//!
//! An envelope for another client is checked and completed by its sender's session, and crosses the
//! cluster as JSON that lacks only `to`. One for a service becomes an ordinary message (`backend`).
//! Commands for the server are the work of [`resources`], over the [`World`] that the node provides.

mod backend;
mod envelope;
mod framing;
mod name;
mod negotiation;
mod reason;
mod resources;
mod session;
#[cfg(test)]
mod tests;

use std::time::{Duration, SystemTime};

use trunkline_model::{Limits, Live};
use uuid::Uuid;

pub use self::framing::Splitter;
pub use self::name::Name;
pub use self::negotiation::{Agreement, Negotiation, Step};
pub use self::reason::{Code, Reason};
pub use self::resources::{AccountChange, Pending, Work, World};
pub use self::session::{Answer, Credentials, LimeSession, Peer, Proof, Request};

/// What all of a node's LIME sessions share.
pub struct LimeConfig {
    /// In lower case.
    pub domain: String,
    /// The instance in the server's own address.
    pub server_name: String,
    pub allow_guests: bool,
    pub takes_tokens: bool,
    pub idle_time: Duration,
    pub limits: Live<Limits>,
    pub wall_clock: fn() -> SystemTime,
    pub new_id: fn() -> Uuid,
}

impl LimeConfig {
    fn server(&self) -> String {
        format!("{}@{}/{}", name::SERVER, self.domain, self.server_name)
    }
}

/// The most that a frame holds besides a body. It is generous, so that an envelope that is somewhat
/// too large fails alone, and does not end its session.
pub const FRAME_OVERHEAD: usize = 1024 * 1024;
