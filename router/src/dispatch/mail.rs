//! Sends with a `ttl`: into the mailbox first, and only then a nudge to whichever node has the client.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};
use trunkline_model::{Address, Fate, Target};
use trunkline_store::{Deposit, MailState, Placement, StoreError};

use super::{Job, fate_of};
use crate::Router;
use crate::batcher::Batcher;

pub(crate) struct Depositor {
    /// By bare identity.
    queues: Batcher<Address, Job>,
    /// Bytes of writes under way. A message is copied for each mailbox, so one send to many must not
    /// write to all at once; and large writes have their own allowance, so as not to hold up the rest.
    small_writes: Semaphore,
    large_writes: Semaphore,
}

impl Default for Depositor {
    fn default() -> Self {
        Self {
            queues: Batcher::default(),
            small_writes: Semaphore::new(WRITING_BYTES),
            large_writes: Semaphore::new(WRITING_BYTES),
        }
    }
}

impl Depositor {
    async fn turn(&self, jobs: &[Job]) -> Result<SemaphorePermit<'_>, StoreError> {
        let bytes: usize = jobs.iter().map(|job| job.mission.weight() + WRITE_OVERHEAD).sum();
        let allowance = if bytes > LARGE_WRITE { &self.large_writes } else { &self.small_writes };
        let permit =
            timeout(TURN_TIME, allowance.acquire_many(bytes.min(WRITING_BYTES) as u32)).await;
        permit
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| StoreError::Unavailable("too much mail is waiting to be written".into()))
    }
}

impl Router {
    pub(super) fn store_mail(self: &Arc<Self>, job: Job) {
        let (identity, weight) = (job.address.bare(), job.mission.weight());
        if self.depositor.queues.push(&identity, job, weight) {
            self.tasks.spawn(self.clone().write_mail(identity));
        }
    }

    async fn write_mail(self: Arc<Self>, identity: Address) {
        while let Some(jobs) = self.depositor.queues.next_write(&identity) {
            let prepared = async {
                Ok::<_, StoreError>((
                    self.depositor.turn(&jobs).await?,
                    self.connected_instances(&identity, &jobs).await?,
                ))
            };
            match prepared.await {
                Ok((_turn, instances)) => {
                    self.deposit(jobs.into_iter().flat_map(|job| spread(job, &instances)).collect())
                        .await
                }
                Err(error) => jobs
                    .into_iter()
                    .for_each(|job| job.report(Fate::unavailable(error.to_string()))),
            }
        }
    }

    /// They are looked up only if some job is for the bare identity.
    async fn connected_instances(
        &self,
        identity: &Address,
        jobs: &[Job],
    ) -> Result<Vec<Address>, StoreError> {
        if self.roster.read().epoch().is_none() {
            return Err(StoreError::Unavailable("it could not be reached a moment ago".into()));
        }
        if jobs.iter().all(|job| job.address.is_full()) {
            return Ok(Vec::new());
        }
        let instances: BTreeSet<_> =
            self.stored_routes(identity).await?.into_iter().map(|route| route.address).collect();
        Ok(Vec::from_iter(instances))
    }

    async fn deposit(self: &Arc<Self>, jobs: Vec<Job>) {
        let (began, limits) = (Instant::now(), &self.config.limits);
        let deposit = |job: &Job| Deposit {
            mailbox: job.address.clone(),
            via_identity: job.is_branch,
            message: job.mission.message().cloned().unwrap_or_default(),
            ttl: job.mission.terms.ttl.unwrap_or_default(),
            wants_receipt: job.mission.terms.receipt || job.mission.terms.only_if_absent,
        };
        let deposited =
            match self.store.deposit(&jobs.iter().map(deposit).collect::<Vec<_>>(), limits).await {
                Ok(deposited) => deposited,
                Err(error) => return jobs.into_iter().for_each(|job| job.report(fate_of(&error))),
            };
        self.metrics.mailbox_depth.observe(deposited.depth as f64);
        // For a repeat too: its first attempt may have ended before this point.
        self.wake(&self.on_live_nodes(deposited.routes).await);

        for (job, placement) in jobs.into_iter().zip(deposited.placements) {
            match placement {
                Placement::Full => job.report(Fate::rejected(format!(
                    "the mailbox is full: max-mailbox-messages is {}, and max-mailbox-bytes {}",
                    limits.mailbox_messages, limits.mailbox_bytes
                ))),
                _ if job.mission.terms.confirm => {
                    drop(self.tasks.spawn(self.clone().await_confirmation(job, began)))
                }
                Placement::Stored | Placement::Repeated => job.report(Fate::STORED),
            }
        }
    }

    /// The store is asked, not the node, because the client may confirm on any node, after any
    /// number of reconnects.
    async fn await_confirmation(self: Arc<Self>, job: Job, stored_at: Instant) {
        let (terms, mut pause) = (job.mission.terms, FIRST_PAUSE);
        let fate = loop {
            let left =
                terms.wait_until.unwrap_or(stored_at).saturating_duration_since(Instant::now());
            let (Some(message), false) =
                (job.mission.message(), left.is_zero() || self.closing_api.is_cancelled())
            else {
                break Fate::STORED;
            };
            let look = async {
                sleep(pause).await;
                self.store.mail_state(&job.address, message).await
            };
            match timeout(left, look).await {
                Ok(Ok(MailState::Delivered)) => break Fate::DELIVERED,
                Ok(Ok(MailState::Unknown))
                    if terms.ttl.is_some_and(|ttl| stored_at.elapsed() >= ttl) =>
                {
                    break Fate::EXPIRED;
                }
                Ok(Ok(MailState::Unknown)) => {
                    break Fate::unknown("the store no longer has the message");
                }
                Ok(Ok(MailState::Waiting) | Err(_)) | Err(_) => {
                    pause = (2 * pause).min(LONGEST_PAUSE)
                }
            }
        };
        job.report(fate);
    }
}

/// A job for a bare identity becomes one for each connected instance, if there are any.
fn spread(job: Job, instances: &[Address]) -> Vec<Job> {
    if job.address.is_full() || instances.is_empty() {
        return vec![job];
    }
    let unnamed = instances
        .iter()
        .filter(|&instance| !job.mission.named.contains(&Target::Client(instance.clone())));
    let branches = unnamed.map(|instance| job.branch(instance.clone())).collect();
    job.left_to_others();
    branches
}

const WRITING_BYTES: usize = 4 * 1024 * 1024;
const WRITE_OVERHEAD: usize = 2048;
const LARGE_WRITE: usize = 64 * 1024;
const TURN_TIME: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
