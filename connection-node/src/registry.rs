//! This node's clients, by identity.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use smallvec::SmallVec;
use trunkline_model::Address;

use crate::client::Client;

pub(crate) type Clients = SmallVec<[Arc<Client>; 1]>;

/// A client is here from the start of its login, so that an eviction cannot slip past it. For a
/// moment, then, one address can have several.
pub(crate) struct Registry {
    shards: [Mutex<HashMap<Address, Clients>>; SHARDS],
    hasher: RandomState,
    len: AtomicUsize,
    capacity: AtomicUsize,
    last_serial: AtomicU64,
}

impl Registry {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            shards: std::array::from_fn(|_| Mutex::default()),
            hasher: RandomState::default(),
            len: AtomicUsize::new(0),
            capacity: capacity.into(),
            last_serial: AtomicU64::new(0),
        }
    }

    pub(crate) fn next_serial(&self) -> u64 {
        self.last_serial.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity.load(Ordering::Relaxed)
    }

    pub(crate) fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity, Ordering::Relaxed);
    }

    /// Returns false if the node is full.
    pub(crate) fn insert(&self, client: &Arc<Client>) -> bool {
        let one_more = |len| (len < self.capacity()).then_some(len + 1);
        let has_room =
            self.len.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).is_ok();
        if has_room {
            let identity = client.presence.address.bare();
            self.shard(identity.as_str()).lock().entry(identity).or_default().push(client.clone());
        }
        has_room
    }

    pub(crate) fn remove(&self, client: &Arc<Client>) {
        let identity = client.presence.address.identity();
        let mut shard = self.shard(identity).lock();
        let Some(clients) = shard.get_mut(identity) else { return };
        let Some(index) = clients.iter().position(|other| Arc::ptr_eq(other, client)) else {
            return;
        };
        clients.remove(index);
        if clients.is_empty() {
            shard.remove(identity);
        }
        self.len.fetch_sub(1, Ordering::Relaxed);
    }

    /// The clients that a full address or a bare identity includes.
    pub(crate) fn at(&self, address: &Address) -> Clients {
        let identity = address.identity();
        let shard = self.shard(identity).lock();
        let clients = shard.get(identity).into_iter().flatten();
        clients.filter(|client| address.includes(&client.presence.address)).cloned().collect()
    }

    /// Visits every client. No lock is held during a visit.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(Arc<Client>)) {
        let mut clients = Vec::new();
        for shard in &self.shards {
            clients.extend(shard.lock().values().flatten().cloned());
            clients.drain(..).for_each(&mut visit);
        }
    }

    pub(crate) fn snapshot(&self) -> Vec<Arc<Client>> {
        let mut clients = Vec::with_capacity(self.len());
        self.for_each(|client| clients.push(client));
        clients
    }

    fn shard(&self, identity: &str) -> &Mutex<HashMap<Address, Clients>> {
        &self.shards[self.hasher.hash_one(identity) as usize % SHARDS]
    }
}

const SHARDS: usize = 64;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::tests::client;

    #[test]
    fn removing_an_old_connection_leaves_its_successor() {
        let registry = Registry::new(3);
        let [old, new, sibling, extra] =
            [("pcp://a/x", 1), ("pcp://a/x", 2), ("pcp://a/y", 3), ("pcp://b/x", 4)]
                .map(|(address, serial)| client(address, serial));
        assert_eq!(
            [&old, &new, &sibling, &extra].map(|client| registry.insert(client)),
            [true, true, true, false]
        );

        registry.remove(&old);
        registry.remove(&old);
        let serials = |address: &str| -> Vec<_> {
            registry
                .at(&address.parse().unwrap())
                .iter()
                .map(|client| client.presence.connection.serial)
                .collect()
        };
        assert_eq!(
            (serials("pcp://a/x"), serials("pcp://a"), registry.len()),
            (vec![2], vec![2, 3], 2)
        );
    }
}
