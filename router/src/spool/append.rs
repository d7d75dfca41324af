//! The inbound relay: writes nodes' batches to their spools.

use std::sync::Arc;

use prost::Message;
use trunkline_model::{ConnectionId, Content, Event, ServiceName};
use trunkline_proto::link::v1::{Remainder, Spool, Spooled, down};
use trunkline_runtime::span_under;
use trunkline_runtime::trace::{Parent, Span};
use trunkline_store::{Batch, StoreError};

use crate::Router;
use crate::batcher::Batcher;
use crate::cluster::Peer;

pub(crate) type Appender = Batcher<ServiceName, (Arc<Peer>, Batch)>;

impl Router {
    pub(crate) fn spool(self: &Arc<Self>, peer: &Arc<Peer>, spool: Spool) {
        let (sequence, bytes) = (spool.sequence, spool.encoded_len());
        let events: Result<Vec<Event>, _> = spool.events.into_iter().map(Event::try_from).collect();
        let can_take = self.config.role.is_inbound() && !self.appender.is_full();
        // What this router cannot read, one of a later release may.
        let (true, Ok(service), Ok(events)) =
            (can_take, spool.service.parse::<ServiceName>(), events)
        else {
            return answer(peer, sequence, 0, Remainder::Unavailable);
        };
        let source = ConnectionId { node: peer.id.clone(), serial: spool.serial }.to_string();
        if self.appender.push(&service, (peer.clone(), Batch { source, sequence, events }), bytes) {
            self.tasks.spawn(self.clone().write_spool(service));
        }
    }

    async fn write_spool(self: Arc<Self>, service: ServiceName) {
        while let Some(queued) = self.appender.next_write(&service) {
            let (peers, batches): (Vec<_>, Vec<_>) = queued.into_iter().unzip();
            let _spans: Vec<_> =
                batches.iter().flat_map(|batch| &batch.events).filter_map(trace).collect();
            // A service that this router names exists even in a store that has just been emptied.
            let (taken, remainder) = match self
                .append(&service, &batches, self.config.services.contains(&service))
                .await
            {
                Ok(Some(taken)) => (taken, Remainder::Full),
                Ok(None) => (Vec::new(), Remainder::UnknownService),
                Err(StoreError::Unavailable(_)) => (Vec::new(), Remainder::Unavailable),
                Err(_) => (Vec::new(), Remainder::InDoubt),
            };
            for (index, (peer, batch)) in peers.iter().zip(&batches).enumerate() {
                answer(peer, batch.sequence, taken.get(index).copied().unwrap_or(0), remainder);
            }
        }
    }

    pub(super) async fn append(
        &self,
        service: &ServiceName,
        batches: &[Batch],
        may_declare: bool,
    ) -> Result<Option<Vec<usize>>, StoreError> {
        let mut taken = self.store.append(service, batches, &self.config.limits.get()).await?;
        if taken.is_none() && may_declare {
            self.store.declare(service).await?;
            taken = self.store.append(service, batches, &self.config.limits.get()).await?;
        }
        self.metrics.spooled.inc_by(taken.iter().flatten().sum::<usize>() as u64);
        Ok(taken)
    }
}

fn trace(event: &Event) -> Option<Span> {
    let Content::Message(message) = &event.content else { return None };
    Parent::of(&message.headers).map(|parent| span_under!(parent, "spool", event = event.id))
}

fn answer(peer: &Peer, sequence: u64, taken: usize, remainder: Remainder) {
    peer.notify(down::Kind::Spooled(Spooled {
        sequence,
        taken: taken as u32,
        remainder: remainder.into(),
    }));
}
