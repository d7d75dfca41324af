use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use trunkline_model::{Event, Limits, ServiceName};

use super::MemoryStore;
use crate::record::encode_event;
use crate::spools::{CONSUMER_GONE, SOURCE_MEMORY};
use crate::{
    Batch, Consumer, DeadLetter, Doorbell, Fetched, Held, Place, Settlement, SpoolDepth, Spools,
    StoreError,
};

#[derive(Default)]
pub(super) struct Table {
    spools: Mutex<HashMap<ServiceName, Spool>>,
    bells: Mutex<HashMap<ServiceName, Arc<Notify>>>,
}

impl Table {
    fn bell(&self, service: &ServiceName) -> Arc<Notify> {
        self.bells.lock().entry(service.clone()).or_default().clone()
    }

    fn with<T>(&self, service: &ServiceName, work: impl FnOnce(&mut Spool) -> T) -> Option<T> {
        self.spools.lock().get_mut(service).map(work)
    }
}

#[derive(Default)]
struct Spool {
    entries: BTreeMap<u64, Entry>,
    bytes: u64,
    last_position: u64,
    /// Every entry past this position has yet to be tried.
    cursor: u64,
    retries: BTreeSet<(Instant, u64)>,
    /// When each consumer's lease lapses.
    consumers: HashMap<String, Instant>,
    sources: HashMap<String, Source>,
    /// When each event that may be repeated was taken.
    recent: HashMap<String, Instant>,
    /// The events, and bytes, that each identity has added while the spool was half full.
    shares: HashMap<String, (u64, u64)>,
    dead: VecDeque<(DeadLetter, usize)>,
    dead_bytes: u64,
    bell: Arc<Notify>,
}

struct Entry {
    event: Event,
    bytes: usize,
    attempts: u32,
    /// Attempts that do not count towards the limit.
    excused: u32,
    holder: Option<String>,
    is_in_share: bool,
}

struct Source {
    sequence: u64,
    taken: usize,
    seen_at: Instant,
}

impl Spool {
    fn append(&mut self, batch: &Batch, limits: &Limits) -> usize {
        match self.sources.get(&batch.source) {
            Some(source) if source.sequence == batch.sequence => return source.taken,
            Some(source) if source.sequence > batch.sequence => return 0,
            _ => {}
        }
        let taken = batch
            .events
            .iter()
            .take_while(|event| self.push(event, batch.sharer(), limits))
            .count();
        if self.sources.len() == self.sources.capacity() {
            self.sources.retain(|_, source| source.seen_at.elapsed() < SOURCE_MEMORY);
        }
        self.sources.insert(
            batch.source.clone(),
            Source { sequence: batch.sequence, taken, seen_at: Instant::now() },
        );
        self.bell.notify_one();
        taken
    }

    fn push(&mut self, event: &Event, sharer: Option<&str>, limits: &Limits) -> bool {
        if self.recent.contains_key(&event.id) {
            return true;
        }
        let bytes = encode_event(event).len();
        if self.entries.len() as u64 >= limits.spool_messages
            || self.bytes + bytes as u64 > limits.spool_bytes
        {
            return false;
        }
        let is_half_full = 2 * self.entries.len() as u64 >= limits.spool_messages
            || 2 * self.bytes >= limits.spool_bytes;
        let is_in_share = is_half_full && sharer.is_some();
        if let Some(identity) = sharer.filter(|_| is_half_full) {
            let (used, most) =
                (self.shares.entry(identity.to_owned()).or_default(), limits.spool_share());
            if used.0 >= most.0 || used.1 >= most.1 {
                return false;
            }
            *used = (used.0 + 1, used.1 + bytes as u64);
        }
        if self.recent.len() == self.recent.capacity() {
            self.recent.retain(|_, taken_at| taken_at.elapsed() < SOURCE_MEMORY);
        }
        self.recent.extend(event.may_be_repeated().then(|| (event.id.clone(), Instant::now())));
        self.bytes += bytes as u64;
        self.last_position += 1;
        self.entries.insert(
            self.last_position,
            Entry {
                event: event.clone(),
                bytes,
                attempts: 0,
                excused: 0,
                holder: None,
                is_in_share,
            },
        );
        true
    }

    fn fetch(
        &mut self,
        consumer: &str,
        count: usize,
        mut budget: usize,
        limits: &Limits,
    ) -> Fetched {
        let now = Instant::now();
        self.consumers.insert(consumer.to_owned(), now + limits.lease);
        let lapsed: Vec<_> = self.consumers.extract_if(|_, expiry| *expiry <= now).collect();
        for (name, _) in lapsed {
            self.dismiss(&name, now, limits);
        }

        let mut events = Vec::new();
        while events.len() < count && budget > 0 {
            let Some(position) = self.next_position(now) else { break };
            let Some(entry) = self.entries.get_mut(&position) else { continue };
            entry.attempts += 1;
            entry.holder = Some(consumer.to_owned());
            budget = budget.saturating_sub(entry.bytes);
            let place = Place { position, bytes: entry.bytes };
            events.push(Held { place, attempt: entry.attempts, event: entry.event.clone() });
        }
        if count > 0 && (events.len() == count || budget == 0) {
            self.bell.notify_one();
        }
        Fetched {
            events,
            next_due: self.retries.first().map(|(due, _)| due.saturating_duration_since(now)),
        }
    }

    fn next_position(&mut self, now: Instant) -> Option<u64> {
        if self.retries.first().is_some_and(|(due, _)| *due <= now) {
            return self.retries.pop_first().map(|(_, position)| position);
        }
        self.cursor = *self.entries.range(self.cursor + 1..).next()?.0;
        Some(self.cursor)
    }

    fn remove(&mut self, position: u64) -> Option<Entry> {
        let entry = self.entries.remove(&position)?;
        self.bytes -= entry.bytes as u64;
        let identity = entry.event.client.identity();
        if let Some(used) = self.shares.get_mut(identity).filter(|_| entry.is_in_share) {
            *used = (used.0 - 1, used.1 - entry.bytes as u64);
            if used.0 == 0 {
                self.shares.remove(identity);
            }
        }
        Some(entry)
    }

    /// Without a reason, the attempt is excused.
    fn put_back(
        &mut self,
        position: u64,
        consumer: &str,
        due: Instant,
        reason: Option<&str>,
        limits: &Limits,
    ) {
        let Some(entry) = self.entries.get_mut(&position) else { return };
        if entry.holder.take_if(|holder| holder == consumer).is_none() {
            return;
        }
        entry.excused += u32::from(reason.is_none());
        let Some(reason) =
            reason.filter(|_| entry.attempts - entry.excused >= limits.delivery_attempts)
        else {
            self.retries.insert((due, position));
            return self.bell.notify_one();
        };
        let Some(Entry { event, bytes, attempts, .. }) = self.remove(position) else { return };
        self.dead.push_back((DeadLetter { event, attempts, reason: reason.to_owned() }, bytes));
        self.dead_bytes += bytes as u64;
        while self.dead.len() as u64 > limits.spool_messages || self.dead_bytes > limits.spool_bytes
        {
            let Some((_, bytes)) = self.dead.pop_front() else { break };
            self.dead_bytes -= bytes as u64;
        }
    }

    /// How many of the oldest dead letters one call takes.
    fn count_dead(&self, limit: usize, budget: usize) -> usize {
        let before = self
            .dead
            .iter()
            .scan(0, |total, (_, bytes)| Some(std::mem::replace(total, *total + bytes)));
        before.take(limit).take_while(|&before| before < budget).count()
    }

    /// Returns whether the spool had room for the oldest.
    fn revive(&mut self, limits: &Limits) -> bool {
        let Some((letter, bytes)) = self.dead.pop_front() else { return false };
        self.recent.remove(&letter.event.id);
        let has_room = self.push(&letter.event, None, limits);
        if has_room {
            self.dead_bytes -= bytes as u64;
            self.bell.notify_one();
        } else {
            self.dead.push_front((letter, bytes));
        }
        has_room
    }

    fn dismiss(&mut self, consumer: &str, now: Instant, limits: &Limits) {
        self.consumers.remove(consumer);
        let held = self
            .entries
            .range(..=self.cursor)
            .filter(|(_, entry)| entry.holder.as_deref() == Some(consumer));
        let mut reason = Some(CONSUMER_GONE);
        for position in Vec::from_iter(held.map(|(&position, _)| position)) {
            self.put_back(position, consumer, now, reason.take(), limits);
        }
    }
}

#[async_trait]
impl Spools for MemoryStore {
    async fn declare(&self, service: &ServiceName) -> Result<(), StoreError> {
        let bell = self.spools.bell(service);
        self.spools
            .spools
            .lock()
            .entry(service.clone())
            .or_insert_with(|| Spool { bell, ..Spool::default() });
        Ok(())
    }

    async fn services(&self) -> Result<Vec<ServiceName>, StoreError> {
        Ok(self.spools.spools.lock().keys().cloned().collect())
    }

    async fn append(
        &self,
        service: &ServiceName,
        batches: &[Batch],
        limits: &Limits,
    ) -> Result<Option<Vec<usize>>, StoreError> {
        Ok(self.spools.with(service, |spool| {
            batches.iter().map(|batch| spool.append(batch, limits)).collect()
        }))
    }

    async fn fetch(
        &self,
        consumer: &Consumer,
        count: usize,
        bytes: usize,
        limits: &Limits,
    ) -> Result<Option<Fetched>, StoreError> {
        Ok(self
            .spools
            .with(&consumer.service, |spool| spool.fetch(&consumer.name, count, bytes, limits)))
    }

    async fn settle(
        &self,
        consumer: &Consumer,
        settlements: &[(Place, Settlement)],
        limits: &Limits,
    ) -> Result<(), StoreError> {
        let now = Instant::now();
        self.spools.with(&consumer.service, |spool| {
            for (place, settlement) in settlements {
                match settlement {
                    Settlement::Return => {
                        spool.put_back(place.position, &consumer.name, now, None, limits)
                    }
                    Settlement::Done => drop(spool.remove(place.position)),
                    Settlement::Retry { after, reason } => {
                        spool.put_back(
                            place.position,
                            &consumer.name,
                            now + *after,
                            Some(reason),
                            limits,
                        );
                    }
                }
            }
        });
        Ok(())
    }

    async fn leave(&self, consumer: &Consumer, limits: &Limits) -> Result<(), StoreError> {
        self.spools
            .with(&consumer.service, |spool| spool.dismiss(&consumer.name, Instant::now(), limits));
        Ok(())
    }

    fn doorbell(&self, service: &ServiceName) -> Box<dyn Doorbell> {
        Box::new(self.spools.bell(service))
    }

    async fn depth(&self, service: &ServiceName) -> Result<SpoolDepth, StoreError> {
        let depth = |spool: &mut Spool| SpoolDepth {
            events: spool.entries.len() as u64,
            bytes: spool.bytes,
            dead_letters: spool.dead.len() as u64,
        };
        Ok(self.spools.with(service, depth).unwrap_or_default())
    }

    async fn dead_letters(
        &self,
        service: &ServiceName,
        limit: usize,
        bytes: usize,
    ) -> Result<Vec<DeadLetter>, StoreError> {
        let oldest = |spool: &mut Spool| {
            spool
                .dead
                .iter()
                .take(spool.count_dead(limit, bytes))
                .map(|(letter, _)| letter.clone())
                .collect()
        };
        Ok(self.spools.with(service, oldest).unwrap_or_default())
    }

    async fn replay(
        &self,
        service: &ServiceName,
        limit: usize,
        bytes: usize,
        limits: &Limits,
    ) -> Result<usize, StoreError> {
        let replay = |spool: &mut Spool| {
            (0..spool.count_dead(limit, bytes)).take_while(|_| spool.revive(limits)).count()
        };
        Ok(self.spools.with(service, replay).unwrap_or_default())
    }
}

#[async_trait]
impl Doorbell for Arc<Notify> {
    async fn wait(&mut self, at_most: Duration) -> Result<(), StoreError> {
        // Rung or not, the wait is over.
        let _ = tokio::time::timeout(at_most, self.notified()).await;
        Ok(())
    }
}
