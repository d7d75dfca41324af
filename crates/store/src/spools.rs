//! Spools: one bounded queue of events for each service, shared among its consumers.

use std::time::Duration;

use async_trait::async_trait;
use trunkline_model::{Content, Event, Limits, ServiceName};

use crate::StoreError;

#[async_trait]
pub trait Spools {
    /// Makes the service exist.
    async fn declare(&self, service: &ServiceName) -> Result<(), StoreError>;

    async fn services(&self) -> Result<Vec<ServiceName>, StoreError>;

    /// Appends as much of each batch as fits, and says how many of each one's events that was.
    /// Gives `None` if the service does not exist. An event that [may be repeated](Event::may_be_repeated)
    /// counts as appended if one with its id was, in the last few minutes.
    ///
    /// What an identity adds while the spool is half full must fit its [share](Limits::spool_share), so
    /// that one client's flood leaves room for the rest.
    async fn append(
        &self,
        service: &ServiceName,
        batches: &[Batch],
        limits: &Limits,
    ) -> Result<Option<Vec<usize>>, StoreError>;

    /// Hands the consumer up to `count` events, stopping once it has about `bytes`; those due for
    /// another attempt come first. Also renews the consumer's lease, and takes back the events of
    /// consumers whose lease has lapsed. Gives `None` if the service does not exist.
    async fn fetch(
        &self,
        consumer: &Consumer,
        count: usize,
        bytes: usize,
        limits: &Limits,
    ) -> Result<Option<Fetched>, StoreError>;

    async fn settle(
        &self,
        consumer: &Consumer,
        settlements: &[(Place, Settlement)],
        limits: &Limits,
    ) -> Result<(), StoreError>;

    /// Takes back all that the consumer holds, at once. As when its lease lapses, the attempt counts
    /// only against the oldest, which it is likely to have been working on.
    async fn leave(&self, consumer: &Consumer, limits: &Limits) -> Result<(), StoreError>;

    fn doorbell(&self, service: &ServiceName) -> Box<dyn Doorbell>;

    async fn depth(&self, service: &ServiceName) -> Result<SpoolDepth, StoreError>;

    /// Up to `limit` of the oldest dead letters, stopping once it has about `bytes`.
    async fn dead_letters(
        &self,
        service: &ServiceName,
        limit: usize,
        bytes: usize,
    ) -> Result<Vec<DeadLetter>, StoreError>;

    /// Moves those to the end of the spool, as far as it has room. Returns how many that was.
    async fn replay(
        &self,
        service: &ServiceName,
        limit: usize,
        bytes: usize,
        limits: &Limits,
    ) -> Result<usize, StoreError>;
}

/// Lets an idle consumer sleep until there may be something to fetch.
#[async_trait]
pub trait Doorbell: Send {
    /// Each ring wakes one waiter, or the next to come. Not cancel-safe: a ring may be lost.
    async fn wait(&mut self, at_most: Duration) -> Result<(), StoreError>;
}

/// Events from one source, which sends its next batch only when it is done with this one.
///
/// That makes a retry harmless: a batch that repeats the source's last sequence number gets the
/// same answer again, and one with an earlier number is a late write, and is dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub source: String,
    pub sequence: u64,
    pub events: Vec<Event>,
}

impl Batch {
    /// The identity whose share it counts against. Receipts are the service's own doing.
    pub(crate) fn sharer(&self) -> Option<&str> {
        let first =
            self.events.first().filter(|event| !matches!(event.content, Content::Receipt { .. }));
        first.map(|event| event.client.identity())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consumer {
    pub service: ServiceName,
    /// Unique in the cluster.
    pub name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fetched {
    pub events: Vec<Held>,
    /// How long until the next event that waits for another attempt is due.
    pub next_due: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Held {
    pub place: Place,
    /// Counts from 1.
    pub attempt: u32,
    pub event: Event,
}

/// Where an event is in its spool, and how much of the spool's space it takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub(crate) position: u64,
    pub(crate) bytes: usize,
}

impl Place {
    pub fn bytes(self) -> usize {
        self.bytes
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Settlement {
    /// Removes the event, whoever holds it now.
    Done,
    /// Puts it back if the consumer still holds it; after its last attempt, among the dead letters.
    Retry { after: Duration, reason: String },
    /// Puts it back without holding the attempt against it: the consumer may never have looked at it.
    Return,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SpoolDepth {
    /// Events not yet settled, whether or not a consumer holds them.
    pub events: u64,
    pub bytes: u64,
    pub dead_letters: u64,
}

impl SpoolDepth {
    /// How near it is to either limit, from 0 to 1.
    pub fn fullness(&self, limits: &Limits) -> f64 {
        f64::max(
            self.events as f64 / limits.spool_messages as f64,
            self.bytes as f64 / limits.spool_bytes as f64,
        )
    }
}

/// An event that used up its attempts. A service's dead letters have the same limits as its spool,
/// apart from it; past them the oldest go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DeadLetter {
    pub event: Event,
    pub attempts: u32,
    pub reason: String,
}

/// How long a source's last sequence number is kept: far longer than any write can be late.
pub(crate) const SOURCE_MEMORY: Duration = Duration::from_secs(300);
pub(crate) const CONSUMER_GONE: &str = "its consumer went away";
