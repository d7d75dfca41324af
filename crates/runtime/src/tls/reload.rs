//! Picking up new certificates. Only new connections use them; none is dropped.

use std::convert::Infallible;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use prometheus_client::metrics::gauge::Gauge;
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::TlsError;
use crate::OutageLog;
use crate::metrics::{Labelled, Registry, register};

/// All the TLS files that a process uses.
pub struct Certificates {
    checks: Vec<Box<dyn FnMut() + Send>>,
    expiries: Labelled<Gauge>,
}

pub(super) struct Reloading<T> {
    config: RwLock<Arc<T>>,
    pub(super) reloaded_at: watch::Sender<Option<Instant>>,
}

pub(super) struct Loaded<T> {
    pub(super) config: T,
    pub(super) expiry: Option<i64>,
}

impl<T> Reloading<T> {
    pub(super) fn current(&self) -> Arc<T> {
        self.config.read().clone()
    }
}

impl Certificates {
    pub fn new(metrics: &mut Registry) -> Self {
        let expiries = register(
            metrics,
            "trunkline_certificate_expiry_timestamp_seconds",
            "When each certificate in use expires",
        );
        Self { checks: Vec::new(), expiries }
    }

    /// When the certificate for this purpose expires, in Unix seconds.
    pub fn expiry(&self, purpose: &'static str) -> Option<i64> {
        self.expiries.get(&[("use", purpose)]).map(|gauge| gauge.get())
    }

    /// The contents are compared, because times and events miss the swap of a symbolic link.
    pub async fn keep_fresh(self) -> Infallible {
        let mut checks = self.checks;
        while !checks.is_empty() {
            sleep(CHECK_TIME).await;
            let check_all = move || {
                checks.iter_mut().for_each(|check| check());
                checks
            };
            checks = spawn_blocking(check_all).await.unwrap_or_default();
        }
        std::future::pending().await
    }

    pub(super) fn watch<T: Send + Sync + 'static>(
        &mut self,
        purpose: &'static str,
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<Loaded<T>, TlsError> + Send + 'static,
    ) -> Result<Arc<Reloading<T>>, TlsError> {
        let expiries = self.expiries.clone();
        let load = move || {
            let Loaded { config, expiry } = load()?;
            if let Some(expiry) = expiry {
                expiries.get_or_create(&[("use", purpose)]).set(expiry);
            }
            Ok::<_, TlsError>(Arc::new(config))
        };
        let digests = move || {
            paths.iter().map(|path| fs::read(path).ok().map(Sha256::digest)).collect::<Vec<_>>()
        };

        let mut in_use = digests();
        let shared = Arc::new(Reloading {
            config: RwLock::new(load()?),
            reloaded_at: watch::Sender::new(None),
        });
        let (target, mut outage) =
            (shared.clone(), OutageLog::new(format!("reloading the {purpose} certificates")));
        self.checks.push(Box::new(move || {
            let on_disk = digests();
            if on_disk != in_use
                && let Some(config) = outage.observe(load())
            {
                (*target.config.write(), in_use) = (config, on_disk);
                target.reloaded_at.send_replace(Some(Instant::now()));
                tracing::info!("reloaded the {purpose} certificates");
            }
        }));
        Ok(shared)
    }
}

const CHECK_TIME: Duration = Duration::from_secs(1);
