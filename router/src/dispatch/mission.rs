//! One send, and its share for each target.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use trunkline_model::{Address, Fate, Fence, Format, Message, Outcome, Target};
use trunkline_proto::link::v1::{self as link, action};

use super::LiveReceipt;
use super::tally::{Report, Ticket};
use crate::Router;

/// What is to be done at each connection.
pub(crate) enum Action {
    Deliver(Message),
    Call { message: Message, reply: Arc<OnceLock<Message>> },
    Disconnect { reason: String },
}

/// What the sender asks for beyond delivery to whoever is connected.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    pub(crate) ttl: Option<Duration>,
    /// The mailbox is only for an exact target that cannot be reached now, and the sender, who is a
    /// client, is told if the message expires there.
    pub(crate) only_if_absent: bool,
    /// Each connection's reception decides whether it gets it, and only an account has a mailbox.
    pub(crate) selective: bool,
    /// The outcome waits for the client's confirmation, or its reply.
    pub(crate) confirm: bool,
    pub(crate) receipt: bool,
    /// How long the client has for that. Set if anything waits for it.
    pub(crate) wait_until: Option<Instant>,
}

impl Terms {
    /// Refuses a target at which they cannot be kept.
    pub(super) fn admit(&self, target: Target) -> Result<Target, Fate> {
        let reason = match target {
            Target::Wildcard(_) if self.ttl.is_some() && !self.only_if_absent => {
                "a ttl needs a mailbox, and a wildcard has none"
            }
            Target::Topic(_) if self.ttl.is_some() => {
                "a ttl needs a mailbox, and a topic has its history instead"
            }
            Target::Wildcard(_) | Target::Topic(_) if self.receipt => {
                "a receipt is for one client, not a wildcard or a topic"
            }
            Target::Topic(_) if self.confirm => "a topic's messages are not confirmed",
            target => return Ok(target),
        };
        Err(Fate::rejected(reason))
    }
}

pub(crate) struct Mission {
    action: Action,
    pub(crate) terms: Terms,
    /// Missions are numbered in the order in which this router took them.
    pub(super) number: u64,
    order: Option<Arc<Order>>,
    /// All its targets, if it has several. A connection that more than one includes is served for
    /// the narrowest alone.
    pub(super) named: HashSet<Target>,
    /// Whether its body suits each format, worked out once for all its targets.
    suits: [OnceLock<Result<(), &'static str>>; 3],
}

impl Mission {
    pub(super) fn new(
        action: Action,
        terms: Terms,
        number: u64,
        order: Option<Arc<Order>>,
        named: HashSet<Target>,
    ) -> Self {
        Self { action, terms, number, order, named, suits: Default::default() }
    }

    /// Refuses a target that could never be given the message, before it is stored for it.
    pub(super) fn check_format(&self, target: Target) -> Result<Target, Fate> {
        if let (Target::Client(address), Some(message)) = (&target, self.message()) {
            let format = Format::of(address.scheme());
            self.suits[format as usize]
                .get_or_init(|| format.check(message))
                .map_err(Fate::rejected)?;
        }
        Ok(target)
    }

    pub(super) fn message(&self) -> Option<&Message> {
        match &self.action {
            Action::Deliver(message) | Action::Call { message, .. } => Some(message),
            Action::Disconnect { .. } => None,
        }
    }

    /// Whether, of an identity's connections, it is for the newest alone.
    pub(super) fn is_for_one(&self) -> bool {
        matches!(self.action, Action::Call { .. })
    }

    pub(crate) fn weight(&self) -> usize {
        self.message().map_or(size_of::<Self>(), Message::weight)
    }

    pub(crate) fn encode(&self, now: Instant) -> link::Action {
        let kind = match &self.action {
            Action::Deliver(message) => action::Kind::Deliver(message.clone().into()),
            Action::Call { message, .. } => action::Kind::Call(message.clone().into()),
            Action::Disconnect { reason } => action::Kind::Disconnect(reason.clone()),
        };
        let wait =
            self.terms.wait_until.map(|until| until.saturating_duration_since(now).as_millis() + 1);
        link::Action {
            kind: Some(kind),
            sender: self
                .message()
                .and_then(|message| message.sender.as_ref())
                .map(Address::to_string)
                .unwrap_or_default(),
            followup_millis: wait.unwrap_or(0).try_into().unwrap_or(u32::MAX),
        }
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
    /// The routes on which it was told "not here".
    pub(super) stale: Vec<Fence>,
    pub(crate) receipt: Option<Arc<LiveReceipt>>,
    /// Set while it has a mailbox to fall back on.
    pub(super) fallback: Option<Arc<Router>>,
    /// The instance that it was for, if it has been turned to the identity's mailbox.
    pub(super) meant_for: Option<Address>,
    ticket: Ticket,
    /// Whether it is one of several connections of the identity that was the target.
    pub(super) is_branch: bool,
}

impl Job {
    pub(super) fn new(address: Address, mission: Arc<Mission>, ticket: Ticket) -> Self {
        Self {
            address,
            mission,
            stale: Vec::new(),
            receipt: None,
            fallback: None,
            meant_for: None,
            ticket,
            is_branch: false,
        }
    }

    /// The same job for one instance of a bare identity.
    pub(super) fn branch(&self, address: Address) -> Self {
        Self {
            is_branch: true,
            receipt: self.receipt.clone(),
            ..Self::new(address, self.mission.clone(), self.ticket.split())
        }
    }

    /// Whether it has yet to choose among all of its identity's connections.
    pub(super) fn must_select(&self) -> bool {
        self.mission.terms.selective && !self.is_branch
    }

    /// What it needs the routes of.
    pub(super) fn scope(&self) -> Address {
        if self.must_select() { self.address.bare() } else { self.address.clone() }
    }

    pub(crate) fn confirm(self, reply: Option<Message>) {
        if let (Action::Call { reply: place, .. }, Some(reply)) = (&self.mission.action, reply) {
            place.get_or_init(|| reply);
        }
        if let Some(receipt) = &self.receipt {
            receipt.delivered();
        }
        self.report(Fate::DELIVERED);
    }

    pub(crate) fn report(mut self, fate: Fate) {
        let falls_back = fate.outcome == Outcome::Unavailable && !self.mission.terms.selective;
        if let Some(router) = self.fallback.take().filter(|_| falls_back) {
            return router.store_mail(self);
        }
        if let (Some(receipt), Outcome::Sent | Outcome::Unknown) = (&self.receipt, fate.outcome) {
            receipt.may_have_left();
        }
        self.ticket.report(Report {
            connection: self.is_branch.then_some(self.address),
            fate,
            count: 1,
        });
    }

    /// Ends it with nothing to report. A target about which nothing is reported is OFFLINE.
    pub(super) fn found_no_more(self) {
        self.fall_back_or(Ticket::close);
    }

    /// Likewise, but a target about which nothing is reported is UNAVAILABLE.
    pub(super) fn found_no_more_in_doubt(self) {
        self.fall_back_or(Ticket::close_in_doubt);
    }

    /// Ends it because another target of the same send serves all that it would have reached.
    pub(super) fn left_to_others(self) {
        self.ticket.waive();
    }

    fn fall_back_or(mut self, close: fn(Ticket)) {
        match self.fallback.take() {
            Some(router) => router.store_mail(self),
            None => close(self.ticket),
        }
    }
}
