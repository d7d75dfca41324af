//! `Send` and `SendStream`.

use std::sync::Arc;

use futures_util::StreamExt;
use prost::Message as _;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};
use trunkline_model::{Fate, Limits, Message, ServiceName};
use trunkline_proto::v1::{
    self, Delivery, SendRequest, SendResponse, SendStreamRequest, SendStreamResponse,
};
use uuid::Uuid;

use super::{Replies, invalid};
use crate::Router;
use crate::dispatch::{Action, Order, Report, Tally};

/// The most that all the sends in flight on one router may take.
pub(crate) const IN_FLIGHT_BYTES: usize = 1024 * 1024 * 1024;

pub(super) async fn unary(
    router: &Arc<Router>,
    send: SendRequest,
    deadline: Option<Instant>,
) -> Result<SendResponse, Status> {
    require_implemented(&send)?;
    check(&send, &router.config.limits)?;
    let underway = Underway::begin(router, vec![send], None).await;
    match deadline {
        // What is still open then is reported as such.
        Some(deadline) => drop(timeout_at(deadline, underway.tally.settled()).await),
        None => underway.tally.settled().await,
    }
    Ok(underway.finish(router).pop().unwrap_or_default())
}

/// Requests are set going as fast as they come, up to a window, and answered in order.
pub(super) fn stream(
    router: &Arc<Router>,
    requests: Streaming<SendStreamRequest>,
) -> Replies<SendStreamResponse> {
    let (queue, underway) = mpsc::channel(STREAM_REQUESTS);
    let (reader, router) = (router.clone(), router.clone());
    router.tasks.spawn(async move {
        if let Err(status) = read_stream(&reader, requests, &queue).await {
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
    queue: &mpsc::Sender<Queued>,
) -> Result<(), Status> {
    let (order, window) = (Arc::new(Order::default()), Arc::new(Semaphore::new(STREAM_BYTES)));
    let mut closing = std::pin::pin!(router.closing_api.cancelled());
    loop {
        let request = tokio::select! {
            biased;
            () = &mut closing => return Err(Status::unavailable("the router is shutting down; what is unanswered was not sent")),
            request = requests.message() => request?,
        };
        let Some(SendStreamRequest { sends }) = request else { return Ok(()) };
        sends.iter().try_for_each(require_implemented)?;
        let share =
            window.clone().acquire_many_owned(weight(&sends).min(STREAM_BYTES) as u32).await;
        let (Ok(share), Ok(place)) = (share, queue.reserve().await) else { return Ok(()) };
        place.send(Ok((Underway::begin(router, sends, Some(&order)).await, share)));
    }
}

/// The sends of one request.
struct Underway {
    tally: Arc<Tally>,
    /// Each send's message id, and how many of the tally's slots are its own.
    sends: Vec<(String, usize)>,
}

impl Underway {
    async fn begin(
        router: &Arc<Router>,
        requests: Vec<SendRequest>,
        order: Option<&Arc<Order>>,
    ) -> Self {
        let limits = &router.config.limits;
        let admission = router
            .in_flight
            .clone()
            .try_acquire_many_owned(weight(&requests).min(IN_FLIGHT_BYTES) as u32)
            .ok();
        let overload = admission
            .is_none()
            .then(|| Fate::unavailable("the router has too many sends in flight"));
        let (tally, mut sends) = (Tally::new(admission), Vec::with_capacity(requests.len()));

        for request in requests {
            // In a stream, a bad send must fail alone.
            let fault = check(&request, limits)
                .err()
                .map(|status| Fate::rejected(status.message().to_owned()));
            let mut message = Message::from(request.message.unwrap_or_default());
            if message.id.is_empty() {
                message.id = Uuid::new_v4().to_string();
            }
            let id = message.id.clone();
            let slots = match fault
                .or_else(|| oversize(&message, limits))
                .or_else(|| overload.clone())
            {
                Some(fate) => refuse(&tally, request.targets, &fate, limits),
                None => {
                    router.dispatch(Action::Deliver(message), request.targets, order, &tally).await
                }
            };
            sends.push((id, slots));
        }
        Self { tally, sends }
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
        self.sends.into_iter().map(respond).collect()
    }
}

fn require_implemented(send: &SendRequest) -> Result<(), Status> {
    let is_plain = send.ttl.is_none() && !send.confirm && !send.receipt;
    is_plain
        .then_some(())
        .ok_or_else(|| Status::unimplemented("ttl, confirm and receipt are not implemented"))
}

/// Finds what makes a request senseless as a whole.
fn check(send: &SendRequest, limits: &Limits) -> Result<(), Status> {
    if send.targets.is_empty() {
        return Err(invalid("targets", "there must be at least one"));
    }
    if send.targets.len() > limits.targets_per_send {
        return Err(invalid(
            "targets",
            format!("there are more than max-targets ({})", limits.targets_per_send),
        ));
    }
    let message = send.message.as_ref().ok_or_else(|| invalid("message", "it is missing"))?;
    ServiceName::check(&message.service).map_err(|error| invalid("message.service", error))
}

fn oversize(message: &Message, limits: &Limits) -> Option<Fate> {
    if message.body.len() > limits.body_bytes {
        return Some(Fate::rejected(format!(
            "the body is too large: over max-body ({} bytes)",
            limits.body_bytes
        )));
    }
    (message.metadata_len() > Limits::METADATA_BYTES).then(|| {
        Fate::rejected(format!(
            "the fields besides the body are too large: over {} bytes",
            Limits::METADATA_BYTES
        ))
    })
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
