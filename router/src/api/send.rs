//! `Send` and `SendStream`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use prost::Message as _;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};
use trunkline_model::{Fate, Limits};
use trunkline_proto::v1::{
    self, Delivery, SendRequest, SendResponse, SendStreamRequest, SendStreamResponse,
};
use trunkline_runtime::trace::Span;

use super::{Caller, Replies, deadline, invalid, message};
use crate::Router;
use crate::dispatch::{Action, Order, Report, Tally, Terms};

pub(super) async fn unary(
    router: &Arc<Router>,
    send: SendRequest,
    caller: &Caller,
) -> Result<SendResponse, Status> {
    check(&send, caller, &router.config.limits.get())?;
    let underway = Underway::begin(router, vec![send], None, caller).await;
    underway.tally.settled_by(caller.deadline).await;
    Ok(underway.finish(router).pop().unwrap_or_default())
}

/// Requests are set going as fast as they come, up to a window, and answered in order.
pub(super) fn stream(
    router: &Arc<Router>,
    requests: Streaming<SendStreamRequest>,
    caller: Caller,
) -> Replies<SendStreamResponse> {
    let (queue, underway) = mpsc::channel(STREAM_REQUESTS);
    let (reader, router) = (router.clone(), router.clone());
    router.tasks.spawn(async move {
        if let Err(status) = read_stream(&reader, requests, &caller, &queue).await {
            // Behind the answers that are still owed. The caller may have gone.
            let _ = queue.send(Err(status)).await;
        }
    });
    let respond = move |next: Queued| {
        let router = router.clone();
        async move {
            let (underway, _window) = next?;
            underway.tally.settled().await;
            Ok(SendStreamResponse { results: underway.finish(&router) })
        }
    };
    ReceiverStream::new(underway).then(respond).boxed()
}

type Queued = Result<(Underway, OwnedSemaphorePermit), Status>;

async fn read_stream(
    router: &Arc<Router>,
    mut requests: Streaming<SendStreamRequest>,
    caller: &Caller,
    queue: &mpsc::Sender<Queued>,
) -> Result<(), Status> {
    let (order, window) = (Arc::new(Order::default()), Arc::new(Semaphore::new(STREAM_BYTES)));
    let mut withdrawal = std::pin::pin!(router.clone().withdrawal(caller.access.clone()));
    let mut closing = std::pin::pin!(router.closing_api.cancelled());
    loop {
        let request = tokio::select! {
            biased;
            () = &mut closing => return Err(Status::unavailable("the router is shutting down; what is unanswered was not sent")),
            status = &mut withdrawal => return Err(status),
            request = requests.message() => request?,
        };
        let Some(SendStreamRequest { sends }) = request else { return Ok(()) };

        let share =
            window.clone().acquire_many_owned(weight(&sends).min(STREAM_BYTES) as u32).await;
        let (Ok(share), Ok(place)) = (share, queue.reserve().await) else { return Ok(()) };
        place.send(Ok((Underway::begin(router, sends, Some(&order), caller).await, share)));
    }
}

/// The sends of one request.
struct Underway {
    tally: Arc<Tally>,
    /// Each send's message id, and how many of the tally's slots are its own.
    sends: Vec<(String, usize)>,
    /// Those of the sampled sends, by their place among them.
    spans: Vec<(usize, Span)>,
    began: Instant,
}

impl Underway {
    async fn begin(
        router: &Arc<Router>,
        requests: Vec<SendRequest>,
        order: Option<&Arc<Order>>,
        caller: &Caller,
    ) -> Self {
        let (limits, began, mut spans) = (&router.config.limits.get(), Instant::now(), Vec::new());
        let admission = router.admit(weight(&requests));
        let overload = admission.is_none().then(|| Fate::unavailable(message::OVERLOADED));
        let (tally, mut sends) = (Tally::new(admission), Vec::with_capacity(requests.len()));

        tally.reserve(requests.len());
        for request in requests {
            // In a stream, a bad send must fail alone.
            let terms = check(&request, caller, limits)
                .map_err(|status| Fate::rejected(status.message().to_owned()));
            let terms = terms.and_then(|()| self::terms(router, &request, caller.deadline));
            let mut message = message::with_id(request.message);
            let id = message.id.clone();
            let slots = match terms.and_then(|terms| {
                message::oversize(&message, limits)
                    .or_else(|| overload.clone())
                    .map_or(Ok(terms), Err)
            }) {
                Ok(terms) => {
                    spans.extend(
                        message::trace("send", &mut message, caller)
                            .map(|span| (sends.len(), span)),
                    );
                    router
                        .dispatch(Action::Deliver(message), terms, request.targets, order, &tally)
                        .await
                }
                Err(fate) => refuse(&tally, request.targets, &fate, limits),
            };
            sends.push((id, slots));
        }
        Self { tally, sends, spans, began }
    }

    fn finish(self, router: &Router) -> Vec<SendResponse> {
        let mut slots = self.tally.take().into_iter();
        let respond = |(message_id, own_slots)| {
            let mut deliveries = Vec::with_capacity(own_slots);
            for mut slot in slots.by_ref().take(own_slots) {
                let mut reports = slot.reports.into_iter().peekable();
                while let Some(Report { connection, fate, count }) = reports.next() {
                    router.metrics.outcome(fate.outcome).inc_by(count.max(1).into());
                    let address = match connection {
                        Some(connection) => connection.to_string(),
                        None if reports.peek().is_some() => slot.target.clone(),
                        None => std::mem::take(&mut slot.target),
                    };
                    deliveries.push(Delivery {
                        address,
                        outcome: v1::Outcome::number(fate.outcome),
                        reason: fate.reason.into(),
                        count,
                    });
                }
            }
            SendResponse { message_id, deliveries }
        };
        let responses: Vec<_> = self.sends.into_iter().map(respond).collect();
        for (index, span) in self.spans {
            span.record(
                "outcome",
                responses[index].deliveries.first().map(|first| first.outcome().as_str_name()),
            );
        }
        router.metrics.observe_send(self.began.elapsed());
        responses
    }
}

fn terms(router: &Router, send: &SendRequest, deadline: Option<Instant>) -> Result<Terms, Fate> {
    let limits = &router.config.limits.get();
    if send.receipt
        && send
            .message
            .as_ref()
            .is_some_and(|message| router.is_behind_on_receipts(&message.service))
    {
        return Err(Fate::unavailable("the service's spool has no room for receipts: consume it"));
    }
    let ttl = send.ttl.and_then(|ttl| Duration::try_from(ttl).ok());
    if ttl.is_some_and(|ttl| ttl > limits.mailbox_time) {
        return Err(Fate::rejected(format!(
            "the ttl is over max-ttl ({} s)",
            limits.mailbox_time.as_secs()
        )));
    }
    // Early enough for the outcomes that say how far each message got to be in before the deadline.
    let deadline = deadline.filter(|_| send.confirm).map(|deadline| {
        deadline - GATHER_TIME.min(deadline.saturating_duration_since(Instant::now()) / 4)
    });
    let wait_until = (send.confirm || send.receipt).then(|| deadline::for_client(deadline, limits));
    Ok(Terms { ttl, confirm: send.confirm, receipt: send.receipt, wait_until, ..Terms::default() })
}

/// Finds what makes a request senseless as a whole.
fn check(send: &SendRequest, caller: &Caller, limits: &Limits) -> Result<(), Status> {
    if send.targets.is_empty() {
        return Err(invalid("targets", "there must be at least one"));
    }
    if send.targets.len() > limits.targets_per_send {
        return Err(invalid(
            "targets",
            format!("there are more than max-targets ({})", limits.targets_per_send),
        ));
    }
    if send.ttl.is_some_and(|ttl| !Duration::try_from(ttl).is_ok_and(|ttl| !ttl.is_zero())) {
        return Err(invalid("ttl", "it must be longer than 0"));
    }
    message::check(send.message.as_ref(), caller)
}

/// Gives every target the same fate; or the send as a whole, if its list of targets is the fault.
fn refuse(tally: &Arc<Tally>, mut targets: Vec<String>, fate: &Fate, limits: &Limits) -> usize {
    if !(1..=limits.targets_per_send).contains(&targets.len()) {
        targets = vec![String::new()];
    }
    let slots = targets.len();
    targets
        .into_iter()
        .for_each(|target| tally.open(target).report(Report::of_target(fate.clone())));
    slots
}

fn weight(sends: &[SendRequest]) -> usize {
    sends.iter().map(|send| send.encoded_len() + (1 + send.targets.len()) * BOOKKEEPING_BYTES).sum()
}

/// What the router keeps for each send and for each target, besides their own bytes.
const BOOKKEEPING_BYTES: usize = 256;
const STREAM_BYTES: usize = 8 * 1024 * 1024;
const STREAM_REQUESTS: usize = 4096;
const GATHER_TIME: Duration = Duration::from_millis(150);
