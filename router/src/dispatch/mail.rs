//! Sends with a `ttl`: into the mailbox first, and only then a nudge to whichever node has the client.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout, timeout_at};
use trunkline_model::{Address, Fate, Limits, Message, Scheme, Target, header};
use trunkline_store::{Deposit, MailState, Placement, StoreError};

use super::{Job, Terms, fate_of};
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
                let turn = self.depositor.turn(&jobs).await?;
                Ok::<_, StoreError>((turn, self.survey_mailboxes(&identity, &jobs).await?))
            };
            let (_turn, mailboxes) = match prepared.await {
                Ok(prepared) => prepared,
                Err(error) => {
                    jobs.into_iter()
                        .for_each(|job| job.report(Fate::unavailable(error.to_string())));
                    continue;
                }
            };
            let placed = jobs.into_iter().flat_map(|job| mailboxes.place(job)).collect();
            let placed = self.charge_senders(placed).await.into_iter();
            let (for_inbox, others): (Vec<_>, _) =
                placed.partition(|job| job.mission.terms.selective);
            let inbox = Limits {
                mailbox_messages: mailboxes.inbox_size,
                ..Limits::clone(&self.config.limits.get())
            };
            self.deposit(others, &self.config.limits.get()).await;
            self.deposit(for_inbox, &inbox).await;
        }
    }

    /// Looks up only what these jobs need.
    async fn survey_mailboxes(
        &self,
        identity: &Address,
        jobs: &[Job],
    ) -> Result<Mailboxes, StoreError> {
        if self.roster.read().epoch().is_none() {
            return Err(StoreError::Unavailable("it could not be reached a moment ago".into()));
        }
        let mut mailboxes = Mailboxes::default();
        let spreads = jobs.iter().any(|job| !job.address.is_full() && !job.mission.terms.selective);
        match identity.scheme() {
            Scheme::Mats if spreads => {
                mailboxes.instances.extend(self.store.sessions(identity).await?)
            }
            Scheme::Mats => {
                for session in jobs.iter().map(|job| &job.address).collect::<BTreeSet<_>>() {
                    mailboxes
                        .instances
                        .extend(self.store.session_facts(session).await?.map(|_| session.clone()));
                }
            }
            _ if spreads => mailboxes
                .instances
                .extend(self.stored_routes(identity).await?.into_iter().map(|route| route.address)),
            _ => {}
        }
        if jobs.iter().any(|job| job.mission.terms.selective) {
            let (account, most) =
                (self.store.account(identity).await?, self.config.limits.get().mailbox_messages);
            mailboxes.inbox_size =
                account.map_or(0, |account| account.inbox_size.unwrap_or(most).min(most));
        }
        Ok(mailboxes)
    }

    async fn deposit(self: &Arc<Self>, jobs: Vec<Job>, limits: &Limits) {
        if jobs.is_empty() {
            return;
        }
        let began = Instant::now();
        let deposit = |job: &Job| Deposit {
            mailbox: job.address.clone(),
            via_identity: job.is_branch,
            message: letter(job),
            ttl: job.mission.terms.ttl.unwrap_or(limits.session_time),
            wants_receipt: job.mission.terms.receipt || job.mission.terms.only_if_absent,
        };
        let deposited =
            match self.store.deposit(&jobs.iter().map(deposit).collect::<Vec<_>>(), limits).await {
                Ok(deposited) => deposited,
                Err(error) => {
                    for job in jobs {
                        if matches!(error, StoreError::Unavailable(_)) {
                            self.refund_sender(&job);
                        }
                        job.report(fate_of(&error));
                    }
                    return;
                }
            };
        self.metrics.mailbox_depth.observe(deposited.depth as f64);
        // For a repeat too: its first attempt may have ended before this point.
        let mut routes = deposited.routes;
        routes.retain(|route| jobs.iter().any(|job| job.address.includes(&route.address)));
        self.wake(&self.on_live_nodes(routes).await);

        for (job, placement) in jobs.into_iter().zip(deposited.placements) {
            if placement == Placement::Full {
                self.refund_sender(&job);
            }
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
        let terms = job.mission.terms;
        let look = async || match self
            .store
            .mail_state(&job.address, job.mission.message()?)
            .await
            .ok()?
        {
            MailState::Delivered => Some(Fate::DELIVERED),
            MailState::Unknown if terms.ttl.is_some_and(|ttl| stored_at.elapsed() >= ttl) => {
                Some(Fate::EXPIRED)
            }
            MailState::Unknown => Some(Fate::unknown("the store no longer has the message")),
            MailState::Waiting => None,
        };
        let fate = self.poll_until(terms.wait_until.unwrap_or(stored_at), look).await;
        job.report(fate.unwrap_or(Fate::STORED));
    }

    /// Looks, less and less often, until it finds something, the time comes, or the router stops.
    pub(super) async fn poll_until<T, F: Future<Output = Option<T>>>(
        &self,
        until: Instant,
        look: impl Fn() -> F,
    ) -> Option<T> {
        let mut pause = FIRST_PAUSE;
        let looks = async {
            while !self.closing_api.is_cancelled() {
                sleep(pause).await;
                if let Some(found) = look().await {
                    return Some(found);
                }
                pause = (2 * pause).min(LONGEST_PAUSE);
            }
            None
        };
        timeout_at(until.into(), looks).await.ok().flatten()
    }
}

fn letter(job: &Job) -> Message {
    let mut message = job.mission.message().cloned().unwrap_or_default();
    let target =
        job.meant_for.as_ref().map(|target| (header::TARGET.to_owned(), target.to_string()));
    message.headers.extend(target);
    message
}

/// What one identity has.
#[derive(Default)]
struct Mailboxes {
    /// Its connections, or if it has sessions that outlive them, its sessions.
    instances: BTreeSet<Address>,
    /// How many messages from other clients may wait for its account.
    inbox_size: u64,
}

impl Mailboxes {
    /// A job for a bare identity becomes one for each instance, if there are any.
    fn place(&self, mut job: Job) -> Vec<Job> {
        let Terms { selective, ttl, .. } = job.mission.terms;
        let has_mailbox = match job.address.scheme() {
            _ if selective => self.inbox_size > 0,
            Scheme::Mats if job.address.is_full() => self.instances.contains(&job.address),
            Scheme::Mats => ttl.is_some() || !self.instances.is_empty(),
            _ => true,
        };
        if !has_mailbox {
            job.found_no_more();
            return Vec::new();
        }
        if selective && job.address.is_full() {
            job.meant_for = Some(job.address.clone());
            job.address = job.address.bare();
        }
        if selective || job.address.is_full() || self.instances.is_empty() {
            return vec![job];
        }
        let is_named =
            |instance: &Address| job.mission.named.contains(&Target::Client(instance.clone()));
        let branches = self
            .instances
            .iter()
            .filter(|instance| !is_named(instance))
            .map(|instance| job.branch(instance.clone()))
            .collect();
        job.left_to_others();
        branches
    }
}

const WRITING_BYTES: usize = 4 * 1024 * 1024;
const WRITE_OVERHEAD: usize = 2048;
const LARGE_WRITE: usize = 64 * 1024;
const TURN_TIME: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
