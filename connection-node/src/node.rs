//! What all of a node's tasks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio_util::task::TaskTracker;
use trunkline_model::Limits;
use trunkline_proto::v1;
use trunkline_runtime::admin::Readiness;
use trunkline_runtime::metrics;
use trunkline_store::Store;

use crate::NodeConfig;
use crate::door::Door;
use crate::links::Links;
use crate::metrics::Metrics;
use crate::presence::{Lease, Registrar};
use crate::registry::Registry;
use crate::topics::Topics;
use crate::uplink::Uplink;

pub struct Node {
    pub(crate) config: NodeConfig,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) door: Door,
    pub(crate) registry: Registry,
    pub(crate) registrar: Registrar,
    pub(crate) lease: Lease,
    pub(crate) links: Links,
    pub(crate) uplink: Uplink,
    pub(crate) topics: Topics,
    pub(crate) metrics: Metrics,
    /// One task for each client socket.
    pub(crate) sockets: TaskTracker,
    /// Writes that outlive their connection, and that a stopping node waits for.
    pub(crate) chores: TaskTracker,
    pub(crate) draining: AtomicBool,
}

impl Node {
    pub fn new(
        config: NodeConfig,
        store: Arc<dyn Store>,
        metrics: &mut metrics::Registry,
    ) -> Arc<Self> {
        Arc::new(Self {
            door: Door::default(),
            registry: Registry::new(config.max_connections),
            registrar: Registrar::new(),
            lease: Lease::default(),
            links: Links::default(),
            uplink: Uplink::default(),
            topics: Topics::default(),
            metrics: Metrics::new(metrics),
            sockets: TaskTracker::new(),
            chores: TaskTracker::new(),
            draining: AtomicBool::new(false),
            config,
            store,
        })
    }

    pub(crate) fn load(&self) -> v1::Node {
        let [connections, max_connections, held_bytes] =
            [self.registry.len(), self.registry.capacity(), self.uplink.bytes()]
                .map(|figure| figure as u64);
        v1::Node { connections, max_connections, held_bytes, ..v1::Node::default() }
    }

    /// The lease stays as it is, since the whole cluster must agree on it.
    pub fn reconfigure(&self, limits: Limits, max_connections: usize) {
        self.config.limits.set(Limits { lease: self.config.limits.get().lease, ..limits });
        self.registry.set_capacity(max_connections);

        self.registry.for_each(|client| client.notify(|notices| notices.reconfigured = true));
    }
}

impl Readiness for Node {
    fn readiness(&self) -> Result<(), &'static str> {
        if self.draining.load(Ordering::Relaxed) {
            return Err("the node is shutting down");
        }
        self.links.both_roles()?;
        if !self.lease.is_held() {
            return Err("the node cannot reach the store");
        }
        // A router learns of a node by its link, or else by its next look at the leases.
        if !self.lease.is_older_than(self.config.limits.get().lease / 6)
            && !self.links.reach_all(&self.config.routers)
        {
            return Err("some router has yet to hear of the node");
        }
        Ok(())
    }
}
