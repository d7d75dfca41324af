//! Queues of writes to the store, one for each key.
//!
//! Each key has one write under way at a time, and the next takes all that has gathered meanwhile.
//! So writes keep their order and grow with the load, and a slow key holds up no other.

use std::collections::VecDeque;
use std::hash::Hash;

use foldhash::HashMap;
use parking_lot::Mutex;

pub(crate) struct Batcher<K, T>(Mutex<State<K, T>>);

struct State<K, T> {
    /// A key is here for as long as its writer runs. Each item has its size.
    queues: HashMap<K, VecDeque<(T, usize)>>,
    bytes: usize,
}

impl<K, T> Default for Batcher<K, T> {
    fn default() -> Self {
        Self(Mutex::new(State { queues: HashMap::default(), bytes: 0 }))
    }
}

impl<K: Clone + Eq + Hash, T> Batcher<K, T> {
    pub(crate) fn is_full(&self) -> bool {
        self.0.lock().bytes > QUEUED_BYTES
    }

    /// Returns whether the caller must start a writer for the key.
    #[must_use]
    pub(crate) fn push(&self, key: &K, item: T, bytes: usize) -> bool {
        let mut state = self.0.lock();
        state.bytes += bytes;
        let needs_writer = !state.queues.contains_key(key);
        state.queues.entry(key.clone()).or_default().push_back((item, bytes));
        needs_writer
    }

    /// `None` ends the key's writer.
    pub(crate) fn next_write(&self, key: &K) -> Option<Vec<T>> {
        let state = &mut *self.0.lock();
        let (queue, mut items, mut bytes) = (state.queues.get_mut(key)?, Vec::new(), 0);
        while bytes < WRITE_BYTES
            && let Some((item, size)) = queue.pop_front()
        {
            bytes += size;
            items.push(item);
        }
        state.bytes -= bytes;
        if items.is_empty() {
            state.queues.remove(key);
            return None;
        }
        Some(items)
    }
}

const QUEUED_BYTES: usize = 256 * 1024 * 1024;
/// Redis serves no one else while it runs a script, so each write stays short.
const WRITE_BYTES: usize = 128 * 1024;
