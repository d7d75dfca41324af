//! What all of a router's tasks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::RwLock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use trunkline_model::{AccessRule, Limits};
use trunkline_runtime::admin::Readiness;
use trunkline_runtime::metrics::Registry;
use trunkline_store::Store;
use uuid::Uuid;

use crate::{ApiKey, RouterConfig};

use crate::cluster::{Roster, Surveyor};
use crate::dispatch::{Depositor, Dispatcher};
use crate::metrics::Metrics;
use crate::spool::{Appender, Backlogged};
use crate::watch::Watchers;

pub struct Router {
    /// Unique to this run of this router.
    pub(crate) id: String,
    pub(crate) config: RouterConfig,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) roster: RwLock<Roster>,
    pub(crate) surveyor: Surveyor,
    pub(crate) dispatcher: Dispatcher,
    /// Bytes of sends that may yet be taken on.
    in_flight: Arc<Semaphore>,
    pub(crate) depositor: Depositor,
    pub(crate) appender: Appender,
    pub(crate) backlogged: Backlogged,
    pub(crate) watchers: Watchers,
    /// Each of clients' inventories reads the whole directory, so only a few run at once.
    pub(crate) inventory_turns: Semaphore,
    pub(crate) metrics: Metrics,
    /// Work that a stopping router waits for.
    pub(crate) tasks: TaskTracker,
    /// Marked whenever the keys, the rules and the limits have been replaced.
    pub(crate) reloads: watch::Sender<()>,
    pub(crate) draining: AtomicBool,
    /// Ends the API's streams.
    pub(crate) closing_api: CancellationToken,
    pub(crate) closing_links: CancellationToken,
}

impl Router {
    pub fn new(config: RouterConfig, store: Arc<dyn Store>, metrics: &mut Registry) -> Arc<Self> {
        Arc::new(Self {
            id: Uuid::new_v4().simple().to_string(),
            roster: RwLock::new(Roster::new(config.limits.get().lease, Instant::now())),
            surveyor: Surveyor::default(),
            dispatcher: Dispatcher::new(config.route_cache),
            in_flight: Arc::new(Semaphore::new(IN_FLIGHT_BYTES)),
            depositor: Depositor::default(),
            appender: Appender::default(),
            backlogged: Backlogged::default(),
            watchers: Watchers::default(),
            inventory_turns: Semaphore::new(8),
            metrics: Metrics::new(metrics),
            tasks: TaskTracker::new(),
            reloads: watch::Sender::new(()),
            draining: AtomicBool::new(false),
            closing_api: CancellationToken::new(),
            closing_links: CancellationToken::new(),
            config,
            store,
        })
    }

    /// The lease stays as it is, since the whole cluster must agree on it.
    pub fn reconfigure(&self, limits: Limits, rules: Vec<AccessRule>, api_keys: Vec<Arc<ApiKey>>) {
        self.config.limits.set(Limits { lease: self.config.limits.get().lease, ..limits });
        self.config.rules.set(rules);
        self.config.api_keys.set(api_keys);
        self.reloads.send_replace(());
    }

    pub(crate) fn in_flight_bytes(&self) -> usize {
        IN_FLIGHT_BYTES - self.in_flight.available_permits()
    }

    /// Takes on a request of this size, if there is room.
    pub(crate) fn admit(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.in_flight.clone().try_acquire_many_owned(bytes.min(IN_FLIGHT_BYTES) as u32).ok()
    }
}

impl Readiness for Router {
    /// A router that has been of use once stays ready: live sends need no store.
    fn readiness(&self) -> Result<(), &'static str> {
        if self.draining.load(Ordering::Relaxed) {
            return Err("the router is shutting down");
        }
        self.roster
            .read()
            .knows_cluster()
            .then_some(())
            .ok_or("the router has yet to reach the store")
    }
}

/// The most that all the sends in flight on one router may take.
const IN_FLIGHT_BYTES: usize = 1024 * 1024 * 1024;
