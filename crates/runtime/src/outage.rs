//! Logging for things that are retried.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::{Duration, Instant};

/// Logs that something is failing now and then, and once that it works again, however often it is
/// tried.
pub struct OutageLog {
    activity: Cow<'static, str>,
    warned_at: Option<Instant>,
    owes_all_clear: bool,
}

impl OutageLog {
    pub fn new(activity: impl Into<Cow<'static, str>>) -> Self {
        Self { activity: activity.into(), warned_at: None, owes_all_clear: false }
    }

    pub fn failed(&mut self, error: &dyn Display) {
        if self.warned_at.is_none_or(|at| at.elapsed() >= QUIET_TIME) {
            tracing::warn!(%error, "{} failed", self.activity);
            (self.warned_at, self.owes_all_clear) = (Some(Instant::now()), true);
        }
    }

    pub fn succeeded(&mut self) {
        if std::mem::take(&mut self.owes_all_clear) {
            tracing::info!("{} works again", self.activity);
        }
    }

    /// Logs the result, and passes on its value.
    pub fn observe<T>(&mut self, result: Result<T, impl Display>) -> Option<T> {
        result.inspect(|_| self.succeeded()).inspect_err(|error| self.failed(error)).ok()
    }
}

const QUIET_TIME: Duration = Duration::from_secs(10);
