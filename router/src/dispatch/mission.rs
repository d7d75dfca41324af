//! One send, and its share for each target.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use trunkline_model::{Address, Fate, Fence, Message, Target};
use trunkline_proto::link::v1::{self as link, action};

use super::tally::{Report, Ticket};

/// What is to be done at each connection.
pub(crate) enum Action {
    Deliver(Message),
    Disconnect { reason: String },
}

pub(crate) struct Mission {
    action: Action,
    /// Missions are numbered in the order in which this router took them.
    pub(super) number: u64,
    order: Option<Arc<Order>>,
    /// All its targets, if it has several. A connection that more than one includes is served for
    /// the narrowest alone.
    pub(super) named: HashSet<Target>,
}

impl Mission {
    pub(super) fn new(
        action: Action,
        number: u64,
        order: Option<Arc<Order>>,
        named: HashSet<Target>,
    ) -> Self {
        Self { action, number, order, named }
    }

    pub(crate) fn weight(&self) -> usize {
        match &self.action {
            Action::Deliver(message) => message.weight(),
            Action::Disconnect { reason } => reason.len(),
        }
    }

    pub(crate) fn encode(&self) -> link::Action {
        let kind = match &self.action {
            Action::Deliver(message) => action::Kind::Deliver(message.clone().into()),
            Action::Disconnect { reason } => action::Kind::Disconnect(reason.clone()),
        };
        link::Action { kind: Some(kind) }
    }

    /// Whether sending it now, on a route that mission `newest` has taken, could break its stream's
    /// order.
    pub(super) fn is_overtaken(&self, newest: u64) -> bool {
        self.order.as_ref().is_some_and(|order| {
            newest.max(order.last_fanout.load(Ordering::Relaxed)) > self.number
        })
    }

    /// Held by a job for as long as it waits for a route.
    pub(super) fn waiting_token(&self) -> Option<TaskTrackerToken> {
        self.order.as_ref().map(|order| order.waiting.token())
    }
}

/// What one `SendStream` needs to keep its wildcards in order with its other sends. Sends to one
/// identity keep their order without it.
#[derive(Default)]
pub(crate) struct Order {
    waiting: TaskTracker,
    last_fanout: AtomicU64,
}

impl Order {
    /// Waits until none of the stream's earlier sends is still looking for its node.
    pub(super) async fn make_way_for(&self, fanout: &Mission) {
        self.waiting.close();
        self.waiting.wait().await;
        self.waiting.reopen();
        self.last_fanout.store(fanout.number, Ordering::Relaxed);
    }
}

/// A mission to one address.
pub(crate) struct Job {
    pub(crate) address: Address,
    pub(crate) mission: Arc<Mission>,
    /// The route on which it was told "not here".
    pub(super) stale: Option<Fence>,
    pub(super) detours: u8,
    ticket: Ticket,
    /// Whether it is one of several connections of the identity that was the target.
    is_branch: bool,
}

impl Job {
    pub(super) fn new(address: Address, mission: Arc<Mission>, ticket: Ticket) -> Self {
        Self { address, mission, stale: None, detours: 0, ticket, is_branch: false }
    }

    /// The same job for one instance of a bare identity.
    pub(super) fn branch(&self, address: Address) -> Self {
        Self { is_branch: true, ..Self::new(address, self.mission.clone(), self.ticket.split()) }
    }

    pub(crate) fn report(self, fate: Fate) {
        self.ticket.report(Report {
            connection: self.is_branch.then_some(self.address),
            fate,
            count: 1,
        });
    }

    /// Ends it with nothing to report. A target about which nothing is reported is OFFLINE.
    pub(super) fn found_no_more(self) {
        self.ticket.close();
    }

    /// Likewise, but a target about which nothing is reported is UNAVAILABLE.
    pub(super) fn found_no_more_in_doubt(self) {
        self.ticket.close_in_doubt();
    }

    /// Ends it because another target of the same send serves all that it would have reached.
    pub(super) fn left_to_others(self) {
        self.ticket.waive();
    }
}
