//! When a quiet client counts as gone.

use std::time::{Duration, Instant};

/// The specification lets a client that is receiving data skip its pings. But a write proves
/// nothing about its reader, so deliveries count only once a probe has shown that they arrived.
#[derive(Debug)]
pub(super) struct Liveness {
    interval: Duration,
    active_at: Instant,
    /// The last delivery since `active_at`.
    written_at: Option<Instant>,
    probing: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Lapse {
    Probe,
    Gone,
}

impl Liveness {
    pub(super) fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, active_at: now, written_at: None, probing: false }
    }

    pub(super) fn heard(&mut self, now: Instant) {
        *self = Self::new(self.interval, now);
    }

    pub(super) fn wrote(&mut self, now: Instant) {
        self.written_at = Some(now);
    }

    /// The answer to a probe vouches for the last delivery, and is no activity of its own.
    pub(super) fn ponged(&mut self, now: Instant) {
        self.heard(self.written_at.filter(|_| self.probing).unwrap_or(now));
    }

    pub(super) fn deadline(&self) -> Instant {
        self.active_at + self.interval + if self.owes_probe() { Duration::ZERO } else { GRACE }
    }

    pub(super) fn lapse(&mut self) -> Lapse {
        if !self.owes_probe() {
            return Lapse::Gone;
        }
        self.probing = true;
        Lapse::Probe
    }

    fn owes_probe(&self) -> bool {
        self.written_at.is_some() && !self.probing
    }
}

/// Allows for a ping that was sent on time and is slow to arrive.
pub(super) const GRACE: Duration = Duration::from_secs(3);
