//! Turning settings into running servers.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tokio_util::sync::CancellationToken;
use trunkline_model::NodeId;
use trunkline_node::{ClientListener, Node, NodeConfig};
use trunkline_protocols::channel::DeviceKeys;
use trunkline_router::{Role, Router, RouterConfig, RouterListeners};
use trunkline_runtime::admin::Admin;
use trunkline_runtime::metrics::Registry;
use trunkline_runtime::process::{StopSignals, host_name, raise_descriptor_limit};
use trunkline_runtime::tls::TlsFiles;
use trunkline_runtime::{Listener, Secret, logging};
use trunkline_store::{RedisConfig, RedisOptions, RedisStore, Store};
use uuid::Uuid;

use crate::settings::{
    Clients, Common, NodeSettings, RouterSettings, Routing, SecretName, Secrets,
};

pub async fn router(settings: RouterSettings, secrets: &Secrets) -> Result<()> {
    let [cluster_secret, api_key] = secrets.require([SecretName::Cluster, SecretName::ApiKey])?;
    let process = Process::start(&settings.common)?;
    let store = redis(&settings.redis, &settings.common, secrets)?;
    let listeners = RouterListeners {
        api: bind("--grpc-listen", settings.grpc_listen)?,
        links: bind("--link-listen", settings.link_listen)?,
    };
    let admin = bind("--admin-listen", settings.admin_listen)?;

    let config = router_config(
        settings.role.into(),
        settings.routing,
        &settings.common,
        cluster_secret,
        Some(api_key),
    );
    let mut metrics = Registry::default();
    let router = Router::new(config, store, &mut metrics);
    tracing::info!(api = %listeners.api.address(), links = %listeners.links.address(), admin = %admin.address(), "router listening");
    let admin = Admin { servers: vec![router.clone()], metrics }.serve(admin);
    process.supervise(admin, |stop| router.run(listeners, stop)).await
}

pub async fn node(settings: NodeSettings, secrets: &Secrets) -> Result<()> {
    let [cluster_secret, device_secret] =
        secrets.require([SecretName::Cluster, SecretName::Device])?;
    let process = Process::start(&settings.common)?;
    let store = redis(&settings.redis, &settings.common, secrets)?;
    let listeners = client_listeners(settings.listen, &settings.clients)?;
    let admin = bind("--admin-listen", settings.admin_listen)?;

    let keys = device_keys(&device_secret, secrets);
    let config = process.node_config(
        settings.clients,
        &settings.common,
        settings.router,
        cluster_secret,
        keys,
    )?;
    tracing::info!(id = %config.id, clients = %listeners[0].listener.address(), admin = %admin.address(), "node listening");
    let mut metrics = Registry::default();
    let node = Node::new(config, store, &mut metrics);
    let admin = Admin { servers: vec![node.clone()], metrics }.serve(admin);
    process.supervise(admin, |stop| node.run(listeners, stop)).await
}

pub struct Process {
    signals: StopSignals,
    descriptor_limit: Option<u64>,
}

impl Process {
    pub fn start(common: &Common) -> Result<Self> {
        logging::start(&common.log, common.log_format.into()).context("invalid --log")?;
        Ok(Self {
            signals: StopSignals::listen().context("cannot listen for signals")?,
            descriptor_limit: raise_descriptor_limit(),
        })
    }

    /// Runs a server until it has drained. The first signal starts that, and a second cuts it short.
    pub async fn supervise<F: Future<Output = ()>>(
        mut self,
        beside: impl Future<Output = ()>,
        run: impl FnOnce(CancellationToken) -> F,
    ) -> Result<()> {
        let stop = CancellationToken::new();
        let signals = async {
            self.signals.next().await;
            stop.cancel();
            self.signals.next().await;
        };
        tokio::select! {
            () = run(stop.clone()) => Ok(()),
            () = beside => bail!("the admin port has stopped"),
            () = signals => bail!("stopped before draining had finished"),
        }
    }

    pub fn node_config(
        &self,
        clients: Clients,
        common: &Common,
        routers: Vec<String>,
        cluster_secret: Secret,
        device_keys: DeviceKeys,
    ) -> Result<NodeConfig> {
        let id = match &clients.node_name {
            Some(name) => NodeId::new(name, Uuid::new_v4()).context("invalid --node-name")?,
            None => NodeId::new(&host_name(), Uuid::new_v4())
                .or_else(|_| NodeId::new("node", Uuid::new_v4()))?,
        };
        // A node that ran out of descriptors could not even tell a client to retry, or redial Redis.
        let room = self
            .descriptor_limit
            .and_then(|limit| usize::try_from(limit - (limit / 20).max(32).min(limit)).ok());
        Ok(NodeConfig {
            id,
            routers,
            cluster_secret,
            device_keys,
            max_connections: clients.max_connections.or(room).unwrap_or(usize::MAX),
            redirect_to: clients.redirect_to,
            max_ping_interval: clients.max_ping_interval,
            isolation_time: clients.isolation_time,
            drain_delay: common.drain_delay,
            drain_time: clients.drain_time,
            limits: (&common.limits).into(),
        })
    }
}

pub fn router_config(
    role: Role,
    routing: Routing,
    common: &Common,
    cluster_secret: Secret,
    api_key: Option<Secret>,
) -> RouterConfig {
    RouterConfig {
        role,
        cluster_secret,
        api_key,
        services: routing.service,
        rules: routing.allow,
        route_cache: routing.route_cache,
        drain_delay: common.drain_delay,
        limits: (&common.limits).into(),
    }
}

pub fn device_keys(current: &Secret, secrets: &Secrets) -> DeviceKeys {
    let optional = |name| secrets.get(name).map(|secret| secret.expose().as_bytes());
    DeviceKeys::new(
        current.expose().as_bytes(),
        optional(SecretName::NextDevice),
        optional(SecretName::PreviousDevice),
    )
}

pub fn redis(url: &str, common: &Common, secrets: &Secrets) -> Result<Arc<dyn Store>> {
    let secret = |name| secrets.get(name).map(|secret| secret.expose().to_owned());
    let read = |flag: &str, path: &Option<PathBuf>| {
        path.as_ref()
            .map(|path| {
                fs::read(path).with_context(|| format!("{flag}: cannot read {}", path.display()))
            })
            .transpose()
    };
    let (certificate, key) =
        (read("--redis-cert", &common.redis_cert)?, read("--redis-key", &common.redis_key)?);
    if certificate.is_some() != key.is_some() {
        bail!("--redis-cert and --redis-key go together");
    }
    let options = RedisOptions {
        password: secret(SecretName::RedisPassword),
        sentinel_password: secret(SecretName::SentinelPassword),
        authority: read("--redis-ca", &common.redis_ca)?,
        identity: certificate.zip(key),
    };
    let config = RedisConfig::new(url, options).context("invalid --redis (TRUNKLINE_REDIS)")?;
    Ok(Arc::new(RedisStore::new(config)))
}

pub fn bind(flag: &str, address: SocketAddr) -> Result<Listener> {
    Listener::bind(address).with_context(|| flag.to_owned())
}

/// The plain listener comes first.
pub fn client_listeners(plain: SocketAddr, clients: &Clients) -> Result<Vec<ClientListener>> {
    let mut listeners = vec![ClientListener { listener: bind("--listen", plain)?, tls: None }];
    match (clients.tls_listen, clients.tls_cert.clone(), clients.tls_key.clone()) {
        (None, None, None) if clients.client_ca.is_none() => {}
        (None, ..) => bail!("--tls-cert, --tls-key and --client-ca need --tls-listen"),
        (Some(_), None, _) => bail!("--tls-listen needs --tls-cert"),
        (Some(_), _, None) => bail!("--tls-listen needs --tls-key"),
        (Some(address), Some(certificate), Some(key)) => {
            let files = TlsFiles { certificate, key, client_authority: clients.client_ca.clone() };
            let tls = files.acceptor().context("invalid --tls-cert, --tls-key or --client-ca")?;
            listeners
                .push(ClientListener { listener: bind("--tls-listen", address)?, tls: Some(tls) });
        }
    }
    Ok(listeners)
}
