//! Presence watchers: feeding their views from the links, and their streams from their views.

mod view;

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::sleep;
use tonic::Status;
use trunkline_model::{Fence, NodeId, Pattern, Presence, Route};
use trunkline_proto::link::v1::{Login, Roll, RollCall, down};
use trunkline_proto::v1::{PresenceChange, WatchPresenceResponse};

use self::view::View;
use crate::Router;
use crate::cluster::Peer;

#[derive(Default)]
pub(crate) struct Watchers(Mutex<State>);

#[derive(Default)]
struct State {
    by_id: HashMap<u64, Watcher>,
    last_id: u64,
}

/// Each has its own share of the watchers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Audience {
    Backends,
    Clients,
}

struct Watcher {
    audience: Audience,
    pattern: Pattern,
    view: View,
    /// What is left to send of the snapshot, until the response that completes it has gone.
    snapshot: Option<VecDeque<Presence>>,
    /// The most changes that may wait. A node's death must fit, so it grows with the view.
    backlog: usize,
    /// When it last had word from every live node.
    all_heard_at: Instant,
    ending: Option<Status>,
    reader: Option<Waker>,
}

/// One `WatchPresence` call. Dropping it ends the watch.
pub(crate) struct Watch {
    router: Arc<Router>,
    id: u64,
}

impl Router {
    pub(crate) fn watch(
        self: &Arc<Self>,
        pattern: Pattern,
        audience: Audience,
    ) -> Result<Watch, Status> {
        let mut state = self.watchers.0.lock();
        if state.by_id.values().filter(|watcher| watcher.audience == audience).count()
            >= MAX_WATCHERS
        {
            return Err(Status::resource_exhausted(format!(
                "this router has {MAX_WATCHERS} watchers already"
            )));
        }
        state.last_id += 1;
        let (id, view, all_heard_at) = (state.last_id, View::default(), Instant::now());
        let watcher = Watcher {
            audience,
            pattern,
            view,
            snapshot: None,
            backlog: 0,
            all_heard_at,
            ending: None,
            reader: None,
        };
        let watcher = state.by_id.entry(id).or_insert(watcher);
        self.roster.read().peers().iter().for_each(|peer| watcher.call_roll(id, peer));
        Ok(Watch { router: self.clone(), id })
    }

    /// Changes the watchers that are still going, and lets their readers know.
    fn update_watchers(&self, mut update: impl FnMut(u64, &mut Watcher)) {
        for (&id, watcher) in
            self.watchers.0.lock().by_id.iter_mut().filter(|(_, watcher)| watcher.ending.is_none())
        {
            watcher.backlog =
                watcher.backlog.max(self.config.limits.get().watch_backlog + watcher.view.len());
            update(id, watcher);
            if watcher.view.changes.len() > watcher.backlog {
                watcher.end(Status::aborted(
                    "the watcher is behind by more than max-watch-backlog; start again",
                ));
            }
            let has_news = watcher.ending.is_some()
                || watcher.snapshot.is_some()
                || !watcher.view.changes.is_empty();
            if let Some(reader) = watcher.reader.take_if(|_| has_news) {
                reader.wake();
            }
        }
    }

    pub(crate) fn watchers_see_link(&self, peer: &Peer) {
        self.update_watchers(|id, watcher| watcher.call_roll(id, peer));
    }

    pub(crate) fn watchers_see_arrival(&self, node: &NodeId, login: &Login) {
        self.update_watchers(|_, watcher| watcher.see(node, login));
    }

    pub(crate) fn watchers_see_departure(&self, route: &Route, superseded: bool) {
        self.update_watchers(|_, watcher| {
            watcher.view.handle_departure(&route.address, route.fence, superseded, Instant::now())
        });
    }

    pub(crate) fn watchers_see_roll(&self, node: &NodeId, roll: &Roll) {
        self.update_watchers(|id, watcher| {
            if id == roll.watcher {
                roll.logins.iter().for_each(|login| watcher.see(node, login));
                if roll.is_last {
                    watcher.view.handle_roll_end(node, roll.round, Instant::now());
                }
            }
        });
    }

    pub(crate) fn watchers_see_death(&self, node: &NodeId) {
        self.update_watchers(|_, watcher| watcher.view.handle_death(node));
    }
}

/// Completes snapshots, and ends the watchers that can no longer be told the truth.
pub(crate) async fn keep_watching(router: Arc<Router>) {
    loop {
        sleep(TICK).await;
        let now = Instant::now();
        router.update_watchers(|_, watcher| {
            let roster = router.roster.read();
            let unheard = roster
                .peers()
                .into_iter()
                .find(|peer| !peer.is_linked() || !watcher.view.has_roll_of(&peer.id));
            match unheard {
                _ if router.closing_api.is_cancelled() => {
                    watcher.end(Status::unavailable("the router is shutting down; start again"))
                }
                None if roster.knows_cluster() && roster.may_lack_nodes_until(now).is_none() => {
                    watcher.all_heard_at = now;
                    if let Some(snapshot) = watcher.view.handle_all_heard(now) {
                        watcher.snapshot = Some(snapshot.into());
                    }
                }
                // By now a node that is merely dead would have been found so.
                _ if now
                    > watcher.all_heard_at
                        + 2 * router.config.limits.get().lease
                        + UNHEARD_GRACE =>
                {
                    watcher.end(Status::unavailable(
                        "this router cannot hear from every node; start again",
                    ));
                }
                _ => {}
            }
        });
    }
}

impl Watcher {
    fn call_roll(&mut self, id: u64, peer: &Peer) {
        let round = self.view.call_roll(&peer.id);
        peer.notify(down::Kind::RollCall(RollCall {
            watcher: id,
            round,
            pattern: self.pattern.to_string(),
        }));
    }

    fn see(&mut self, node: &NodeId, login: &Login) {
        if let Some(client) =
            login.presence(node).ok().filter(|client| self.pattern.matches(&client.address))
        {
            self.view.handle_arrival(client, Fence(login.fence));
        }
    }

    fn end(&mut self, status: Status) {
        (self.view, self.snapshot, self.ending) = (View::default(), None, Some(status));
    }
}

impl Watch {
    pub(crate) fn poll_next(
        &self,
        cx: &Context<'_>,
    ) -> Poll<Option<Result<WatchPresenceResponse, Status>>> {
        let mut state = self.router.watchers.0.lock();
        let Some(watcher) = state.by_id.get_mut(&self.id) else { return Poll::Ready(None) };
        if watcher.ending.is_some() {
            return Poll::Ready(
                state.by_id.remove(&self.id).and_then(|watcher| watcher.ending).map(Err),
            );
        }
        let response = match &mut watcher.snapshot {
            Some(snapshot) => {
                let changes = fill(|| Some((snapshot.pop_front()?, true)));
                WatchPresenceResponse {
                    changes,
                    synced: watcher.snapshot.take_if(|rest| rest.is_empty()).is_some(),
                }
            }
            None if watcher.view.changes.is_empty() => {
                watcher.reader = Some(cx.waker().clone());
                return Poll::Pending;
            }
            None => WatchPresenceResponse {
                changes: fill(|| watcher.view.changes.pop_front()),
                synced: false,
            },
        };
        Poll::Ready(Some(Ok(response)))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.router.watchers.0.lock().by_id.remove(&self.id);
    }
}

/// One response's worth.
fn fill(mut next: impl FnMut() -> Option<(Presence, bool)>) -> Vec<PresenceChange> {
    let (mut changes, mut bytes) = (Vec::new(), 0);
    while bytes < RESPONSE_BYTES
        && let Some((client, online)) = next()
    {
        let change = PresenceChange { client: Some(client.into()), online };
        bytes += change.encoded_len();
        changes.push(change);
    }
    changes
}

/// Each keeps its own copy of the presence that it matches.
const MAX_WATCHERS: usize = 256;
const RESPONSE_BYTES: usize = 256 * 1024;
const TICK: Duration = Duration::from_millis(50);
const UNHEARD_GRACE: Duration = Duration::from_secs(5);
