//! SIGHUP: reading the access rules, the API keys and the limits again.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use trunkline_node::Node;
use trunkline_router::{ApiKey, Router};
use trunkline_runtime::admin::Readiness;

use crate::serve::max_connections;
use crate::settings::{self, Command, Secrets, api_keys};

/// What one process runs.
#[derive(Clone, Default)]
pub struct Servers {
    pub router: Option<Arc<Router>>,
    pub node: Option<Arc<Node>>,
    /// The key of `dev`'s own services.
    pub own_key: Option<Arc<ApiKey>>,
}

impl Servers {
    pub fn all(&self) -> Vec<Arc<dyn Readiness>> {
        let router = self.router.clone().map(|router| router as Arc<dyn Readiness>);
        router.into_iter().chain(self.node.clone().map(|node| node as _)).collect()
    }

    pub async fn keep_reloading(self, mut signals: Signal) -> Infallible {
        while signals.recv().await.is_some() {
            let servers = self.clone();
            match spawn_blocking(move || servers.reload())
                .await
                .unwrap_or_else(|error| Err(error.into()))
            {
                Ok(()) => tracing::info!("reloaded the access rules, keys and limits"),
                Err(error) => {
                    tracing::error!(error = ?format!("{error:#}"), "the new settings are refused, and the old ones stay")
                }
            }
        }
        std::future::pending().await
    }

    /// Nothing changes until all has been read.
    fn reload(&self) -> Result<()> {
        let (common, routing, clients) = match settings::load()? {
            Command::Dev(settings) => {
                let settings = crate::dev::with_defaults(settings)?;
                (settings.common, Some(settings.routing), Some(settings.clients))
            }
            Command::Router(settings) => (settings.common, Some(settings.routing), None),
            Command::Node(settings) => (settings.common, None, Some(settings.clients)),
            _ => bail!("only a server has settings to reload"),
        };
        if let Some((router, routing)) = self.router.as_ref().zip(routing) {
            let mut keys =
                api_keys(&Secrets::load(common.secrets_dir.as_deref())?, &routing.api_keys)?;
            ensure!(!keys.is_empty() || router.is_open(), "TRUNKLINE_API_KEY has gone");
            if !keys.is_empty() {
                keys.extend(self.own_key.clone());
            }
            router.reconfigure((&common.limits).into(), routing.allow, keys);
        }
        if let Some((node, clients)) = self.node.as_ref().zip(clients) {
            node.reconfigure((&common.limits).into(), max_connections(&clients));
        }
        Ok(())
    }
}
