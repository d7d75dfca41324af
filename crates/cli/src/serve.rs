//! Turning settings into running servers.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio::signal::unix::Signal;
use tokio_util::sync::CancellationToken;
use trunkline_model::{Limits, NodeId};
use trunkline_node::{LimeSettings, Node, NodeConfig, NodeListeners};
use trunkline_protocols::channel::DeviceKeys;
use trunkline_router::{ApiKey, Role, Router, RouterConfig, RouterListeners};
use trunkline_runtime::admin::Admin;
use trunkline_runtime::metrics::Registry;
use trunkline_runtime::process::{StopSignals, host_name, raise_descriptor_limit, reload_signals};
use trunkline_runtime::telemetry::{Telemetry, TelemetryConfig};
use trunkline_runtime::tls::{Acceptor, Certificates};
use trunkline_runtime::{Listener, Secret};
use trunkline_store::{RedisConfig, RedisOptions, RedisStore, Store};
use uuid::Uuid;

use crate::reload::Servers;
use crate::settings::{
    Clients, Common, NodeSettings, RouterSettings, Routing, SecretName, Secrets, api_keys,
    read_file,
};

pub async fn router(settings: RouterSettings) -> Result<()> {
    let mut process = Process::start("trunkline-router", &settings.common)?;
    let [cluster_secret, _] = process.secrets.require([SecretName::Cluster, SecretName::ApiKey])?;
    let keys = api_keys(&process.secrets, &settings.routing.api_keys)?;
    let store = process.redis(&settings.redis, &settings.common)?;
    let (api_tls, link_tls) = settings.tls.acceptors(&mut process.certificates)?;
    let api = bind("--grpc-listen", settings.grpc_listen)?.with_tls(api_tls);
    let links = bind("--link-listen", settings.link_listen)?.with_tls(link_tls);
    let admin = bind("--admin-listen", settings.admin_listen)?;

    let config = router_config(
        settings.role.into(),
        settings.routing,
        &settings.common,
        cluster_secret,
        keys,
    );
    let router = Router::new(config, store, &mut process.metrics);
    tracing::info!(api = %api.address(), links = %links.address(), admin = %admin.address(), "router listening");
    process
        .supervise(admin, Servers { router: Some(router.clone()), ..Servers::default() }, |stop| {
            router.run(RouterListeners { api, links }, stop)
        })
        .await
}

pub async fn node(settings: NodeSettings) -> Result<()> {
    let mut process = Process::start("trunkline-node", &settings.common)?;
    let [cluster_secret, device_secret] =
        process.secrets.require([SecretName::Cluster, SecretName::Device])?;
    let store = process.redis(&settings.redis, &settings.common)?;
    let listeners = process.client_listeners(settings.listen, &settings.clients)?;
    let admin = bind("--admin-listen", settings.admin_listen)?;

    let mut config = process.node_config(
        settings.clients,
        &settings.common,
        settings.router,
        cluster_secret,
        &device_secret,
    )?;
    config.link_tls = settings.link_tls.connector(&mut process.certificates)?;
    tracing::info!(id = %config.id, clients = %listeners.websocket[0].address(), admin = %admin.address(), "node listening");
    let node = Node::new(config, store, &mut process.metrics);
    process
        .supervise(admin, Servers { node: Some(node.clone()), ..Servers::default() }, |stop| {
            node.run(listeners, stop)
        })
        .await
}

/// What every serving subcommand has.
pub struct Process {
    pub secrets: Secrets,
    pub metrics: Registry,
    /// Served on the admin port, beside a router's own.
    pub pages: axum::Router,
    certificates: Certificates,
    client_tls: Option<Acceptor>,
    telemetry: Telemetry,
    signals: StopSignals,
    reloads: Signal,
}

impl Process {
    pub fn start(service_name: &'static str, common: &Common) -> Result<Self> {
        let telemetry = TelemetryConfig {
            log_filter: common.log.clone(),
            log_format: common.log_format.into(),
            otlp_endpoint: common.otlp_endpoint.clone(),
            trace_ratio: common.trace_ratio,
            service_name,
        };
        raise_descriptor_limit();
        let mut metrics = Registry::default();
        Ok(Self {
            secrets: Secrets::load(common.secrets_dir.as_deref())?,
            certificates: Certificates::new(&mut metrics),
            client_tls: None,
            metrics,
            pages: axum::Router::new(),
            telemetry: Telemetry::start(&telemetry)?,
            signals: StopSignals::listen().context("cannot listen for signals")?,
            reloads: reload_signals().context("cannot listen for signals")?,
        })
    }

    /// Runs servers until they have drained. The first signal starts that, and a second cuts it short.
    pub async fn supervise<F: Future<Output = ()>>(
        mut self,
        admin: Listener,
        servers: Servers,
        run: impl FnOnce(CancellationToken) -> F,
    ) -> Result<()> {
        let (stop, routes) = (
            CancellationToken::new(),
            self.pages.merge(servers.router.as_ref().map(Router::http_routes).unwrap_or_default()),
        );
        let signals = async {
            self.signals.next().await;
            stop.cancel();
            self.signals.next().await;
        };
        tokio::select! {
            () = run(stop.clone()) => {}
            () = signals => bail!("stopped before draining had finished"),
            never = Admin { servers: servers.all(), metrics: self.metrics }.serve(admin, routes) => match never {},
            never = servers.keep_reloading(self.reloads) => match never {},
            never = self.certificates.keep_fresh() => match never {},
        }
        self.telemetry.finish().await;
        Ok(())
    }

    pub fn redis(&self, url: &str, common: &Common) -> Result<Arc<dyn Store>> {
        Ok(Arc::new(RedisStore::new(redis_config(url, common, &self.secrets)?)))
    }

    /// The plain listener comes first.
    pub fn client_listeners(
        &mut self,
        plain: SocketAddr,
        clients: &Clients,
    ) -> Result<NodeListeners> {
        let bind = |flag, address| {
            bind(flag, address).map(|listener| listener.behind(clients.proxy_protocol_from.clone()))
        };
        self.client_tls =
            clients.tls.acceptor(&mut self.certificates, clients.lime.lime_listen.is_some())?;
        let mut websocket = vec![bind("--listen", plain)?];
        if let Some(address) = clients.tls.tls_listen {
            websocket.push(bind("--tls-listen", address)?.with_tls(self.client_tls.clone()));
        }
        Ok(NodeListeners {
            websocket,
            lime: clients
                .lime
                .lime_listen
                .map(|address| bind("--lime-listen", address))
                .transpose()?,
        })
    }

    pub fn node_config(
        &self,
        clients: Clients,
        common: &Common,
        routers: Vec<String>,
        cluster_secret: Secret,
        device_secret: &Secret,
    ) -> Result<NodeConfig> {
        let id = match &clients.node_name {
            Some(name) => NodeId::new(name, Uuid::new_v4()).context("invalid --node-name")?,
            None => NodeId::new(&host_name(), Uuid::new_v4())
                .or_else(|_| NodeId::new("node", Uuid::new_v4()))?,
        };
        let optional = |name| self.secrets.get(name).map(|secret| secret.expose().as_bytes());
        Ok(NodeConfig {
            id,
            routers,
            link_tls: None,
            cluster_secret,
            device_keys: DeviceKeys::new(
                device_secret.expose().as_bytes(),
                optional(SecretName::NextDevice),
                optional(SecretName::PreviousDevice),
            ),
            max_connections: max_connections(&clients),
            max_sockets: descriptors_less(40, 24),
            redirect_to: clients.redirect_to,
            max_ping_interval: clients.max_ping_interval,
            pcp_idle_time: clients.pcp_idle_time,
            lime: LimeSettings {
                domain: clients.lime.lime_domain,
                allow_guests: clients.lime.allow_guests,
                tls_ends_upstream: clients.lime.tls_ends_upstream,
                needs_tls: clients.tls.require_client_cert,
                idle_time: clients.lime.lime_idle_time,
            },
            mats_idle_time: clients.mats.mats_idle_time,
            mats_request_time: clients.mats.mats_request_time,
            tokens: clients.tokens.authenticator(self.secrets.get(SecretName::Jwt).cloned())?,
            cookies_authenticate: clients.tokens.auth_cookies,
            origins: clients.tokens.allow_origin,
            client_tls: self.client_tls.clone(),
            isolation_time: clients.isolation_time,
            drain_delay: common.drain_delay,
            drain_time: clients.drain_time,
            limits: Limits::from(&common.limits).into(),
        })
    }
}

pub fn redis_config(url: &str, common: &Common, secrets: &Secrets) -> Result<RedisConfig> {
    let secret = |name| secrets.get(name).map(|secret| secret.expose().to_owned());
    let (certificate, key) = (
        read_file("--redis-cert", &common.redis_cert)?,
        read_file("--redis-key", &common.redis_key)?,
    );
    if certificate.is_some() != key.is_some() {
        bail!("--redis-cert and --redis-key go together");
    }
    let options = RedisOptions {
        password: secret(SecretName::RedisPassword),
        sentinel_password: secret(SecretName::SentinelPassword),
        authority: read_file("--redis-ca", &common.redis_ca)?,
        identity: certificate.zip(key),
    };
    RedisConfig::new(url, options).context("invalid --redis (TRUNKLINE_REDIS)")
}

pub fn router_config(
    role: Role,
    routing: Routing,
    common: &Common,
    cluster_secret: Secret,
    api_keys: Vec<Arc<ApiKey>>,
) -> RouterConfig {
    RouterConfig {
        role,
        cluster_secret,
        api_keys: api_keys.into(),
        services: routing.service,
        rules: routing.allow.into(),
        route_cache: routing.route_cache,
        max_connection_age: routing.max_connection_age,
        drain_delay: common.drain_delay,
        limits: Limits::from(&common.limits).into(),
    }
}

/// By default it leaves descriptors with which to tell further clients to retry.
pub fn max_connections(clients: &Clients) -> usize {
    clients.max_connections.unwrap_or_else(|| descriptors_less(20, 32))
}

/// The descriptor limit, less one in `share` of them, and at least `spare`.
fn descriptors_less(share: usize, spare: usize) -> usize {
    let limit = raise_descriptor_limit().and_then(|limit| usize::try_from(limit).ok());
    limit.map_or(usize::MAX, |limit| limit.saturating_sub((limit / share).max(spare)))
}

pub fn bind(flag: &str, address: SocketAddr) -> Result<Listener> {
    Listener::bind(address).with_context(|| flag.to_owned())
}

/// Where this machine can reach something that listens on `address`.
pub fn dialable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    address
}
