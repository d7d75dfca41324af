//! Mozilla's Channel Service protocol: colon-separated frames from devices that hold a key.
//!
//! `docs/channel.md` describes it as a client sees it.

mod changes;
mod codec;
mod keys;
mod liveness;
mod session;
#[cfg(test)]
mod tests;

pub use changes::{Answer, Request};
pub use keys::DeviceKeys;
pub use session::{ChannelConfig, ChannelSession};

/// The most that a client's frame holds besides a message's body.
pub const FRAME_OVERHEAD: usize = 1024;
