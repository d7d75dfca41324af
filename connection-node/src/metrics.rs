//! A node's metrics. None has a label that a client can choose.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use trunkline_runtime::metrics::{Labelled, Registry, register};

pub(crate) struct Metrics {
    pub(crate) connections: Labelled<Gauge>,
    pub(crate) open_clients: Gauge,
    pub(crate) logins: Labelled<Counter>,
    pub(crate) closes: Labelled<Counter>,
    pub(crate) posts: Labelled<Counter>,
    pub(crate) links: Gauge,
    pub(crate) store_up: Gauge,
}

impl Metrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let registry = registry.sub_registry_with_prefix("trunkline_node");
        Self {
            connections: register(
                registry,
                "connections",
                "Clients that are logged in, by protocol",
            ),
            open_clients: register(
                registry,
                "client_sockets",
                "Sockets of clients that are logged in, or were and are closing",
            ),
            logins: register(registry, "logins", "Logins with good credentials, by result"),
            closes: register(registry, "closes", "Connections that have ended, by reason"),
            posts: register(
                registry,
                "client_messages",
                "Messages from clients, by whether they were spooled",
            ),
            links: register(registry, "links", "Routers that this node is linked to"),
            store_up: register(
                registry,
                "store_up",
                "Whether the last renewal of the lease worked",
            ),
        }
    }
}
