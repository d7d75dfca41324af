//! A router's metrics. None has a label that a client can choose.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use trunkline_model::Outcome;
use trunkline_runtime::metrics::{Labelled, Registry, register};

pub(crate) struct Metrics {
    outcomes: [Counter; Outcome::ALL.len()],
    pub(crate) lookups: Counter,
    pub(crate) spooled: Counter,
    pub(crate) settled: Labelled<Counter>,
    pub(crate) consumers: Gauge,
    pub(crate) links: Gauge,
    pub(crate) store_up: Gauge,
}

impl Metrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let registry = registry.sub_registry_with_prefix("trunkline_router");
        let outcomes: Labelled<Counter> =
            register(registry, "outcomes", "What senders were told, by outcome");
        Self {
            outcomes: Outcome::ALL
                .map(|outcome| outcomes.get_or_create_owned(&[("outcome", outcome.name())])),
            lookups: register(registry, "route_lookups", "Routes that the cache could not supply"),
            spooled: register(registry, "spooled_events", "Events written to spools"),
            settled: register(
                registry,
                "settled_events",
                "Events that consumers have settled, by verdict",
            ),
            consumers: register(registry, "consumers", "Open Consume calls"),
            links: register(registry, "links", "Nodes that are linked to this router"),
            store_up: register(
                registry,
                "store_up",
                "Whether the last reading of the leases worked",
            ),
        }
    }

    pub(crate) fn outcome(&self, outcome: Outcome) -> &Counter {
        &self.outcomes[outcome as usize]
    }
}
