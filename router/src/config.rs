//! A router's settings.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use trunkline_model::{AccessRule, Limits, Live, ServiceName};
use trunkline_runtime::Secret;

use crate::ApiKey;

pub struct RouterConfig {
    pub role: Role,
    pub cluster_secret: Secret,
    /// Having none leaves the API open, which only `dev` on loopback may do.
    pub api_keys: Live<Vec<Arc<ApiKey>>>,
    /// Services that exist before any backend has consumed them.
    pub services: Vec<ServiceName>,
    pub rules: Live<Vec<AccessRule>>,
    /// The most identities whose routes are cached.
    pub route_cache: NonZeroUsize,
    /// After this long, a backend's connection is asked to make way for a new one, which may go to a
    /// new router. Its calls in progress carry on.
    pub max_connection_age: Duration,
    /// How long a stopping router stays open but unready, so that its load balancer notices.
    pub drain_delay: Duration,
    pub limits: Live<Limits>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Both,
    /// Carries backends' messages to clients.
    Outbound,
    /// Spools clients' messages for backends.
    Inbound,
}

impl Role {
    pub(crate) fn is_outbound(self) -> bool {
        self != Self::Inbound
    }

    pub(crate) fn is_inbound(self) -> bool {
        self != Self::Outbound
    }
}
