//! Clearing away what dead nodes left in the directory.
//!
//! Nothing waits for this: a dead node's routes are ignored from the moment it is found dead.

use std::sync::Arc;

use tokio::time::sleep;
use trunkline_model::NodeId;
use trunkline_runtime::OutageLog;
use trunkline_store::StoreError;

use crate::Router;

pub(crate) async fn keep_reaping(router: Arc<Router>) {
    let (lease, mut outage) =
        (router.config.limits.get().lease, OutageLog::new("clearing a dead node's presence"));
    loop {
        // At random, so that routers seldom do the same work at once. It is harmless when they do.
        sleep(lease.mul_f64(rand::random_range(0.25..0.75))).await;
        let dead = router.roster.read().dead_for(2 * lease);
        for node in dead {
            outage.observe(reap(&router, &node).await);
        }
    }
}

async fn reap(router: &Router, node: &NodeId) -> Result<(), StoreError> {
    while router.roster.read().peer(node).is_none() {
        let clients = router.store.clients_of(node, "", None, CHUNK).await?;
        if clients.is_empty() {
            break;
        }
        router.store.unregister(&clients).await?;
    }
    // Last, so that a node that has come back meanwhile publishes again whatever was removed.
    router.store.release(node).await
}

const CHUNK: usize = 512;
