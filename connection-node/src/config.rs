//! A node's settings.

use std::time::Duration;

use trunkline_model::{Limits, Live, NodeId};
use trunkline_protocols::channel::DeviceKeys;
use trunkline_runtime::Secret;
use trunkline_runtime::tls::{Acceptor, Connector};

use crate::Authenticator;

pub struct NodeConfig {
    pub id: NodeId,
    /// `HOST:PORT` of routers' link listeners. The node links to every address that each resolves to.
    pub routers: Vec<String>,
    pub link_tls: Option<Connector>,
    pub cluster_secret: Secret,
    pub device_keys: DeviceKeys,
    pub max_connections: usize,
    /// Clients' sockets, logged in or not. It leaves the node descriptors for its own connections.
    pub max_sockets: usize,
    pub redirect_to: Option<String>,
    pub max_ping_interval: Duration,
    pub pcp_idle_time: Duration,
    pub lime: LimeSettings,
    pub mats_idle_time: Duration,
    pub mats_request_time: Duration,
    pub tokens: Authenticator,
    /// Whether the hook is shown an upgrade's cookies.
    pub cookies_authenticate: bool,
    /// The only origins whose pages may connect. If there are none, any may.
    pub origins: Vec<String>,
    /// That of the client listeners, whose reloads may revoke clients' certificates.
    pub client_tls: Option<Acceptor>,
    /// How long the node keeps its clients when it can reach neither the store nor any router.
    pub isolation_time: Duration,
    /// How long a stopping node stays open but unready, so that its load balancer notices.
    pub drain_delay: Duration,
    /// The time over which a stopping node spreads the closing of its clients.
    pub drain_time: Duration,
    pub limits: Live<Limits>,
}

pub struct LimeSettings {
    pub domain: String,
    pub allow_guests: bool,
    /// A plain connection was encrypted as far as a proxy that the operator trusts.
    pub tls_ends_upstream: bool,
    /// A TCP client must upgrade to TLS.
    pub needs_tls: bool,
    pub idle_time: Duration,
}
