//! Receipts for messages that are not stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;
use trunkline_model::Fate;
use trunkline_store::{ReceiptId, StoreError};

use super::Job;
use crate::Router;

/// A receipt that is open in the store, and so becomes EXPIRED by itself even if this router dies.
/// It is withdrawn if the message turns out never to have left.
pub(crate) struct LiveReceipt {
    router: Arc<Router>,
    id: ReceiptId,
    may_have_left: AtomicBool,
}

impl Router {
    pub(super) async fn route_with_receipts(self: &Arc<Self>, jobs: Vec<Job>) {
        let open = async |job: &Job| {
            let (message, until) = (job.mission.message()?, job.mission.terms.wait_until?);
            self.roster.read().epoch()?;
            self.store
                .open_receipt(
                    &job.address,
                    message,
                    until.saturating_duration_since(Instant::now()) + GRACE,
                )
                .await
                .ok()
        };
        let ids = join_all(jobs.iter().map(open)).await;
        for (mut job, id) in jobs.into_iter().zip(ids) {
            job.receipt = id.map(|id| {
                Arc::new(LiveReceipt {
                    router: self.clone(),
                    id,
                    may_have_left: AtomicBool::new(false),
                })
            });
            match job.receipt {
                Some(_) => self.route(job),
                None => job.report(Fate::unavailable(
                    "a receipt needs the store, which cannot be reached",
                )),
            }
        }
    }
}

impl LiveReceipt {
    pub(crate) fn may_have_left(&self) {
        self.may_have_left.store(true, Ordering::Relaxed);
    }

    pub(crate) fn delivered(&self) {
        self.may_have_left();
        let (store, id) = (self.router.store.clone(), self.id.clone());
        self.router.tasks.spawn(async move { persist(|| store.mark_delivered(&id)).await });
    }
}

impl Drop for LiveReceipt {
    fn drop(&mut self) {
        if !*self.may_have_left.get_mut() {
            let (store, id) = (self.router.store.clone(), self.id.clone());
            self.router.tasks.spawn(async move { persist(|| store.discard_receipt(&id)).await });
        }
    }
}

/// If the store stays away for longer than this tries, the receipt says EXPIRED.
async fn persist<F: Future<Output = Result<(), StoreError>>>(write: impl Fn() -> F) {
    let give_up_at = Instant::now() + PERSIST_TIME;
    while write().await.is_err() && Instant::now() < give_up_at {
        sleep(RETRY_PAUSE).await;
    }
}

/// Time to record a confirmation that came at the last moment.
const GRACE: Duration = Duration::from_secs(2);
const PERSIST_TIME: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
