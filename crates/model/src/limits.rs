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
    /// What one connection may send. Past it, reading slows.
    pub message_rate: Rate,
    /// For a node, and for one client address.
    pub login_rate: Rate,
    pub address_login_rate: Rate,
    /// New devices and guests, from one client address.
    pub enrolment_rate: Rate,
    /// Sockets that have yet to log in, on a node and from one client address.
    pub pending: usize,
    pub address_pending: usize,
    pub identity_connections: u32,
    /// What a node holds for spools. Past half of it, the node takes no logins.
    pub held_bytes: usize,
    pub targets_per_send: usize,
    pub mailbox_messages: u64,
    pub mailbox_bytes: u64,
    /// What one identity's messages may take in other clients' mailboxes.
    pub sent_mail_bytes: u64,
    /// The longest `ttl`.
    pub mailbox_time: Duration,
    pub history_messages: u64,
    pub history_bytes: u64,
    /// How long a topic's history outlasts its last message.
    pub history_time: Duration,
    /// The most topics that one connection may subscribe to.
    pub subscriptions: usize,
    /// How long a confirmation or a reply is awaited, where the call has no deadline of its own.
    pub confirm_time: Duration,
    /// How many changes a presence watcher may be behind, beyond one for each client that it sees.
    pub watch_backlog: usize,
    /// How many records, and bytes, one of an account's lists may have: its contacts, say.
    pub list_items: usize,
    pub list_bytes: usize,
    /// How many groups one identity may have made.
    pub groups: usize,
    /// How long a MatsSocket session outlasts its socket.
    pub session_time: Duration,
    pub sessions_per_user: usize,
    pub json_depth: usize,
    pub spool_messages: u64,
    pub spool_bytes: u64,
    /// How often an event goes to a consumer before it becomes a dead letter.
    pub delivery_attempts: u32,
    /// How long a consumer may hold an event without settling it.
    pub settle_time: Duration,
    /// How long a node counts as alive after renewing its lease, which it does three times as often.
    pub lease: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub per_second: u32,
    /// How many may come at once, after a pause.
    pub burst: u32,
}

impl Limits {
    /// The most that `body_bytes` can be raised to.
    pub const BODY_CEILING: usize = 64 * MIB;
    /// Likewise, `held_bytes`.
    pub const HELD_CEILING: usize = 256 * MIB;

    /// The most that a message may carry besides its body.
    pub const METADATA_BYTES: usize = 64 * KIB;

    /// The most messages of one MatsSocket session that may await their verdicts.
    pub const OPEN_MESSAGES: usize = 10_000;

    pub const DEFAULT: Self = Self {
        body_bytes: MIB,
        login_frame_bytes: 32 * KIB,
        login_time: Duration::from_secs(10),
        unwritten_bytes: 4 * MIB,
        write_stall: Duration::from_secs(10),
        message_rate: Rate { per_second: 1000, burst: 10_000 },
        login_rate: Rate { per_second: 10_000, burst: 20_000 },
        address_login_rate: Rate { per_second: 2000, burst: 10_000 },
        enrolment_rate: Rate { per_second: 500, burst: 10_000 },
        pending: 20_000,
        address_pending: 5000,
        identity_connections: 1000,
        held_bytes: Self::HELD_CEILING,
        targets_per_send: 10_000,
        mailbox_messages: 10_000,
        mailbox_bytes: 16 * MIB as u64,
        sent_mail_bytes: 128 * MIB as u64,
        mailbox_time: Duration::from_secs(30 * 24 * 3600),
        history_messages: 1000,
        history_bytes: 4 * MIB as u64,
        history_time: Duration::from_secs(24 * 3600),
        subscriptions: 256,
        confirm_time: Duration::from_secs(10),
        watch_backlog: 100_000,
        list_items: 1000,
        list_bytes: MIB / 2,
        groups: 100,
        session_time: Duration::from_secs(24 * 3600),
        sessions_per_user: 1000,
        json_depth: 64,
        spool_messages: 1_000_000,
        spool_bytes: 256 * MIB as u64,
        delivery_attempts: 10,
        settle_time: Duration::from_secs(60),
        lease: Duration::from_secs(6),
    };

    /// The events, and bytes, that one identity may add to a spool that is half full.
    pub fn spool_share(&self) -> (u64, u64) {
        ((self.spool_messages / 16).max(64), (self.spool_bytes / 16).max(64 * KIB as u64))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::DEFAULT
    }
}

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
