//! Which nodes are alive, and whether the directory can be believed. No I/O and no clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use trunkline_model::NodeId;
use trunkline_runtime::link::MAX_REDIAL_PAUSE;
use trunkline_store::{Epoch, LeaseState, Survey};

use super::Peer;

/// A node is alive while it has a link or a lease.
pub(crate) struct Roster {
    members: HashMap<NodeId, Member>,
    /// Dead nodes that the store still lists, and how long each had been dead at the last survey.
    lapsed: HashMap<NodeId, Duration>,
    /// Since when the store has been readable, and in one epoch.
    steady: Option<(Epoch, Instant)>,
    epoch_is_young: bool,
    knows_cluster: bool,
    /// Rises with each new link. A list of an identity's instances from before it may lack one
    /// whose arrival this router never heard.
    generation: u64,
    lease: Duration,
    started: Instant,
}

struct Member {
    peer: Arc<Peer>,
    published: bool,
}

impl Roster {
    pub(crate) fn new(lease: Duration, now: Instant) -> Self {
        Self {
            members: HashMap::default(),
            lapsed: HashMap::default(),
            steady: None,
            epoch_is_young: true,
            knows_cluster: false,
            generation: 0,
            lease,
            started: now,
        }
    }

    /// A live node.
    pub(crate) fn peer(&self, node: &NodeId) -> Option<&Arc<Peer>> {
        self.members.get(node).map(|member| &member.peer)
    }

    pub(crate) fn peers(&self) -> Vec<Arc<Peer>> {
        self.members.values().map(|member| member.peer.clone()).collect()
    }

    /// Whether the node is known to be alive or known to be dead.
    pub(crate) fn has_heard_of(&self, node: &NodeId) -> bool {
        self.members.contains_key(node) || self.lapsed.contains_key(node)
    }

    pub(crate) fn knows_cluster(&self) -> bool {
        self.knows_cluster
    }

    /// `None` while the store cannot be read.
    pub(crate) fn epoch(&self) -> Option<Epoch> {
        self.steady.map(|(epoch, _)| epoch)
    }

    /// The epoch in which the directory has every client of every live node, if there is one.
    pub(crate) fn trusted_epoch(&self, now: Instant) -> Option<Epoch> {
        let all_published = self.members.values().all(|member| member.published);
        self.epoch().filter(|_| all_published && self.may_lack_nodes_until(now).is_none())
    }

    /// A router that has just started beside a store that has just been emptied has heard of the
    /// nodes from neither. It has once they have all had time to dial it.
    pub(crate) fn may_lack_nodes_until(&self, now: Instant) -> Option<Instant> {
        Some(self.started + MAX_REDIAL_PAUSE + DIAL_ALLOWANCE)
            .filter(|&until| self.epoch_is_young && now < until)
    }

    /// `None` while some live node cannot tell this router of its arrivals.
    pub(crate) fn generation(&self) -> Option<u64> {
        self.members.values().all(|member| member.peer.is_linked()).then_some(self.generation)
    }

    pub(crate) fn dead_for(&self, at_least: Duration) -> Vec<NodeId> {
        self.lapsed
            .iter()
            .filter(|(_, ago)| **ago >= at_least)
            .map(|(node, _)| node.clone())
            .collect()
    }

    pub(crate) fn handle_link(&mut self, node: &NodeId) -> Arc<Peer> {
        self.generation += 1;
        self.knows_cluster = true;
        self.lapsed.remove(node);
        self.member(node).peer.clone()
    }

    pub(crate) fn handle_survey_failure(&mut self) {
        self.steady = None;
    }

    /// Returns the nodes that are now found dead.
    pub(crate) fn handle_survey(&mut self, survey: Survey, now: Instant) -> Vec<Arc<Peer>> {
        let steady_since =
            self.steady.filter(|&(epoch, _)| epoch == survey.epoch).map_or(now, |(_, since)| since);
        self.steady = Some((survey.epoch, steady_since));
        self.epoch_is_young = survey.epoch_age < self.lease;
        self.knows_cluster = true;

        let states: HashMap<_, _> =
            survey.leases.into_iter().map(|lease| (lease.node, lease.state)).collect();
        let is_leased = |node: &NodeId| {
            matches!(states.get(node), Some(LeaseState::Published | LeaseState::Publishing))
        };
        for node in states.keys().filter(|node| is_leased(node)) {
            self.member(node);
        }
        for (node, member) in &mut self.members {
            member.published = states.get(node) == Some(&LeaseState::Published);
        }

        // A missing lease means nothing until the node has had the chance to renew it.
        let can_judge = now >= steady_since + self.lease / 2;
        let dead = self
            .members
            .extract_if(|node, member| can_judge && !is_leased(node) && !member.peer.is_linked());
        let dead = dead.map(|(_, member)| member.peer).collect();
        self.lapsed = states
            .into_iter()
            .filter_map(|(node, state)| match state {
                LeaseState::Lapsed { ago } if !self.members.contains_key(&node) => {
                    Some((node, ago))
                }
                _ => None,
            })
            .collect();
        dead
    }

    fn member(&mut self, node: &NodeId) -> &mut Member {
        self.members
            .entry(node.clone())
            .or_insert_with(|| Member { peer: Arc::new(Peer::new(node.clone())), published: false })
    }
}

const DIAL_ALLOWANCE: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use trunkline_store::Lease;

    use super::*;

    const LEASE: Duration = Duration::from_secs(6);
    const LAPSED: LeaseState = LeaseState::Lapsed { ago: Duration::ZERO };

    struct Harness {
        roster: Roster,
        node: NodeId,
        now: Instant,
    }

    impl Harness {
        /// A router that has watched one healthy node for a while.
        fn new() -> Self {
            let now = Instant::now();
            let mut harness =
                Self { roster: Roster::new(LEASE, now), node: "n".parse().unwrap(), now };
            harness.survey(0, 1, Some(LeaseState::Published));
            harness.survey(60, 1, Some(LeaseState::Published));
            harness
        }

        /// Returns whether the node is then alive, and whether the directory is trusted.
        fn survey(
            &mut self,
            after_seconds: u64,
            epoch: u64,
            state: Option<LeaseState>,
        ) -> (bool, bool) {
            self.now += Duration::from_secs(after_seconds);
            let leases =
                state.map(|state| Lease { node: self.node.clone(), state }).into_iter().collect();
            self.roster.handle_survey(
                Survey { epoch: Epoch(epoch), epoch_age: Duration::ZERO, leases },
                self.now,
            );
            (self.roster.peer(&self.node).is_some(), self.roster.trusted_epoch(self.now).is_some())
        }
    }

    #[test]
    fn a_node_without_link_or_lease_is_dead() {
        let mut harness = Harness::new();
        assert_eq!(harness.survey(1, 1, Some(LAPSED)), (false, true));
        assert_eq!(harness.roster.dead_for(Duration::ZERO), [harness.node]);
    }

    #[test]
    fn a_linked_node_is_alive_whatever_its_lease_says() {
        let mut harness = Harness::new();
        harness.roster.handle_link(&harness.node).attach();
        assert_eq!(harness.survey(1, 1, Some(LAPSED)), (true, false));
        assert_eq!(harness.roster.dead_for(Duration::ZERO), []);
    }

    #[test]
    fn an_emptied_store_is_not_believed_until_every_node_has_published() {
        let mut harness = Harness::new();
        assert_eq!(harness.survey(1, 2, None), (true, false));
        assert_eq!(harness.survey(1, 2, Some(LeaseState::Publishing)), (true, false));
        assert_eq!(harness.survey(1, 2, Some(LeaseState::Published)), (true, true));
    }

    #[test]
    fn leases_that_lapsed_while_the_store_was_away_get_time_to_be_renewed() {
        let mut harness = Harness::new();
        harness.roster.handle_survey_failure();
        assert_eq!(harness.survey(20, 1, Some(LAPSED)), (true, false));
        assert_eq!(harness.survey(3, 1, Some(LAPSED)), (false, true));
    }

    #[test]
    fn a_new_router_beside_a_new_store_waits_for_nodes_to_dial() {
        let now = Instant::now();
        let mut harness =
            Harness { roster: Roster::new(LEASE, now), node: "n".parse().unwrap(), now };
        assert_eq!(harness.survey(0, 1, None), (false, false));
        assert_eq!(harness.survey(2, 1, None), (false, true));
    }
}
