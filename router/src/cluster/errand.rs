//! What a router asks of a node, and what it does with the answer.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;
use trunkline_model::{Address, Fate, Fence, Outcome, Route};
use trunkline_proto::link::v1::{Answer, Login, Unicast, down, request};

use super::Peer;
use super::followups::Awaiting;
use crate::Router;
use crate::dispatch::{FanoutJob, Job, Mission, Terms};

pub(crate) enum Errand {
    /// With the fence of the route that led to this node.
    Unicast(Job, Fence),
    Fanout(FanoutJob),
    Locate(Address, oneshot::Sender<Vec<Route>>),
    Evict {
        winner: Login,
        _waiting: Arc<ArrivalReceipt>,
    },
    Wake(Address),
}

/// Tells a node that its client's arrival has been acted on, when the last holder lets go.
pub(crate) struct ArrivalReceipt {
    pub(super) peer: Arc<Peer>,
    pub(super) serial: u64,
}

impl Drop for ArrivalReceipt {
    fn drop(&mut self) {
        self.peer.notify(down::Kind::ArrivalKnown(self.serial));
    }
}

impl Errand {
    /// Whether it is worth doing however late, and harmless to do twice.
    pub(super) fn is_patient(&self) -> bool {
        matches!(self, Self::Evict { .. } | Self::Wake(_))
    }

    /// The mission of a unicast, which its neighbours on the link may share.
    pub(super) fn shared_mission(&self) -> Option<&Arc<Mission>> {
        match self {
            Self::Unicast(job, _) => Some(&job.mission),
            _ => None,
        }
    }

    /// Whether it has the same mission as the unicast before it.
    pub(super) fn follows(&self, previous: Option<&Arc<Mission>>) -> bool {
        self.shared_mission()
            .zip(previous)
            .is_some_and(|(own, previous)| Arc::ptr_eq(own, previous))
    }

    pub(super) fn weight(&self, follows: bool) -> usize {
        size_of::<Self>()
            + match self {
                Self::Unicast(job, _) if follows => job.address.as_str().len(),
                Self::Unicast(job, _) => job.address.as_str().len() + job.mission.weight(),
                Self::Fanout(job) => job.weight(),
                Self::Locate(address, _) | Self::Wake(address) => address.as_str().len(),
                Self::Evict { winner, .. } => winner.address.len(),
            }
    }

    pub(super) fn request(&self, follows: bool, now: Instant) -> request::Kind {
        match self {
            Self::Unicast(job, _) => request::Kind::Unicast(Unicast {
                address: job.address.as_str().to_owned(),
                action: (!follows).then(|| job.mission.encode(now)),
            }),
            Self::Fanout(job) => job.encode(now),
            Self::Locate(address, _) => request::Kind::Locate(address.identity().to_owned()),
            Self::Evict { winner, .. } => request::Kind::Evict(winner.clone()),
            Self::Wake(address) => request::Kind::Wake(address.to_string()),
        }
    }

    /// Ends an errand that the node has not answered. Takes no lock but the tally's.
    pub(crate) fn fail(self, fate: Fate) {
        match self {
            Self::Unicast(job, _) => job.report(fate),
            Self::Fanout(job) => job.fail(&fate),
            Self::Locate(..) | Self::Evict { .. } | Self::Wake(_) => {}
        }
    }
}

impl Router {
    pub(super) fn conclude(self: &Arc<Self>, peer: &Peer, errand: Errand, answer: Answer) {
        match (errand, Outcome::from(answer.outcome())) {
            (Errand::Unicast(job, fence), Outcome::Offline) => self.reroute(job, fence),
            (Errand::Unicast(job, _), Outcome::Sent) => {
                match (job.mission.terms, job.receipt.clone()) {
                    (Terms { confirm: true, wait_until: Some(deadline), .. }, _) => {
                        peer.followups.expect(answer.id, Awaiting::Unicast(job), deadline)
                    }
                    (Terms { wait_until: Some(deadline), .. }, Some(receipt)) => {
                        peer.followups.expect(answer.id, Awaiting::Receipt(receipt), deadline);
                        job.report(Fate::SENT);
                    }
                    _ => job.report(Fate::SENT),
                }
            }
            (Errand::Fanout(mut job), Outcome::Sent) => {
                if let (true, Some(deadline)) =
                    (job.handle_counts(answer.counts), job.mission.terms.wait_until)
                {
                    peer.followups.expect(answer.id, Awaiting::Fanout(job), deadline);
                }
            }
            (Errand::Locate(_, reply), Outcome::Sent) => {
                // The asker may have found what it wanted on another node.
                let _ = reply.send(
                    answer.located.iter().filter_map(|login| login.route(&peer.id).ok()).collect(),
                );
            }

            (errand, _) => errand.fail(answer.outcome().because(answer.reason)),
        }
    }
}
