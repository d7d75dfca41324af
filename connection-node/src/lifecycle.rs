//! Running a node, and stopping it in good order.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use trunkline_protocols::{Close, CloseCause};

use trunkline_runtime::tls::Acceptor;

use crate::{Node, NodeListeners, links, listen, metrics, presence, uplink};

impl Node {
    /// Serves until `stop` is cancelled, then drains.
    pub async fn run(self: Arc<Self>, listeners: NodeListeners, stop: CancellationToken) {
        let (mut accepting, mut upkeep) = (listen::accept_on(&self, listeners), JoinSet::new());
        for router in &self.config.routers {
            upkeep.spawn(links::keep_linked(self.clone(), router.clone()));
        }
        upkeep.spawn(presence::keep_lease(self.clone()));
        upkeep.spawn(presence::write_registrations(self.clone()));
        upkeep.spawn(uplink::keep_retrying(self.clone()));
        upkeep.spawn(metrics::keep_measuring(self.clone()));
        upkeep.spawn(self.clone().pass_on_reloads());
        upkeep.spawn(self.clone().shed_when_isolated());

        stop.cancelled().await;
        tracing::info!(clients = self.registry.len(), "draining");
        self.draining.store(true, Ordering::Relaxed);
        if self.registry.len() > 0 {
            sleep(self.config.drain_delay).await;
        }
        accepting.shutdown().await;
        let close = Close::new(CloseCause::Restarting, "the node is shutting down; connect again");
        self.close_clients(close.clone()).await;

        let finished = async {
            // Logins that were under way when the closing began have had their turn by now.
            self.close_clients(close).await;
            let has_clients = || self.metrics.open_clients.get() > 0;
            while has_clients() || !self.uplink.is_empty() || !self.chores.is_empty() {
                sleep(Duration::from_millis(10)).await;
            }
            self.registrar.flush().await
        };
        let cleared = timeout(FINISH_TIME, finished).await == Ok(true);
        upkeep.shutdown().await;
        // A lease that is left to lapse leads the routers to whatever the node could not remove.
        if !cleared || self.store.release(&self.config.id).await.is_err() {
            tracing::warn!(
                "stopping with work unfinished; the routers will clear this node's presence"
            );
        }
    }

    /// Spreads the closes out, so that the clients do not all come back at once.
    async fn close_clients(&self, close: Close) {
        let clients = self.registry.snapshot();
        let gap = self.config.drain_time.div_f64(clients.len().max(1) as f64).min(LONGEST_GAP);
        let mut due = Instant::now();
        for client in clients {
            self.retire(&client, Some(close.clone()));
            due += gap;
            sleep_until(due).await;
        }
    }

    /// Only a client's driver has its certificate, and so each checks its own.
    async fn pass_on_reloads(self: Arc<Self>) {
        let Some(mut reloads) = self.config.client_tls.as_ref().map(Acceptor::reloads) else {
            return;
        };
        while reloads.changed().await.is_ok() {
            self.registry.for_each(|client| client.notify(|notices| notices.reloaded = true));
        }
    }

    /// A node that nothing can reach sends its clients elsewhere.
    async fn shed_when_isolated(self: Arc<Self>) {
        let mut isolated_for = Duration::ZERO;
        loop {
            // Counting ticks leaves out any time for which the process itself was frozen.
            sleep(ISOLATION_TICK).await;
            let isolated = self.links.is_empty() && !self.lease.is_held();
            isolated_for = if isolated { isolated_for + ISOLATION_TICK } else { Duration::ZERO };
            if isolated_for > self.config.isolation_time && self.registry.len() > 0 {
                tracing::error!(
                    "cut off from the store and from every router; closing all clients"
                );
                self.close_clients(Close::new(
                    CloseCause::TryElsewhere,
                    "the node is cut off from its cluster",
                ))
                .await;
            }
        }
    }
}

const LONGEST_GAP: Duration = Duration::from_millis(5);
const FINISH_TIME: Duration = Duration::from_secs(18);
const ISOLATION_TICK: Duration = Duration::from_millis(250);
