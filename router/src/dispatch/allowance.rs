//! Counting a client's letters against it while they wait. Their receipts refund them.

use futures_util::future::join_all;
use trunkline_model::Fate;
use trunkline_store::Charge;

use super::Job;
use crate::Router;

impl Router {
    /// Returns the jobs that may be stored, having reported the rest.
    pub(super) async fn charge_senders(&self, mut jobs: Vec<Job>) -> Vec<Job> {
        if jobs.iter().all(|job| charge_for(job).is_none()) {
            return jobs;
        }
        let most = self.config.limits.get().sent_mail_bytes;
        let charge = async |job: &Job| match charge_for(job).zip(job.mission.terms.ttl) {
            Some((letter, ttl)) => {
                self.store
                    .charge(&letter, job.mission.weight() as u64 + BOOKKEEPING_BYTES, ttl, most)
                    .await
            }
            None => Ok(true),
        };
        let results = join_all(jobs.iter().map(charge).collect::<Vec<_>>()).await;
        for (job, result) in std::mem::take(&mut jobs).into_iter().zip(results) {
            match result {
                Ok(true) => jobs.push(job),
                Ok(false) => job.report(Fate::rejected(format!(
                    "the sender has max-sent-mail ({most} bytes) waiting in mailboxes"
                ))),
                Err(error) => job.report(Fate::unavailable(error.to_string())),
            }
        }
        jobs
    }

    /// For a letter that was not stored after all. If this fails, the charge goes with its `ttl`.
    pub(super) fn refund_sender(&self, job: &Job) {
        if let Some(letter) = charge_for(job) {
            let store = self.store.clone();
            self.tasks.spawn(async move { store.refund(&letter).await });
        }
    }
}

fn charge_for(job: &Job) -> Option<Charge> {
    let message = job.mission.message()?;
    Some(Charge::new(message.sender.as_ref()?, &job.address, &message.id))
}

/// What Redis keeps for a letter besides the letter.
const BOOKKEEPING_BYTES: u64 = 1024;
