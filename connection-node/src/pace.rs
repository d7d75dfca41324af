//! Keeping something to a rate, with one instant for state. No I/O and no clock.

use std::time::{Duration, Instant};

use trunkline_model::Rate;

/// The time by which all that has been let through would have come, had it kept to the rate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace(Instant);

impl Pace {
    pub(crate) fn new(now: Instant) -> Self {
        Self(now)
    }

    /// When the next may come, if that is not now.
    pub(crate) fn held_until(self, rate: Rate, now: Instant) -> Option<Instant> {
        let ahead = self.0.saturating_duration_since(now);
        let wait = ahead.saturating_sub(interval(rate) * rate.burst.saturating_sub(1));
        (!wait.is_zero()).then(|| now + wait)
    }

    pub(crate) fn charge(&mut self, rate: Rate, now: Instant) {
        self.0 = self.0.max(now) + interval(rate);
    }

    pub(crate) fn refund(&mut self, rate: Rate) {
        self.0 = self.0.checked_sub(interval(rate)).unwrap_or(self.0);
    }

    /// Charges for one if it may come now. The error is how long until it may.
    pub(crate) fn admit(&mut self, rate: Rate, now: Instant) -> Result<(), Duration> {
        match self.held_until(rate, now) {
            Some(until) => Err(until - now),
            None => {
                self.charge(rate, now);
                Ok(())
            }
        }
    }
}

fn interval(rate: Rate) -> Duration {
    Duration::from_nanos(1_000_000_000 / u64::from(rate.per_second.max(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_then_the_rate_and_a_pause_earns_no_more_than_a_burst() {
        let (rate, start) = (Rate { per_second: 10, burst: 5 }, Instant::now());
        let mut pace = Pace::new(start);
        let mut passed = |millis| {
            (0..100)
                .filter(|_| pace.admit(rate, start + Duration::from_millis(millis)).is_ok())
                .count()
        };
        assert_eq!(
            [passed(0), passed(99), passed(100), passed(300), passed(60_000)],
            [5, 0, 1, 2, 5]
        );
    }
}
