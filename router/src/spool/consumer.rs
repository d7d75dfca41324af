//! One `Consume` call.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::mpsc;
use tokio::time::{sleep, sleep_until, timeout};
use tonic::{Status, Streaming};
use trunkline_model::{Limits, ServiceName};
use trunkline_proto::v1::{self, ConsumeRequest, ConsumeResponse, consume_request};
use trunkline_runtime::OutageLog;
use trunkline_store::{Consumer, Doorbell, StoreError};
use uuid::Uuid;

use super::holdings::{Holdings, Verdict};
use crate::Router;

pub(crate) type Responses = mpsc::Sender<Result<ConsumeResponse, Status>>;

/// It outlasts a fault in the store: the call stays open, and events resume with the store.
pub(crate) struct Subscription {
    router: Arc<Router>,
    consumer: Consumer,
    holdings: Holdings,
    /// One or the other is set: the bell while there may be events, the wait once there are none.
    bell: Option<Box<dyn Doorbell>>,
    waiting: Option<BoxFuture<'static, Box<dyn Doorbell>>>,
    renew_at: Instant,
    /// Set once the router is stopping: how long the backend has to settle what it holds.
    closing_at: Option<Instant>,
    is_half_closed: bool,
}

impl Subscription {
    /// Makes the service exist, if it did not.
    pub(crate) async fn open(
        router: Arc<Router>,
        service: ServiceName,
        prefetch: u32,
    ) -> Result<Self, Status> {
        router
            .store
            .declare(&service)
            .await
            .map_err(|error| Status::unavailable(error.to_string()))?;
        let prefetch = if prefetch == 0 { DEFAULT_PREFETCH } else { prefetch.min(MAX_PREFETCH) };
        Ok(Self {
            bell: Some(router.store.doorbell(&service)),
            waiting: None,
            consumer: Consumer { service, name: Uuid::new_v4().to_string() },
            holdings: Holdings::new(
                prefetch as usize,
                router.config.limits.get().delivery_attempts,
            ),
            renew_at: Instant::now(),
            closing_at: None,
            is_half_closed: false,
            router,
        })
    }

    pub(crate) async fn run(
        mut self,
        mut requests: Streaming<ConsumeRequest>,
        responses: Responses,
    ) {
        self.router.metrics.consumers.inc();
        let ended = self.serve(&mut requests, &responses).await;
        self.waiting = None;
        // A call that was cancelled can look half-closed, until its responses close too.
        if self.is_half_closed && timeout(CANCEL_TIME, responses.closed()).await.is_err() {
            self.holdings.return_all();
        }
        // Whatever fails here is put right when the consumer's lease lapses.
        if self.write_settlements().await.is_ok() {
            let _ = self.router.store.leave(&self.consumer, &self.router.config.limits.get()).await;
        }
        self.router.metrics.consumers.dec();
        if let Err(status) = ended {
            let _ = timeout(SETTLE_GRACE, responses.send(Err(status))).await;
        }
    }

    async fn serve(
        &mut self,
        requests: &mut Streaming<ConsumeRequest>,
        responses: &Responses,
    ) -> Result<(), Status> {
        let mut outage = OutageLog::new(format!("reading the spool of {}", self.consumer.service));
        loop {
            if outage.observe(self.exchange(responses).await).is_none() {
                sleep(RETRY_PAUSE).await;
            }
            if self.closing_at.is_some_and(|at| self.holdings.is_empty() || at <= Instant::now()) {
                self.holdings.return_all();
                return Err(Status::unavailable("the router is shutting down"));
            }
            let (may_fetch, wake_at) =
                (self.may_fetch(), self.closing_at.unwrap_or(self.renew_at).min(self.renew_at));
            tokio::select! {
                biased;
                request = requests.message() => {
                    // All that have come, so that they share one write.
                    let mut request = Some(request);
                    while let Some(next) = request {
                        let Some(next) = next? else {

                            self.is_half_closed = true;
                            return Ok(());
                        };
                        self.handle_request(next)?;
                        request = requests.message().now_or_never();
                    }
                }
                () = responses.closed() => return Ok(()),
                () = self.router.closing_api.cancelled(), if self.closing_at.is_none() => {
                    self.closing_at = Some(Instant::now() + SETTLE_GRACE);
                }
                bell = async { if let Some(waiting) = &mut self.waiting { waiting.await } else { pending().await } } => {
                    (self.bell, self.waiting) = (Some(bell), None);
                }
                _ = responses.reserve(), if may_fetch => {}
                () = sleep_until(wake_at.into()) => {}
            }
        }
    }

    fn handle_request(&mut self, request: ConsumeRequest) -> Result<(), Status> {
        let Some(consume_request::Kind::Settle(settle)) = request.kind else {
            return Err(Status::invalid_argument("after the first request, each must be a settle"));
        };
        let (verdict, label) = match settle.verdict() {
            v1::Verdict::Accept => (Verdict::Accept, "accept"),
            v1::Verdict::Refuse => (Verdict::Refuse, "refuse"),
            v1::Verdict::Retry => (Verdict::Retry, "retry"),
            v1::Verdict::Unspecified => {
                return Err(Status::invalid_argument("a settle needs a verdict"));
            }
        };
        let settled = settle
            .event_ids
            .iter()
            .filter(|id| self.holdings.settle(id, verdict, &settle.reason))
            .count();
        self.router.metrics.settled.get_or_create(&[("verdict", label)]).inc_by(settled as u64);
        Ok(())
    }

    fn may_fetch(&self) -> bool {
        self.bell.is_some() && self.holdings.room() > 0 && self.closing_at.is_none()
    }

    /// Tells the store what is settled, and takes what the consumer has room for.
    async fn exchange(&mut self, responses: &Responses) -> Result<(), StoreError> {
        let (now, router) = (Instant::now(), self.router.clone());
        let (limits, must_renew) = (&router.config.limits.get(), self.renew_at <= now);
        if must_renew {
            self.holdings.expire(limits.settle_time, now);
        }
        self.write_settlements().await?;

        let permit = responses.try_reserve().ok().filter(|_| self.may_fetch());
        if permit.is_none() && !must_renew {
            return Ok(());
        }
        let count = permit.as_ref().map_or(0, |_| self.holdings.room().min(FETCH_COUNT));
        let fetched =
            router.store.fetch(&self.consumer, count, FETCH_BYTES, limits).await.inspect_err(
                |error| {
                    // The store may have handed out events that never came. They return with the old name.
                    if matches!(error, StoreError::InDoubt(_)) {
                        self.consumer.name = Uuid::new_v4().to_string();
                    }
                },
            )?;
        let Some(fetched) = fetched else {
            return router.store.declare(&self.consumer.service).await;
        };
        if must_renew {
            self.renew_at = now + limits.lease / 6;
        }

        let Some(permit) = permit else { return Ok(()) };
        if fetched.events.is_empty() {
            self.wait_for_bell(fetched.next_due.unwrap_or(BELL_TIME).min(BELL_TIME));
            return Ok(());
        }
        let events = fetched.events.into_iter().map(|mut held| {
            self.holdings.hold(&mut held, now);
            let mut event = v1::Event { attempt: held.attempt, ..held.event.into() };
            if let Some(v1::event::Kind::Message(message)) = &mut event.kind {
                self.consumer.service.as_str().clone_into(&mut message.service);
            }
            event
        });
        permit.send(Ok(ConsumeResponse { events: events.collect() }));
        Ok(())
    }

    fn wait_for_bell(&mut self, at_most: Duration) {
        self.waiting = self.bell.take().map(|mut bell| {
            async move {
                if bell.wait(at_most).await.is_err() {
                    sleep(RETRY_PAUSE).await;
                }
                bell
            }
            .boxed()
        });
    }

    /// What fails stays to be written next time.
    async fn write_settlements(&mut self) -> Result<(), StoreError> {
        let router = &self.router;
        while let Some((device, state)) = self.holdings.decided_changes.last() {
            router.store.decide_change(device, &self.consumer.service, *state).await?;
            router.wake(&router.stored_routes(device).await?);
            self.holdings.decided_changes.pop();
        }
        if !self.holdings.notices.is_empty() {
            router.tell_verdicts(&mut self.holdings.notices).await?;
        }
        if !self.holdings.given_up.is_empty() {
            let no_more =
                Limits { delivery_attempts: 0, ..Limits::clone(&router.config.limits.get()) };
            router.store.settle(&self.consumer, &self.holdings.given_up, &no_more).await?;
            self.holdings.given_up.clear();
        }
        if !self.holdings.settlements.is_empty() {
            router
                .store
                .settle(&self.consumer, &self.holdings.settlements, &router.config.limits.get())
                .await?;
            self.holdings.settlements.clear();
        }
        Ok(())
    }
}

const DEFAULT_PREFETCH: u32 = 256;
const MAX_PREFETCH: u32 = 10_000;
const FETCH_COUNT: usize = 1000;
/// With one more event of the default largest size, a response is within gRPC's usual 4 MiB.
const FETCH_BYTES: usize = 1024 * 1024;
/// A ring can be lost with the consumer that it woke, so no wait is longer than this.
const BELL_TIME: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
const SETTLE_GRACE: Duration = Duration::from_secs(3);
const CANCEL_TIME: Duration = Duration::from_millis(50);
