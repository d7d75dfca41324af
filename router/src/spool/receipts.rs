//! Carries receipts that have come due to their services' spools. Every router does this, so none
//! depends on the router that took its message, or on its client's return.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::sleep;
use trunkline_model::{Content, Event, ServiceName};
use trunkline_runtime::OutageLog;
use trunkline_store::{Batch, Receipt, StoreError};

use crate::Router;

/// Services whose spools have lately had no room for their receipts, and when. They may ask for no
/// more, or what they are owed would grow without limit.
#[derive(Default)]
pub(crate) struct Backlogged(Mutex<HashMap<ServiceName, Instant>>);

impl Router {
    pub(crate) fn is_behind_on_receipts(&self, service: &str) -> bool {
        let mut backlogged = self.backlogged.0.lock();
        backlogged.retain(|_, at| at.elapsed() < 3 * self.config.limits.lease);
        backlogged.keys().any(|name| name.as_str().eq_ignore_ascii_case(service))
    }
}

pub(crate) async fn keep_spooling_receipts(router: Arc<Router>) {
    let mut outage = OutageLog::new("spooling receipts");
    for sequence in 1.. {
        if outage
            .observe(spool_due(&router, sequence).await)
            .is_none_or(|count| count < AT_ONCE / 2)
        {
            sleep(PAUSE).await;
        }
    }
}

/// One that is spooled and then not discarded is spooled again, as the same event.
async fn spool_due(router: &Router, sequence: u64) -> Result<usize, StoreError> {
    let due = router.store.due_receipts(AT_ONCE, router.config.limits.lease).await?;
    let mut by_service = HashMap::<&ServiceName, Vec<&Receipt>>::new();
    for receipt in &due {
        by_service.entry(&receipt.service).or_default().push(receipt);
    }
    for (service, receipts) in by_service {
        let event = |receipt: &&Receipt| Event {
            id: format!("receipt.{}", receipt.id.token),
            client: receipt.id.client.clone(),
            expects_reply: false,
            content: Content::Receipt {
                message_id: receipt.message_id.clone(),
                outcome: receipt.outcome,
            },
        };
        let batch = Batch {
            source: router.id.clone(),
            sequence,
            events: receipts.iter().map(event).collect(),
        };
        // Those that do not fit come due again.
        let taken = router.append(service, &[batch], true).await?.into_iter().flatten().sum();
        if taken < receipts.len() {
            router.backlogged.0.lock().insert(service.clone(), Instant::now());
        }
        try_join_all(
            receipts.iter().take(taken).map(|receipt| router.store.discard_receipt(&receipt.id)),
        )
        .await?;
    }
    Ok(due.len())
}

const AT_ONCE: usize = 500;
const PAUSE: Duration = Duration::from_millis(200);
