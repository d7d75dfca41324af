//! The errands that are waiting for one node, or for its answer. No I/O and no clock.
//!
//! The queue belongs to the node and not to its link. So a send to a node that is between links
//! waits here, in order, and holds up nothing that is bound elsewhere.

use std::collections::VecDeque;
use std::mem::take;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use trunkline_model::{Fate, Limits, NodeId};
use trunkline_proto::link::v1::{Down, DownBatch, Request, down};
use trunkline_proto::v1;
use trunkline_runtime::link::BATCH_BYTES;

use super::Errand;
use super::followups::Followups;

pub(crate) struct Peer {
    pub(crate) id: NodeId,
    pub(crate) load: Mutex<v1::Node>,
    pub(super) followups: Followups,
    /// Mirrors the state, because it is read for every send.
    linked: AtomicBool,
    state: Mutex<State>,
}

/// Tells one of a node's links from those before and after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkId(u64);

/// Errands that can no longer be answered, for the caller to fail once it holds no lock.
pub(crate) type Failures = Vec<(Errand, Fate)>;

#[derive(Default)]
struct State {
    link: Option<LinkId>,
    sender: Option<Waker>,
    is_buried: bool,
    owes_heartbeat: bool,
    notices: Vec<Down>,
    waiting: VecDeque<Entry>,
    /// These have no deadline, and outlive a link.
    patient: VecDeque<Entry>,
    in_flight: HashMap<u64, Entry>,
    bytes: usize,
    last_id: u64,
}

struct Entry {
    errand: Errand,
    weight: usize,
    deadline: Instant,
}

impl Peer {
    pub(super) fn new(id: NodeId) -> Self {
        Self {
            id,
            load: Mutex::default(),
            followups: Followups::default(),
            linked: AtomicBool::new(false),
            state: Mutex::default(),
        }
    }

    pub(crate) fn is_linked(&self) -> bool {
        self.linked.load(Ordering::Relaxed)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub(crate) fn submit(&self, errand: Errand, now: Instant) {
        let mut state = self.state.lock();
        let follows =
            errand.follows(state.waiting.back().and_then(|last| last.errand.shared_mission()));
        let weight = errand.weight(follows);
        let limit = if errand.is_patient() { 2 * QUEUE_BYTES } else { QUEUE_BYTES };
        if state.is_buried || state.bytes + weight > limit {
            let why = if state.is_buried { "has gone" } else { "is too far behind" };
            drop(state);
            return errand.fail(Fate::unavailable(format!("node {} {why}", self.id)));
        }
        state.bytes += weight;
        let queue = if errand.is_patient() { &mut state.patient } else { &mut state.waiting };
        queue.push_back(Entry { errand, weight, deadline: now + HOLD_TIME });
        wake_sender(state);
    }

    /// Sends something that needs no answer. It may be lost: the node has its own deadline.
    pub(crate) fn notify(&self, kind: down::Kind) {
        let mut state = self.state.lock();
        if state.link.is_some() && state.notices.len() < MAX_NOTICES {
            state.notices.push(Down { kind: Some(kind) });
            wake_sender(state);
        }
    }

    pub(super) fn heartbeat(&self) {
        let mut state = self.state.lock();
        state.owes_heartbeat = true;
        wake_sender(state);
    }

    /// Puts a new link in use, in place of any old one.
    pub(super) fn attach(&self) -> (LinkId, Failures) {
        let mut state = self.state.lock();
        let failures = self.end_link(&mut state);
        state.last_id += 1;
        let link = LinkId(state.last_id);
        state.link = Some(link);
        self.linked.store(true, Ordering::Relaxed);
        (link, failures)
    }

    pub(super) fn detach(&self, link: LinkId) -> Failures {
        let mut state = self.state.lock();
        if state.link == Some(link) { self.end_link(&mut state) } else { Failures::new() }
    }

    pub(super) fn is_attached(&self, link: LinkId) -> bool {
        self.state.lock().link == Some(link)
    }

    /// Gives up on a dead node.
    pub(super) fn bury(&self) -> Failures {
        let mut state = self.state.lock();
        state.is_buried = true;
        let entries = take(&mut state.waiting).into_iter().chain(take(&mut state.patient));
        entries
            .map(|entry| (entry.errand, Fate::unavailable(format!("node {} has gone", self.id))))
            .collect()
    }

    /// The errand that an answer is to, unless it has been given up on.
    pub(super) fn answered(&self, id: u64) -> Option<Errand> {
        let mut state = self.state.lock();
        let entry = state.in_flight.remove(&id)?;
        state.bytes -= entry.weight;
        Some(entry.errand)
    }

    pub(super) fn expire(&self, now: Instant) -> Failures {
        let (state, mut failures) = (&mut *self.state.lock(), Failures::new());
        while let Some(entry) = state.waiting.pop_front_if(|entry| entry.deadline <= now) {
            let why = if state.link.is_some() {
                "is too far behind"
            } else {
                "has no link to this router"
            };
            state.bytes -= entry.weight;
            failures.push((entry.errand, Fate::unavailable(format!("node {} {why}", self.id))));
        }
        for (_, entry) in state
            .in_flight
            .extract_if(|_, entry| entry.deadline <= now && !entry.errand.is_patient())
        {
            state.bytes -= entry.weight;
            failures.push((
                entry.errand,
                Fate::unknown(format!("node {} did not answer in time", self.id)),
            ));
        }
        failures
    }

    /// Each batch is whatever has gathered while the transport was busy with the last. From here on
    /// an errand may have left, so it can no longer be UNAVAILABLE.
    pub(super) fn poll_batch(
        &self,
        link: LinkId,
        cx: &Context<'_>,
        now: Instant,
    ) -> Poll<Option<DownBatch>> {
        let state = &mut *self.state.lock();
        if state.link != Some(link) {
            return Poll::Ready(None);
        }
        let (mut items, mut bytes, mut last_mission) = (take(&mut state.notices), 0, None);
        items.reserve(state.waiting.len().min(BATCH_BYTES / size_of::<Errand>()));
        while bytes < BATCH_BYTES
            && let Some(mut entry) = state.patient.pop_front().or_else(|| state.waiting.pop_front())
        {
            let follows = entry.errand.follows(last_mission.as_ref());
            if !follows && let Some(mission) = entry.errand.shared_mission() {
                last_mission = Some(mission.clone());
            }
            // The first body is not counted, or a large one would be sent once for each target.
            bytes += entry.errand.weight(follows || bytes == 0);
            state.last_id += 1;
            let request =
                Request { id: state.last_id, kind: Some(entry.errand.request(follows, now)) };
            items.push(Down { kind: Some(down::Kind::Request(request)) });
            entry.deadline = now + ANSWER_TIME;
            state.in_flight.insert(state.last_id, entry);
        }
        if take(&mut state.owes_heartbeat) || !items.is_empty() {
            return Poll::Ready(Some(DownBatch { items }));
        }
        state.sender = Some(cx.waker().clone());
        Poll::Pending
    }

    fn end_link(&self, state: &mut State) -> Failures {
        state.link = None;
        self.linked.store(false, Ordering::Relaxed);
        state.notices.clear();
        if let Some(sender) = state.sender.take() {
            sender.wake();
        }
        let mut failures = Failures::new();
        for entry in take(&mut state.in_flight).into_values() {
            if entry.errand.is_patient() {
                state.patient.push_back(entry);
            } else {
                state.bytes -= entry.weight;
                failures.push((
                    entry.errand,
                    Fate::unknown(format!("the link to node {} broke", self.id)),
                ));
            }
        }
        failures
    }
}

fn wake_sender(mut state: MutexGuard<'_, State>) {
    let sender = state.sender.take();
    drop(state);
    if let Some(sender) = sender {
        sender.wake();
    }
}

/// How long an errand waits for a link, or for its turn on one.
const HOLD_TIME: Duration = Duration::from_secs(2);
const ANSWER_TIME: Duration = Duration::from_secs(3);
const QUEUE_BYTES: usize = 2 * Limits::BODY_CEILING;
const MAX_NOTICES: usize = 100_000;

#[cfg(test)]
mod tests {
    use trunkline_model::{Fence, Outcome};
    use trunkline_proto::link::v1::request;

    use super::*;
    use crate::dispatch::tests::{job, mission};

    fn peer() -> Peer {
        Peer::new("n".parse().unwrap())
    }

    fn requests(peer: &Peer, link: LinkId, now: Instant) -> Vec<request::Kind> {
        let Poll::Ready(Some(batch)) =
            peer.poll_batch(link, &Context::from_waker(Waker::noop()), now)
        else {
            return Vec::new();
        };
        let request = |item: Down| match item.kind {
            Some(down::Kind::Request(request)) => request.kind,
            _ => None,
        };
        batch.items.into_iter().filter_map(request).collect()
    }

    fn outcomes(failures: Failures) -> Vec<Outcome> {
        failures.into_iter().map(|(_, fate)| fate.outcome).collect()
    }

    #[test]
    fn what_never_left_is_unavailable_and_what_did_is_unknown() {
        let (peer, now) = (peer(), Instant::now());
        let submit = || peer.submit(Errand::Unicast(job("pcp://a/b", &mission(1)), Fence(1)), now);
        submit();
        assert_eq!(outcomes(peer.expire(now + HOLD_TIME / 2)), []);
        assert_eq!(outcomes(peer.expire(now + HOLD_TIME)), [Outcome::Unavailable]);

        submit();
        let (link, _) = peer.attach();
        assert_eq!(requests(&peer, link, now).len(), 1);
        assert_eq!(outcomes(peer.expire(now + ANSWER_TIME)), [Outcome::Unknown]);

        submit();
        requests(&peer, link, now);
        assert_eq!(outcomes(peer.detach(link)), [Outcome::Unknown]);
        assert_eq!(peer.state.lock().bytes, 0);
    }

    #[test]
    fn a_patient_errand_is_sent_again_on_the_next_link() {
        let (peer, now) = (peer(), Instant::now());
        peer.submit(Errand::Wake("pcp://a/b".parse().unwrap()), now);
        let (old, _) = peer.attach();
        let sent = requests(&peer, old, now);
        assert_eq!(outcomes(peer.expire(now + 10 * ANSWER_TIME)), []);

        let (new, _) = peer.attach();
        assert_eq!(outcomes(peer.detach(old)), []);
        assert_eq!((sent.len(), requests(&peer, new, now)), (1, sent));
    }

    #[test]
    fn a_large_body_crosses_once_for_many_targets() {
        let (peer, now, mission) = (peer(), Instant::now(), mission(1024 * 1024));
        for target in 0..1000 {
            peer.submit(
                Errand::Unicast(job(&format!("pcp://{target}/b"), &mission), Fence(1)),
                now,
            );
        }
        let requests = requests(&peer, peer.attach().0, now);
        let with_body = requests.iter().filter(
            |kind| matches!(kind, request::Kind::Unicast(unicast) if unicast.action.is_some()),
        );
        assert_eq!((requests.len(), with_body.count()), (1000, 1));
    }
}
