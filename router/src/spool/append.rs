//! The inbound relay: writes nodes' batches to their spools.
//!
//! Each service has one write under way at a time, and the next takes all that has gathered
//! meanwhile. So writes grow with the load, and a slow spool holds up no other.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use trunkline_model::{ConnectionId, Event, ServiceName};
use trunkline_proto::link::v1::{Remainder, Spool, Spooled, down};
use trunkline_store::{Batch, StoreError};

use crate::Router;
use crate::cluster::Peer;

#[derive(Default)]
pub(crate) struct Appender {
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A service is here for as long as its writer runs.
    queues: HashMap<ServiceName, VecDeque<Queued>>,
    bytes: usize,
}

struct Queued {
    peer: Arc<Peer>,
    batch: Batch,
    bytes: usize,
}

impl Router {
    pub(crate) fn spool(self: &Arc<Self>, peer: &Arc<Peer>, spool: Spool) {
        let (sequence, bytes) = (spool.sequence, spool.encoded_len());
        let events: Result<Vec<Event>, _> = spool.events.into_iter().map(Event::try_from).collect();
        // What this router cannot read, one of a later release may.
        let (Ok(service), Ok(events)) = (spool.service.parse::<ServiceName>(), events) else {
            return answer(peer, sequence, 0, Remainder::Unavailable);
        };
        let mut state = self.appender.state.lock();
        if !self.config.role.is_inbound() || state.bytes + bytes > QUEUED_BYTES {
            return answer(peer, sequence, 0, Remainder::Unavailable);
        }
        state.bytes += bytes;
        let source = ConnectionId { node: peer.id.clone(), serial: spool.serial }.to_string();
        let queued =
            Queued { peer: peer.clone(), batch: Batch { source, sequence, events }, bytes };
        match state.queues.entry(service) {
            Entry::Occupied(queue) => queue.into_mut().push_back(queued),
            Entry::Vacant(place) => {
                self.tasks.spawn(self.clone().write_spool(place.key().clone()));
                place.insert([queued].into());
            }
        }
    }

    async fn write_spool(self: Arc<Self>, service: ServiceName) {
        while let Some((peers, batches)) = self.appender.next_write(&service) {
            let (taken, remainder) = match self.append(&service, &batches).await {
                Ok(Some(taken)) => (taken, Remainder::Full),
                Ok(None) => (Vec::new(), Remainder::UnknownService),
                Err(StoreError::Unavailable(_)) => (Vec::new(), Remainder::Unavailable),
                Err(_) => (Vec::new(), Remainder::InDoubt),
            };
            self.metrics.spooled.inc_by(taken.iter().sum::<usize>() as u64);
            for (index, (peer, batch)) in peers.iter().zip(&batches).enumerate() {
                answer(peer, batch.sequence, taken.get(index).copied().unwrap_or(0), remainder);
            }
        }
    }

    async fn append(
        &self,
        service: &ServiceName,
        batches: &[Batch],
    ) -> Result<Option<Vec<usize>>, StoreError> {
        let taken = self.store.append(service, batches, &self.config.limits).await?;
        // A service that this router names exists even in a store that has just been emptied.
        if taken.is_none() && self.config.services.contains(service) {
            self.store.declare(service).await?;
            return self.store.append(service, batches, &self.config.limits).await;
        }
        Ok(taken)
    }
}

impl Appender {
    /// `None` ends the service's writer.
    fn next_write(&self, service: &ServiceName) -> Option<(Vec<Arc<Peer>>, Vec<Batch>)> {
        let state = &mut *self.state.lock();
        let queue = state.queues.get_mut(service)?;
        let (mut peers, mut batches, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < WRITE_BYTES
            && let Some(queued) = queue.pop_front()
        {
            bytes += queued.bytes;
            peers.push(queued.peer);
            batches.push(queued.batch);
        }
        state.bytes -= bytes;
        if batches.is_empty() {
            state.queues.remove(service);
            return None;
        }
        Some((peers, batches))
    }
}

fn answer(peer: &Peer, sequence: u64, taken: usize, remainder: Remainder) {
    peer.notify(down::Kind::Spooled(Spooled {
        sequence,
        taken: taken as u32,
        remainder: remainder.into(),
    }));
}

const QUEUED_BYTES: usize = 256 * 1024 * 1024;
/// Redis serves no one else while it runs a script, so each write stays short.
const WRITE_BYTES: usize = 256 * 1024;
