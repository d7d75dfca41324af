//! Keeping one connection to its rate of messages. No I/O and no clock.
//!
//! A frame counts as one, or as the number of messages in it. One that confirms or answers what the
//! client was sent is free, or a busy recipient would be slowed for another's traffic.

use std::mem::{replace, take};
use std::time::Instant;

use trunkline_model::Rate;

use crate::pace::Pace;

pub(super) struct Intake {
    pace: Pace,
    /// The last frame has been charged for, and has yet to turn out to be anything.
    has_credit: bool,
    is_paused: bool,
}

impl Intake {
    pub(super) fn new(now: Instant) -> Self {
        Self { pace: Pace::new(now), has_credit: false, is_paused: false }
    }

    pub(super) fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// Returns whether a pause has just begun.
    pub(super) fn review(&mut self, rate: Rate, now: Instant) -> bool {
        let was_paused = replace(&mut self.is_paused, self.pace.held_until(rate, now).is_some());
        self.is_paused && !was_paused
    }

    pub(super) fn resume_at(&self, rate: Rate, now: Instant) -> Option<Instant> {
        self.is_paused.then(|| self.pace.held_until(rate, now).unwrap_or(now))
    }

    pub(super) fn handle_frame(&mut self, rate: Rate, now: Instant) {
        self.pace.charge(rate, now);
        self.has_credit = true;
    }

    pub(super) fn handle_message(&mut self, rate: Rate, now: Instant) {
        if !take(&mut self.has_credit) {
            self.pace.charge(rate, now);
        }
    }

    pub(super) fn handle_answer(&mut self, rate: Rate) {
        if take(&mut self.has_credit) {
            self.pace.refund(rate);
        }
    }
}
