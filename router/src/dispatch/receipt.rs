//! Receipts for messages that are not stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use futures_util::future::join_all;
use trunkline_model::Fate;
use trunkline_store::ReceiptId;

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
                    until.saturating_duration_since(Instant::now()),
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
        self.router.tasks.spawn(async move { store.mark_delivered(&id).await });
    }
}

impl Drop for LiveReceipt {
    fn drop(&mut self) {
        if !*self.may_have_left.get_mut() {
            let (store, id) = (self.router.store.clone(), self.id.clone());
            self.router.tasks.spawn(async move { store.discard_receipt(&id).await });
        }
    }
}
