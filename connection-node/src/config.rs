//! A node's settings.

use std::time::Duration;

use trunkline_model::{Limits, NodeId};
use trunkline_protocols::channel::DeviceKeys;
use trunkline_runtime::Secret;
use trunkline_runtime::tls::{Acceptor, Connector};

pub struct NodeConfig {
    pub id: NodeId,
    /// `HOST:PORT` of routers' link listeners. The node links to every address that each resolves to.
    pub routers: Vec<String>,
    pub link_tls: Option<Connector>,
    pub cluster_secret: Secret,
    pub device_keys: DeviceKeys,
    pub max_connections: usize,
    pub redirect_to: Option<String>,
    pub max_ping_interval: Duration,
    pub pcp_idle_time: Duration,
    /// That of the TLS listener, whose reloads may revoke clients' certificates.
    pub client_tls: Option<Acceptor>,
    /// How long the node keeps its clients when it can reach neither the store nor any router.
    pub isolation_time: Duration,
    /// How long a stopping node stays open but unready, so that its load balancer notices.
    pub drain_delay: Duration,
    /// The time over which a stopping node spreads the closing of its clients.
    pub drain_time: Duration,
    pub limits: Limits,
}
