use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use trunkline_model::{Write, Written};

use super::MemoryStore;
use crate::{Records, Shelf, StoreError};

pub(super) type Table = HashMap<Shelf, Contents>;

#[derive(Default)]
pub(super) struct Contents {
    records: BTreeMap<String, Bytes>,
    until: Option<Instant>,
}

impl Contents {
    fn exists(&self) -> bool {
        !self.records.is_empty() && self.until.is_none_or(|until| until > Instant::now())
    }

    fn write(&mut self, Write { guard, changes, room, life }: &Write) -> Written {
        if guard.as_ref().is_some_and(|(key, value)| self.records.get(key) != value.as_ref()) {
            return Written::Conflict;
        }
        let mut after = self.records.clone();
        for (key, value) in changes {
            after.remove(key);
            after.extend(value.clone().map(|value| (key.clone(), value)));
        }
        let bytes = |records: &BTreeMap<String, Bytes>| {
            records.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>()
        };
        let overflows = |(max_records, max_bytes): (usize, usize)| {
            after.len() > max_records.max(self.records.len())
                || bytes(&after) > max_bytes.max(bytes(&self.records))
        };
        if room.is_some_and(overflows) {
            return Written::Full;
        }
        (self.records, self.until) = (after, life.map(|life| Instant::now() + life).or(self.until));
        Written::Done
    }
}

#[async_trait]
impl Records for MemoryStore {
    async fn record(&self, shelf: &Shelf, key: &str) -> Result<Option<Bytes>, StoreError> {
        Ok(self
            .shelves
            .lock()
            .get(shelf)
            .filter(|contents| contents.exists())
            .and_then(|contents| contents.records.get(key).cloned()))
    }

    async fn records(&self, shelf: &Shelf) -> Result<BTreeMap<String, Bytes>, StoreError> {
        Ok(self
            .shelves
            .lock()
            .get(shelf)
            .filter(|contents| contents.exists())
            .map(|contents| contents.records.clone())
            .unwrap_or_default())
    }

    async fn write(&self, shelf: &Shelf, write: &Write) -> Result<Written, StoreError> {
        let mut shelves = self.shelves.lock();
        if shelves.len() == shelves.capacity() {
            shelves.retain(|_, contents| contents.exists());
        }
        let mut contents = shelves.remove(shelf).filter(Contents::exists).unwrap_or_default();
        let written = contents.write(write);
        shelves.insert(shelf.clone(), contents);
        Ok(written)
    }

    async fn clear(&self, shelf: &Shelf) -> Result<(), StoreError> {
        self.shelves.lock().remove(shelf);
        Ok(())
    }
}
