//! A node's metrics. None has a label that a client can choose.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use tokio::time::sleep;
use trunkline_protocols::{CloseCause, LoginRefusal};
use trunkline_runtime::metrics::{
    LATENCY_BUCKETS, Labelled, Registry, histogram, labelled, register,
};

use crate::Node;
use crate::adapters::PROTOCOLS;
use crate::door::Barrier;

pub(crate) struct Metrics {
    pub(crate) connections: Labelled<Gauge>,
    pub(crate) open_clients: Gauge,
    pub(crate) logins: Labelled<Counter>,
    pub(crate) login_time: Histogram,
    pub(crate) turned_away: Labelled<Counter>,
    pub(crate) slowed: Counter,
    pub(crate) closes: Labelled<Counter>,
    pub(crate) posts: Labelled<Counter>,
    pub(crate) spool_time: Histogram,
    pub(crate) links: Gauge,
    pub(crate) store_up: Gauge,
    max_connections: Gauge,
    pending: Gauge,
    outbox_bytes: Gauge,
    held_bytes: Gauge,
}

impl Metrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let registry = registry.sub_registry_with_prefix("trunkline_node");
        let logins = LoginRefusal::ALL.map(LoginRefusal::name).into_iter().chain(["accepted"]);
        let closes =
            CloseCause::ALL.map(CloseCause::name).into_iter().chain(["client_closed", "lost"]);
        let posts = ["spooled", "unknown_service", "spool_full", "unavailable"];
        Self {
            connections: labelled(
                registry,
                "connections",
                "Clients that are logged in",
                "protocol",
                PROTOCOLS,
            ),
            open_clients: register(
                registry,
                "client_sockets",
                "Sockets of clients that are logged in, or were and are closing",
            ),
            logins: labelled(registry, "logins", "Logins with good credentials", "result", logins),
            login_time: histogram(
                registry,
                "login_seconds",
                "From good credentials to their answer",
                LATENCY_BUCKETS,
            ),
            turned_away: labelled(
                registry,
                "turned_away",
                "Sockets and upgrades that a limit refused",
                "limit",
                Barrier::ALL.map(Barrier::name),
            ),
            slowed: register(registry, "slowed_reads", "Pauses in reading for max-message-rate"),
            pending: register(registry, "pending_sockets", "Sockets that have yet to log in"),
            closes: labelled(registry, "closes", "Connections that have ended", "reason", closes),
            posts: labelled(registry, "client_messages", "Messages from clients", "result", posts),
            spool_time: histogram(
                registry,
                "spool_seconds",
                "From reading a client's message to hearing that it is spooled",
                LATENCY_BUCKETS,
            ),
            links: register(registry, "links", "Routers that this node is linked to"),
            store_up: register(
                registry,
                "store_up",
                "Whether the last renewal of the lease worked",
            ),
            max_connections: register(
                registry,
                "max_connections",
                "The most clients that may be logged in",
            ),
            outbox_bytes: register(registry, "outbox_bytes", "What waits for clients' sockets"),
            held_bytes: register(
                registry,
                "held_bytes",
                "What clients have sent that waits for a spool",
            ),
        }
    }
}

/// Queues are measured now and then, because a running total would be contended on every message.
pub(crate) async fn keep_measuring(node: Arc<Node>) {
    let set = |gauge: &Gauge, value: usize| gauge.set(value.try_into().unwrap_or(i64::MAX));
    loop {
        set(&node.metrics.max_connections, node.registry.capacity());
        set(&node.metrics.pending, node.door.pending());
        let mut outbox_bytes = 0;
        node.registry.for_each(|client| outbox_bytes += client.outbox_bytes());
        set(&node.metrics.outbox_bytes, outbox_bytes);
        set(&node.metrics.held_bytes, node.uplink.bytes());
        sleep(MEASURING_PAUSE).await;
    }
}

const MEASURING_PAUSE: Duration = Duration::from_secs(5);
