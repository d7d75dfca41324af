//! A router's metrics. None has a label that a client can choose.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use tokio::time::sleep;
use trunkline_model::Outcome;
use trunkline_runtime::metrics::{
    LATENCY_BUCKETS, Labelled, Registry, histogram, labelled, register,
};
use trunkline_store::StoreError;

use crate::Router;

type ByService<M> = Family<[(&'static str, String); 1], M>;

pub(crate) struct Metrics {
    outcomes: [Counter; Outcome::ALL.len()],
    send_time: Histogram,
    /// The same, for the console: the library's cannot be read. The last is for all that took longer.
    send_buckets: [Counter; LATENCY_BUCKETS.len() + 1],
    pub(crate) lookups: Counter,
    pub(crate) mailbox_depth: Histogram,
    pub(crate) spooled: Counter,
    pub(crate) settled: Labelled<Counter>,
    pub(crate) consumers: Gauge,
    pub(crate) links: Gauge,
    pub(crate) store_up: Gauge,
    pub(crate) store_time: Histogram,
    in_flight_bytes: Gauge,
    link_queue_bytes: Gauge,
    spool_events: ByService<Gauge>,
    spool_fullness: ByService<Gauge<f64, std::sync::atomic::AtomicU64>>,
    dead_letters: ByService<Gauge>,
}

impl Metrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let registry = registry.sub_registry_with_prefix("trunkline_router");
        let outcomes: Labelled<Counter> = register(registry, "outcomes", "What senders were told");
        let depths = [1.0, 2.0, 5.0, 10.0, 25.0, 100.0, 250.0, 1000.0, 2500.0, 10_000.0];
        Self {
            outcomes: Outcome::ALL
                .map(|outcome| outcomes.get_or_create_owned(&[("outcome", outcome.name())])),
            send_time: histogram(
                registry,
                "send_seconds",
                "From taking a request of sends to its answer",
                LATENCY_BUCKETS,
            ),
            send_buckets: Default::default(),
            lookups: register(registry, "route_lookups", "Routes that the cache could not supply"),
            mailbox_depth: histogram(
                registry,
                "mailbox_depth_messages",
                "What waits for an identity after each write to its mail",
                &depths,
            ),
            spooled: register(registry, "spooled_events", "Events written to spools"),
            settled: labelled(
                registry,
                "settled_events",
                "Events that consumers have settled",
                "verdict",
                ["accept", "refuse", "retry"],
            ),
            consumers: register(registry, "consumers", "Open Consume calls"),
            links: register(registry, "links", "Nodes that are linked to this router"),
            store_up: register(
                registry,
                "store_up",
                "Whether the last reading of the leases worked",
            ),
            store_time: histogram(
                registry,
                "store_seconds",
                "How long the store takes to give the leases",
                LATENCY_BUCKETS,
            ),
            in_flight_bytes: register(
                registry,
                "in_flight_bytes",
                "Sends and calls that are not yet answered",
            ),
            link_queue_bytes: register(
                registry,
                "link_queue_bytes",
                "What waits for nodes, or for their answers",
            ),
            spool_events: register(
                registry,
                "spool_events",
                "Unsettled events; every router reports the same",
            ),
            spool_fullness: register(
                registry,
                "spool_fullness",
                "How near a spool is to either limit, from 0 to 1",
            ),
            dead_letters: register(registry, "dead_letters", "Events that used up their attempts"),
        }
    }

    pub(crate) fn observe_send(&self, time: Duration) {
        let seconds = time.as_secs_f64();
        self.send_time.observe(seconds);
        self.send_buckets[LATENCY_BUCKETS.partition_point(|&bound| bound < seconds)].inc();
    }

    /// Each bucket's upper bound and its count.
    pub(crate) fn send_times(&self) -> Vec<(Option<f64>, u64)> {
        let bounds = LATENCY_BUCKETS.iter().copied().map(Some).chain([None]);
        bounds.zip(self.send_buckets.iter().map(Counter::get)).collect()
    }

    pub(crate) fn outcome(&self, outcome: Outcome) -> &Counter {
        &self.outcomes[outcome as usize]
    }
}

pub(crate) async fn keep_measuring(router: Arc<Router>) {
    loop {
        let queued: usize = router.roster.read().peers().iter().map(|peer| peer.bytes()).sum();
        router.metrics.link_queue_bytes.set(queued as i64);
        router.metrics.in_flight_bytes.set(router.in_flight_bytes() as i64);
        // If the store is away, the last figures stand and `store_up` says so.
        let _ = measure_spools(&router).await;
        sleep(MEASURING_PAUSE).await;
    }
}

async fn measure_spools(router: &Router) -> Result<(), StoreError> {
    let (metrics, limits) = (&router.metrics, &router.config.limits.get());
    for service in router.store.services().await? {
        let (depth, label) = (router.store.depth(&service).await?, [("service", service.folded())]);
        metrics.spool_events.get_or_create(&label).set(depth.events as i64);
        metrics.spool_fullness.get_or_create(&label).set(depth.fullness(limits));
        metrics.dead_letters.get_or_create(&label).set(depth.dead_letters as i64);
    }
    Ok(())
}

const MEASURING_PAUSE: Duration = Duration::from_secs(5);
