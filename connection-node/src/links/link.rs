//! The sending half of one link.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Instant;

use foldhash::HashMap;
use futures_util::task::AtomicWaker;
use futures_util::{Stream, stream};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::mpsc;
use trunkline_model::{AccessRule, Limits};
use trunkline_proto::link::v1::{Up, UpBatch, Welcome, up};
use trunkline_runtime::link::BATCH_BYTES;

use super::asking::Questions;

pub(crate) struct Link {
    pub(crate) id: u64,
    router: OnceLock<RouterFacts>,
    pub(super) rules: Mutex<Vec<AccessRule>>,
    queue: Mutex<Queue>,
    sender: AtomicWaker,
    pub(super) questions: Questions,
    /// Logins that are waiting for this router, by serial.
    arrivals: Mutex<HashMap<u64, mpsc::Sender<Infallible>>>,
}

/// What a router says of itself.
pub(super) struct RouterFacts {
    pub(super) id: String,
    pub(super) outbound: bool,
    pub(super) inbound: bool,
}

#[derive(Default)]
struct Queue {
    /// Set while a batch of requests is being answered. A followup must not overtake its answer.
    deferred: Option<Vec<up::Kind>>,
    items: VecDeque<Up>,
    bytes: usize,
    owes_heartbeat: bool,
    closed: bool,
}

impl Link {
    pub(super) fn new() -> Arc<Self> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self {
            id: LAST_ID.fetch_add(1, Ordering::Relaxed),
            router: OnceLock::new(),
            rules: Mutex::default(),
            queue: Mutex::default(),
            sender: AtomicWaker::new(),
            questions: Questions::default(),
            arrivals: Mutex::default(),
        })
    }

    pub(super) fn welcomed(&self, welcome: Welcome) {
        // A rule of a kind that this release does not know allows nothing.
        *self.rules.lock() = welcome.rules.iter().filter_map(|rule| rule.parse().ok()).collect();
        self.router.get_or_init(|| RouterFacts {
            id: welcome.router_id,
            outbound: welcome.outbound,
            inbound: welcome.inbound,
        });
    }

    pub(super) fn router(&self) -> &RouterFacts {
        static UNKNOWN: RouterFacts =
            RouterFacts { id: String::new(), outbound: false, inbound: false };
        self.router.get().unwrap_or(&UNKNOWN)
    }

    pub(crate) fn send(&self, kind: up::Kind) {
        self.send_with(|| kind);
    }

    /// Nothing else is queued between the making of the item and its own place in the queue.
    pub(super) fn send_with(&self, make: impl FnOnce() -> up::Kind) {
        self.queue.lock().push(make);
        self.sender.wake();
    }

    pub(super) fn send_after_answers(&self, kind: up::Kind) {
        match &mut *self.queue.lock() {
            Queue { deferred: Some(deferred), .. } => deferred.push(kind),
            queue => queue.push(|| kind),
        }
        self.sender.wake();
    }

    pub(super) fn answering(&self, answer: impl FnOnce()) {
        self.queue.lock().deferred = Some(Vec::new());
        answer();
        let deferred = self.queue.lock().deferred.take();
        deferred.into_iter().flatten().for_each(|kind| self.send(kind));
    }

    pub(super) fn heartbeat(&self) {
        self.queue.lock().owes_heartbeat = true;
        self.sender.wake();
        self.arrivals.lock().retain(|_, waiter| !waiter.is_closed());
        self.questions.expire(Instant::now());
    }

    pub(super) fn hold_until_known(&self, serial: u64, waiter: mpsc::Sender<Infallible>) {
        self.arrivals.lock().insert(serial, waiter);
    }

    pub(super) fn arrival_known(&self, serial: u64) {
        self.arrivals.lock().remove(&serial);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.queue.lock().closed
    }

    pub(super) fn close(&self) {
        *self.queue.lock() = Queue { closed: true, ..Queue::default() };
        self.sender.wake();
        self.arrivals.lock().clear();
        self.questions.clear();
    }

    /// Each batch is whatever has gathered while the transport was busy with the last.
    pub(super) fn batches(self: Arc<Self>) -> impl Stream<Item = UpBatch> {
        stream::poll_fn(move |cx| self.poll_batch(cx))
    }

    fn poll_batch(&self, cx: &Context<'_>) -> Poll<Option<UpBatch>> {
        self.sender.register(cx.waker());
        let mut queue = self.queue.lock();
        if queue.closed {
            return Poll::Ready(None);
        }
        if !std::mem::take(&mut queue.owes_heartbeat) && queue.items.is_empty() {
            return Poll::Pending;
        }
        if queue.bytes <= BATCH_BYTES {
            queue.bytes = 0;
            return Poll::Ready(Some(UpBatch { items: std::mem::take(&mut queue.items).into() }));
        }
        let (mut items, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(item) = queue.items.pop_front()
        {
            bytes += item.encoded_len();
            items.push(item);
        }
        queue.bytes -= bytes;
        Poll::Ready(Some(UpBatch { items }))
    }
}

impl Queue {
    /// A router that falls too far behind loses its link, since both ends know how to recover from
    /// that, and neither from a gap.
    fn push(&mut self, make: impl FnOnce() -> up::Kind) {
        self.closed |= self.bytes > QUEUE_BYTES;
        if !self.closed {
            let item = Up { kind: Some(make()) };
            self.bytes += item.encoded_len();
            self.items.push_back(item);
        }
    }
}

/// More than the uplink can hold, so that only a router that has stopped reading can fill it.
const QUEUE_BYTES: usize = 2 * Limits::HELD_CEILING;
