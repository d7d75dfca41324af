//! Running a router, and stopping it in good order.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use trunkline_runtime::Listener;

use crate::{Router, api, cluster, metrics, spool, watch};

pub struct RouterListeners {
    pub api: Listener,
    pub links: Listener,
}

impl Router {
    /// Serves until `stop` is cancelled, then drains.
    pub async fn run(self: Arc<Self>, listeners: RouterListeners, stop: CancellationToken) {
        // The first send must not find a router that has heard of no node.
        self.survey(Instant::now()).await;
        let mut upkeep = JoinSet::new();
        upkeep.spawn(cluster::keep_surveying(self.clone()));
        upkeep.spawn(cluster::keep_deadlines(self.clone()));
        upkeep.spawn(cluster::keep_reaping(self.clone()));
        upkeep.spawn(spool::keep_spooling_receipts(self.clone()));
        upkeep.spawn(metrics::keep_measuring(self.clone()));
        upkeep.spawn(watch::keep_watching(self.clone()));
        upkeep.spawn(cluster::serve_links(self.clone(), listeners.links));
        let mut serving = JoinSet::new();
        serving.spawn(api::serve(self.clone(), listeners.api));

        stop.cancelled().await;
        tracing::info!("draining");
        self.draining.store(true, Ordering::Relaxed);
        sleep(self.config.drain_delay).await;

        // The links go last, because the sends in flight need them.
        self.closing_api.cancel();
        let calls_finished = timeout(FINISH_TIME, serving.join_next()).await.is_ok();
        self.closing_links.cancel();
        self.tasks.close();
        if timeout(FINISH_TIME, self.tasks.wait()).await.is_err() || !calls_finished {
            tracing::warn!("stopping with calls unfinished");
        }
    }
}

const FINISH_TIME: Duration = Duration::from_secs(8);
