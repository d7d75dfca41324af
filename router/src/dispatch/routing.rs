//! Taking a job to the node that owns its address.
//!
//! With a cached route that happens at once. Otherwise the job waits in its identity's *lane* while
//! one task looks the identity up. While there is a lane, every job for the identity joins it, so
//! they keep their order, and no other identity waits.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::{Mutex, MutexGuard};
use tokio_util::task::task_tracker::TaskTrackerToken;
use trunkline_model::{Address, Fate, Fence, NodeId, Route, Target};

use super::Job;
use super::cache::{Cached, Entry, RouteCache};
use super::locate::{Coverage, Finding};
use super::select::select;
use crate::Router;
use crate::cluster::{Errand, Peer, Roster};

pub(crate) struct Dispatcher {
    shards: [Mutex<Shard>; SHARDS],
    hasher: RandomState,
    last_number: AtomicU64,
}

struct Shard {
    cache: RouteCache,
    /// By bare identity.
    lanes: HashMap<Address, VecDeque<Waiting>>,
}

struct Waiting {
    job: Job,
    /// Whether the current lookup began after the job did. Only then can it show an absence.
    is_covered: bool,
    _token: Option<TaskTrackerToken>,
}

impl Dispatcher {
    pub(crate) fn new(capacity: NonZeroUsize) -> Self {
        let shard = |_| {
            Mutex::new(Shard {
                cache: RouteCache::new(capacity.get().div_ceil(SHARDS)),
                lanes: HashMap::default(),
            })
        };
        Self {
            shards: std::array::from_fn(shard),
            hasher: RandomState::default(),
            last_number: AtomicU64::new(0),
        }
    }

    pub(super) fn next_number(&self) -> u64 {
        self.last_number.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// Returns the node of the older route that this one replaces.
    pub(crate) fn learn(&self, route: Route) -> Option<NodeId> {
        self.shard(&route.address).cache.learn(route)
    }

    pub(crate) fn forget(&self, address: &Address, fence: Fence) {
        self.shard(address).cache.forget(address, fence);
    }

    fn shard(&self, address: &Address) -> MutexGuard<'_, Shard> {
        self.shards[self.hasher.hash_one(address.identity()) as usize % SHARDS].lock()
    }
}

impl Router {
    pub(super) fn route(self: &Arc<Self>, job: Job) {
        let shard = &mut *self.dispatcher.shard(&job.address);
        if let Some(lane) = shard.lanes.get_mut(job.address.identity()) {
            // One that comes back from a node goes ahead of those that came after it.
            let place =
                lane.partition_point(|waiting| waiting.job.mission.number <= job.mission.number);
            return lane.insert(place, job.into());
        }
        let roster = self.roster.read();
        let entry = shard.cache.entry(&job.address);
        if is_cached(entry.as_deref(), &roster, &job) {
            return forward(entry, &roster, job, &Coverage::Complete);
        }
        let identity = job.address.bare();
        shard.lanes.insert(identity.clone(), [job.into()].into());
        self.tasks.spawn(self.clone().work_lane(identity));
    }

    /// The node said "not here": the client has left, or moved.
    pub(crate) fn reroute(self: &Arc<Self>, mut job: Job, fence: Fence) {
        self.dispatcher.forget(&job.address, fence);
        job.stale.push(fence);
        if job.stale.len() > MAX_DETOURS {
            job.report(Fate::unavailable("the client keeps moving"))
        } else {
            self.route(job)
        }
    }

    async fn work_lane(self: Arc<Self>, identity: Address) {
        let mut finding = None;
        loop {
            let generation = self.roster.read().generation();
            let Some((address, stale)) = self.advance_lane(&identity, finding.take()) else {
                return;
            };
            self.metrics.lookups.inc();
            finding = Some((self.locate(&address, &stale).await, generation));
        }
    }

    /// Sends on every job that can go. Returns what to look up for the first that cannot, or ends
    /// the lane.
    fn advance_lane(
        &self,
        identity: &Address,
        finding: Option<(Finding, Option<u64>)>,
    ) -> Option<(Address, Vec<Fence>)> {
        let Shard { cache, lanes } = &mut *self.dispatcher.shard(identity);
        let (lane, roster) = (lanes.get_mut(identity)?, self.roster.read());

        cache.retain(identity, |route| roster.peer(&route.node).is_some());
        let coverage = finding.map(|(Finding { routes, coverage }, generation)| {
            routes
                .into_iter()
                .filter(|route| roster.peer(&route.node).is_some())
                .for_each(|route| drop(cache.learn(route)));
            if let (Coverage::Complete, Some(entry)) = (&coverage, cache.entry(identity)) {
                entry.complete_in = generation;
            }
            coverage
        });

        while let Some(Waiting { job, is_covered, .. }) = lane.front() {
            let coverage = match coverage.as_ref().filter(|_| *is_covered) {
                Some(Coverage::Only(address))
                    if *address != job.address || job.must_select() || !has_route(cache, job) =>
                {
                    None
                }
                coverage => coverage,
            };
            let Some(coverage) = coverage.or_else(|| {
                is_cached(cache.entry(identity).as_deref(), &roster, job)
                    .then_some(&Coverage::Complete)
            }) else {
                let wanted = (job.scope(), job.stale.clone());
                // Another job's lookup may have brought it back, and it would hide an older route.
                job.stale.iter().for_each(|&stale| cache.forget(&job.address, stale));
                lane.iter_mut().for_each(|waiting| waiting.is_covered = true);
                return Some(wanted);
            };
            let Waiting { job, _token, .. } = lane.pop_front()?;
            forward(cache.entry(identity), &roster, job, coverage);
        }
        lanes.remove(identity);
        None
    }
}

impl From<Job> for Waiting {
    fn from(job: Job) -> Self {
        Self { _token: job.mission.waiting_token(), job, is_covered: false }
    }
}

fn leads_to(cached: &Cached, job: &Job) -> bool {
    (job.must_select() || job.address.includes(&cached.route.address))
        && !job.stale.contains(&cached.route.fence)
}

fn has_route(cache: &mut RouteCache, job: &Job) -> bool {
    cache
        .entry(&job.address)
        .is_some_and(|entry| entry.routes.iter().any(|cached| leads_to(cached, job)))
}

/// Whether the cache alone can be trusted with this job. A node without a link cannot say "not
/// here", so a route to one is checked against the store first.
fn is_cached(entry: Option<&Entry>, roster: &Roster, job: &Job) -> bool {
    let Some(entry) = entry else { return false };
    let mut routes = entry.routes.iter().filter(|cached| leads_to(cached, job)).peekable();
    routes.peek().is_some()
        && routes.all(|cached| roster.peer(&cached.route.node).is_some_and(|peer| peer.is_linked()))
        && ((job.address.is_full() && !job.must_select())
            || (entry.complete_in.is_some() && entry.complete_in == roster.generation()))
}

/// Sends a job down its cached routes, and accounts for any that `coverage` says may be missing.
fn forward(entry: Option<&mut Entry>, roster: &Roster, mut job: Job, coverage: &Coverage) {
    let routes = entry.map_or(&mut [][..], |entry| &mut entry.routes);
    routes.sort_unstable_by_key(|cached| Reverse(cached.route.fence));
    let mut routes = routes.iter_mut();
    if job.must_select() {
        // Nothing is kept for an instance that is absent while its identity is not.
        if job.address.is_full()
            && routes.as_slice().iter().any(|cached| !cached.route.reception.is_away)
        {
            job.fallback = None;
        }
        let chosen = select(&job.address, routes.by_ref());
        // If the only one turns out to have left, the mailbox is still there.
        let mut fallback =
            job.fallback.take_if(|_| !chosen.is_empty()).filter(|_| chosen.len() == 1);
        for cached in chosen {
            let mut branch = job.branch(cached.route.address.clone());
            branch.fallback = fallback.take();
            match roster.peer(&cached.route.node) {
                Some(peer) => submit(peer, cached, branch),
                None => branch.found_no_more(),
            }
        }
    }
    let mut is_served_apart = false;
    for cached in routes {
        let Some(peer) = roster.peer(&cached.route.node).filter(|_| leads_to(cached, &job)) else {
            continue;
        };
        if job.address.is_full() {
            return submit(peer, cached, job);
        }
        if job.mission.is_for_one() {
            submit(peer, cached, job.branch(cached.route.address.clone()));
            return job.found_no_more();
        }
        if job.mission.named.contains(&Target::Client(cached.route.address.clone())) {
            is_served_apart = true;
        } else {
            submit(peer, cached, job.branch(cached.route.address.clone()));
        }
    }
    match coverage {
        Coverage::Lacking(node) => {
            job.report(Fate::unavailable(format!("node {node} may have it, and cannot be asked")))
        }
        _ if is_served_apart => job.left_to_others(),
        Coverage::Complete => job.found_no_more(),
        Coverage::KnownNodes | Coverage::Only(_) => job.found_no_more_in_doubt(),
    }
}

fn submit(peer: &Peer, cached: &mut Cached, job: Job) {
    if !job.stale.is_empty() && job.mission.is_overtaken(cached.newest_mission) {
        return job.report(Fate::unavailable(
            "the client moved, and a later message has reached it first",
        ));
    }
    cached.newest_mission = cached.newest_mission.max(job.mission.number);
    peer.submit(Errand::Unicast(job, cached.route.fence), Instant::now());
}

const SHARDS: usize = 16;
const MAX_DETOURS: usize = 8;
