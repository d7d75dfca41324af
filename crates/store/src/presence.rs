//! The directory: which node owns each address.

use std::time::SystemTime;

use async_trait::async_trait;
use trunkline_model::{Address, Fence, NodeId, Presence, Reception, Route};

use crate::StoreError;

/// The directory knows nothing of leases: a route is good only while its node is alive.
///
/// An address keeps a route for each connection until that connection is removed, and the one with
/// the highest fence is the owner. So a login that is written and then abandoned leaves the working
/// connection's route as it was.
#[async_trait]
pub trait Directory {
    /// Gives one result for each claim, in order.
    async fn register(&self, claims: &[Claim]) -> Vec<Result<Registration, StoreError>>;

    /// Removes these connections, and never one that has since taken an address over.
    async fn unregister(&self, clients: &[Presence]) -> Result<(), StoreError>;

    /// From now on, refuses the identity's present connections, and any login whose credentials are
    /// not known to have been issued later.
    async fn revoke(&self, address: &Address) -> Result<(), StoreError>;

    async fn is_revoked(&self, address: &Address) -> Result<bool, StoreError>;

    /// The routes to every instance of the address's identity.
    async fn routes(&self, address: &Address) -> Result<Vec<Route>, StoreError>;

    /// Up to `limit` of a node's registrations whose addresses begin with `prefix`, in order of
    /// address, from just past `after`. A connection is listed until its node unregisters it, even
    /// if it has lost its address.
    async fn clients_of(
        &self,
        node: &NodeId,
        prefix: &str,
        after: Option<&Address>,
        limit: usize,
    ) -> Result<Vec<Presence>, StoreError>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub client: Presence,
    /// `None` for a login, which wins unless it yields. A connection that is published again brings the
    /// fence that it was given, and loses to a higher one.
    pub fence: Option<Fence>,
    /// When a login's credentials were issued, if they say.
    pub issued_at: Option<SystemTime>,
    /// A login that loses to any other connection at the address.
    pub yields: bool,
    /// A login is refused if its identity has this many other addresses.
    pub most_connections: u32,
    pub reception: Reception,
}

impl Claim {
    pub fn new(client: Presence, fence: Option<Fence>) -> Self {
        Self {
            client,
            fence,
            issued_at: None,
            yields: false,
            most_connections: u32::MAX,
            reception: Reception::default(),
        }
    }

    /// A revocation at or after this time, in microseconds, refuses the claim. A fence is the time of
    /// a login that was allowed.
    pub(crate) fn good_since(&self) -> u64 {
        let issued = self.issued_at.and_then(|at| at.duration_since(SystemTime::UNIX_EPOCH).ok());
        self.fence.map_or_else(|| issued.unwrap_or_default().as_micros() as u64, |fence| fence.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Registration {
    /// The fence is the greater of the store's time in microseconds and the last fence plus one,
    /// so it keeps rising even if the store is emptied.
    Won {
        fence: Fence,
        /// The nodes that have older connections at the address.
        displaced: Vec<NodeId>,
        /// The identity has mail or device changes. Whatever comes later finds the new route.
        has_news: bool,
    },
    Revoked,
    Crowded,
    Lost {
        to: Fence,
    },
}
