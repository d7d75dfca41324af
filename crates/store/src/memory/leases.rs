use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use trunkline_model::NodeId;

use super::{MemoryStore, after};
use crate::{Epoch, Lease, LeaseState, Leases, StoreError, Survey, Term};

#[derive(Default)]
pub(super) struct Table {
    rows: HashMap<NodeId, Row>,
    last_term: u64,
}

struct Row {
    expiry: Instant,
    term: Term,
    published: Option<Term>,
}

#[async_trait]
impl Leases for MemoryStore {
    async fn renew(
        &self,
        node: &NodeId,
        duration: Duration,
        published: Option<Term>,
    ) -> Result<Term, StoreError> {
        let (mut table, now) = (self.leases.lock(), Instant::now());
        let unbroken = table.rows.get(node).filter(|row| row.expiry > now).map(|row| row.term);
        let term = unbroken.unwrap_or_else(|| Term(after(table.last_term)));
        table.last_term = table.last_term.max(term.0);
        table.rows.insert(node.clone(), Row { expiry: now + duration, term, published });
        Ok(term)
    }

    async fn release(&self, node: &NodeId) -> Result<(), StoreError> {
        self.leases.lock().rows.remove(node);
        Ok(())
    }

    async fn survey(&self) -> Result<Survey, StoreError> {
        let now = Instant::now();
        let lease = |(node, row): (&NodeId, &Row)| {
            let state = match now.checked_duration_since(row.expiry) {
                Some(ago) => LeaseState::Lapsed { ago },
                None if row.published == Some(row.term) => LeaseState::Published,
                None => LeaseState::Publishing,
            };
            Lease { node: node.clone(), state }
        };
        let leases = self.leases.lock().rows.iter().map(lease).collect();
        Ok(Survey { epoch: EPOCH, epoch_age: Duration::MAX, leases })
    }

    async fn epoch(&self) -> Result<Epoch, StoreError> {
        Ok(EPOCH)
    }
}

/// Memory is never lost while anything that uses it lives on.
const EPOCH: Epoch = Epoch(1);
