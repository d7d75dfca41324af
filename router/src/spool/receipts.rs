//! Carries receipts that have come due to their senders. Every router does this, so none
//! depends on the router that took its message, or on its client's return.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::sleep;
use trunkline_model::{Address, Content, Event, Notice, Outcome, ServiceName};
use trunkline_runtime::OutageLog;
use trunkline_store::{Batch, Charge, Receipt, Sender, StoreError};
use uuid::Uuid;

use crate::Router;
use crate::dispatch::{Action, Tally, Terms};

/// Services whose spools have lately had no room for their receipts, and when. They may ask for no
/// more, or what they are owed would grow without limit.
#[derive(Default)]
pub(crate) struct Backlogged(Mutex<HashMap<ServiceName, Instant>>);

impl Router {
    pub(crate) fn is_behind_on_receipts(&self, service: &str) -> bool {
        let mut backlogged = self.backlogged.0.lock();
        backlogged.retain(|_, at| at.elapsed() < 3 * self.config.limits.get().lease);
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
async fn spool_due(router: &Arc<Router>, sequence: u64) -> Result<usize, StoreError> {
    let due = router.store.due_receipts(AT_ONCE, router.config.limits.get().lease).await?;
    let mut by_service = HashMap::<&ServiceName, Vec<&Receipt>>::new();
    for receipt in &due {
        match &receipt.sender {
            Sender::Service(service) => by_service.entry(service).or_default().push(receipt),
            Sender::Client(sender) => drop(router.tasks.spawn(tell_client(
                router.clone(),
                sender.clone(),
                receipt.clone(),
            ))),
        }
    }
    for (service, receipts) in by_service {
        let event = |receipt: &&Receipt| Event {
            id: format!("receipt.{}", receipt.id.token),
            client: receipt.id.client.clone(),
            expects_reply: false,
            awaits_verdict: false,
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

/// A client hears only of expiry, and only if it is connected then. After a fault, it comes due again.
async fn tell_client(router: Arc<Router>, sender: Address, receipt: Receipt) {
    if router
        .store
        .refund(&Charge::new(&sender, &receipt.id.client, &receipt.message_id))
        .await
        .is_err()
    {
        return;
    }
    let tally = Tally::new(None);
    if receipt.outcome == Outcome::Expired {
        let notice = Notice::Expired.about(
            Uuid::new_v4().to_string(),
            receipt.message_id,
            "the message expired",
        );
        router.dispatch_now(
            Action::Deliver(notice),
            Terms::default(),
            vec![sender.to_string()],
            &tally,
        );
        tally.settled().await;
    }
    if !tally
        .take()
        .iter()
        .flat_map(|slot| &slot.reports)
        .any(|report| report.fate.outcome == Outcome::Unavailable)
    {
        let _ = router.store.discard_receipt(&receipt.id).await;
    }
}

const AT_ONCE: usize = 500;
const PAUSE: Duration = Duration::from_millis(200);
