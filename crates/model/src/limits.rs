//! The limits that an operator can set, and their defaults.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    pub body_bytes: usize,
    /// The largest frame that a client may send before it has logged in.
    pub login_frame_bytes: usize,
    pub login_time: Duration,
    /// What may wait for one connection's socket. Two messages always may.
    pub unwritten_bytes: usize,
    /// How long a socket may take no bytes while some are waiting.
    pub write_stall: Duration,
    pub targets_per_send: usize,
    pub spool_messages: u64,
    pub spool_bytes: u64,
    /// How often an event goes to a consumer before it becomes a dead letter.
    pub delivery_attempts: u32,
    /// How long a consumer may hold an event without settling it.
    pub settle_time: Duration,
    /// How long a node counts as alive after renewing its lease, which it does three times as often.
    pub lease: Duration,
}

impl Limits {
    /// The most that `body_bytes` can be raised to.
    pub const BODY_CEILING: usize = 64 * MIB;
    /// The most that a message may carry besides its body.
    pub const METADATA_BYTES: usize = 64 * KIB;

    pub const DEFAULT: Self = Self {
        body_bytes: MIB,
        login_frame_bytes: 32 * KIB,
        login_time: Duration::from_secs(10),
        unwritten_bytes: 4 * MIB,
        write_stall: Duration::from_secs(10),
        targets_per_send: 10_000,
        spool_messages: 1_000_000,
        spool_bytes: 256 * MIB as u64,
        delivery_attempts: 10,
        settle_time: Duration::from_secs(60),
        lease: Duration::from_secs(6),
    };
}

impl Default for Limits {
    fn default() -> Self {
        Self::DEFAULT
    }
}

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
