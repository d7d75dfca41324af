//! Which nodes are alive: one lease for each node, not one refresh for each connection.

use std::time::Duration;

use async_trait::async_trait;
use trunkline_model::NodeId;

use crate::StoreError;

#[async_trait]
pub trait Leases {
    /// Starts or extends a node's lease, and returns its term.
    ///
    /// `published` is the term in which the node last published all its clients. If the returned
    /// term differs, the store may lack some of them, and the node must publish them again.
    async fn renew(
        &self,
        node: &NodeId,
        duration: Duration,
        published: Option<Term>,
    ) -> Result<Term, StoreError>;

    /// Forgets a node. If it is alive after all, its next renewal begins a new term.
    async fn release(&self, node: &NodeId) -> Result<(), StoreError>;

    async fn survey(&self) -> Result<Survey, StoreError>;

    /// The current epoch; or, if a new one is about to begin, a value that no survey gives.
    async fn epoch(&self) -> Result<Epoch, StoreError>;
}

/// A stretch of time in which the store has lost nothing. A new one begins when the store is
/// emptied, restarted or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub u64);

/// A stretch of time in which a lease has not lapsed and the epoch has not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term(pub(crate) u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Survey {
    pub epoch: Epoch,
    pub epoch_age: Duration,
    /// Lapsed leases stay until they are released.
    pub leases: Vec<Lease>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    pub node: NodeId,
    pub state: LeaseState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseState {
    /// The node is alive, and all its clients are in the directory.
    Published,
    /// The node is alive, and the directory may lack some of its clients.
    Publishing,
    Lapsed {
        ago: Duration,
    },
}
