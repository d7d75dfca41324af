use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use trunkline_model::Address;

use super::MemoryStore;
use crate::{Allowances, Charge, StoreError};

/// Each sender's letters, with their sizes and when they expire.
pub(super) type Table = HashMap<Address, HashMap<String, (u64, Instant)>>;

#[async_trait]
impl Allowances for MemoryStore {
    async fn charge(
        &self,
        letter: &Charge,
        bytes: u64,
        ttl: Duration,
        most: u64,
    ) -> Result<bool, StoreError> {
        let (mut table, now) = (self.allowances.lock(), Instant::now());
        if table.len() == table.capacity() {
            table.retain(|_, letters| letters.values().any(|(_, expiry)| *expiry > now));
        }
        let letters = table.entry(letter.sender.clone()).or_default();
        letters.retain(|_, (_, expiry)| *expiry > now);
        let used: u64 = letters.values().map(|(bytes, _)| bytes).sum();
        let has_room = letters.contains_key(&letter.key) || used + bytes <= most;
        if has_room {
            letters.entry(letter.key.clone()).or_insert((bytes, now + ttl));
        }
        Ok(has_room)
    }

    async fn refund(&self, letter: &Charge) -> Result<(), StoreError> {
        if let Some(letters) = self.allowances.lock().get_mut(&letter.sender) {
            letters.remove(&letter.key);
        }
        Ok(())
    }
}
