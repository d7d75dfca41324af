//! `trunkline dev`: a router, a node and two small services in one process, joined by the same links
//! and API as in a cluster.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use trunkline_client::Backend;
use trunkline_model::AccessRule;
use trunkline_node::Node;
use trunkline_router::{ApiKey, Role, Router, RouterListeners};
use trunkline_runtime::Secret;
use trunkline_runtime::admin::Readiness;

use trunkline_store::MemoryStore;
use uuid::Uuid;

use crate::demo;
use crate::reload::Servers;
use crate::serve::{Process, bind, dialable, router_config};
use crate::settings::{DevSettings, SecretName, api_keys};

pub async fn run(settings: DevSettings) -> Result<()> {
    let settings = with_defaults(settings)?;
    let mut process = Process::start("trunkline-dev", &settings.common)?;
    let secrets = &process.secrets;
    let listening = [settings.listen, settings.grpc_listen, settings.admin_listen]
        .into_iter()
        .chain(settings.clients.tls.tls_listen)
        .chain(settings.clients.lime.lime_listen);
    if listening.into_iter().any(|address| !address.ip().is_loopback()) {
        secrets
            .require([SecretName::ApiKey, SecretName::Device])
            .context("dev needs secrets to listen beyond loopback")?;
    }
    let (mut keys, own_key) = (
        api_keys(secrets, &settings.routing.api_keys)?,
        Arc::new(ApiKey::unlimited(Secret::new(&Uuid::new_v4().to_string()))),
    );
    if !keys.is_empty() {
        keys.push(own_key.clone());
    }
    let cluster_secret = secrets
        .get(SecretName::Cluster)
        .cloned()
        .unwrap_or_else(|| Secret::new(&Uuid::new_v4().to_string()));
    // Fixed, so that devices keep their ids from one run to the next.
    let device_secret =
        secrets.get(SecretName::Device).cloned().unwrap_or_else(|| Secret::new("trunkline dev"));

    let store = match &settings.redis {
        Some(url) => process.redis(url, &settings.common)?,
        None => Arc::new(MemoryStore::default()),
    };
    let clients = process.client_listeners(settings.listen, &settings.clients)?;
    let api = bind("--grpc-listen", settings.grpc_listen)?;
    let admin = bind("--admin-listen", settings.admin_listen)?;
    let links = bind("the link between router and node", (Ipv4Addr::LOCALHOST, 0).into())?;
    process.pages = demo::pages(clients.websocket[0].address().port());
    let banner = banner(
        clients.websocket[0].address(),
        api.address(),
        admin.address(),
        settings.redis.is_some(),
        !keys.is_empty(),
    );
    let backend =
        Backend::new(&dialable(api.address()).to_string(), Some(own_key.secret.expose()))?;

    let config =
        router_config(Role::Both, settings.routing, &settings.common, cluster_secret.clone(), keys);
    let router = Router::new(config, store.clone(), &mut process.metrics);
    let config = process.node_config(
        settings.clients,
        &settings.common,
        vec![links.address().to_string()],
        cluster_secret,
        &device_secret,
    )?;
    let node = Node::new(config, store, &mut process.metrics);

    let servers =
        Servers { router: Some(router.clone()), node: Some(node.clone()), own_key: Some(own_key) };
    let serve = |stop| async move {
        // The router stops last, so that what clients have sent can still be spooled.
        let node_stopped = CancellationToken::new();
        let clients = async {
            tokio::select! {
                () = node.clone().run(clients, stop) => node_stopped.cancel(),
                never = greet_and_serve(&*node, &banner, backend) => match never {},
            }
        };
        tokio::join!(router.run(RouterListeners { api, links }, node_stopped.clone()), clients);
    };
    process.supervise(admin, servers, serve).await
}

pub fn with_defaults(mut settings: DevSettings) -> Result<DevSettings> {
    // No load balancer is watching.
    settings.common.drain_delay = Duration::ZERO;
    for service in demo::SERVICES {
        settings.routing.service.push(service.parse()?);
    }
    settings.routing.allow.push(AccessRule::ALLOW_ALL);
    Ok(settings)
}

async fn greet_and_serve(
    node: &dyn Readiness,
    banner: &str,
    backend: Backend,
) -> std::convert::Infallible {
    while node.readiness().is_err() {
        sleep(Duration::from_millis(10)).await;
    }
    // A closed standard output is no reason to stop serving.
    let _ = std::io::stdout().write_all(banner.as_bytes());
    let [echo, chat] = demo::SERVICES.map(|service| demo::keep_serving(&backend, service));
    tokio::join!(echo, chat).0
}

fn banner(
    clients: SocketAddr,
    api: SocketAddr,
    admin: SocketAddr,
    has_redis: bool,
    has_key: bool,
) -> String {
    let store = if has_redis { "Redis" } else { "memory: nothing outlives this process" };
    let key = if has_key { "needs TRUNKLINE_API_KEY" } else { "no key needed" };
    let (url, api, admin) =
        (format!("ws://{}/channel", dialable(clients)), dialable(api), dialable(admin));
    format!(
        "
Trunkline is ready.

  demo      http://{admin}/demo
  console   http://{admin}/
  clients   {url}
  gRPC API  {api} ({key})
  store     {store}

Open the demo in two tabs. Or be a device in another terminal, and send to it from a third:

  trunkline listen {url}
  trunkline send 'device://*' hello --service shop --api {api}

"
    )
}
