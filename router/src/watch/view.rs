//! One watcher's picture of who is connected. No I/O and no clock.
//!
//! It is built from what each node says over its link: a *roll* of those who are there, in one
//! sequence with its arrivals and departures. So there is no gap between snapshot and changes, and
//! it needs no store.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use trunkline_model::{Address, Fence, NodeId, Presence};

#[derive(Default)]
pub(super) struct View {
    clients: HashMap<Address, Entry>,
    /// Each node's latest roll call, and whether its answer is complete.
    rounds: HashMap<NodeId, (u64, bool)>,
    last_round: u64,
    /// Connections that have gone, but whose client may turn up on another node.
    leaving: VecDeque<(Instant, Address, Fence)>,
    /// Until then, changes only shape the snapshot.
    is_synced: bool,
    /// With whether the client is online.
    pub(super) changes: VecDeque<(Presence, bool)>,
}

struct Entry {
    client: Presence,
    fence: Fence,
    /// The last round when its node mentioned it.
    round: u64,
}

impl View {
    pub(super) fn len(&self) -> usize {
        self.clients.len()
    }

    /// Begins a roll call of a node, and returns its round.
    pub(super) fn call_roll(&mut self, node: &NodeId) -> u64 {
        self.last_round += 1;
        self.rounds.insert(node.clone(), (self.last_round, false));
        self.last_round
    }

    pub(super) fn has_roll_of(&self, node: &NodeId) -> bool {
        self.rounds.get(node).is_some_and(|&(_, is_complete)| is_complete)
    }

    /// A move is an online change for the new connection, with no offline one for the old.
    pub(super) fn handle_arrival(&mut self, client: Presence, fence: Fence) {
        match self.clients.get_mut(&client.address) {
            Some(entry) if entry.fence > fence => {}
            Some(entry) if entry.fence == fence => entry.round = self.last_round,
            _ => {
                self.changes.extend(self.is_synced.then(|| (client.clone(), true)));
                self.clients.insert(
                    client.address.clone(),
                    Entry { client, fence, round: self.last_round },
                );
            }
        }
    }

    /// The word of a superseded connection's end can overtake that of its successor's arrival.
    pub(super) fn handle_departure(
        &mut self,
        address: &Address,
        fence: Fence,
        superseded: bool,
        now: Instant,
    ) {
        if self.clients.get(address).is_none_or(|entry| entry.fence != fence) {
            return;
        }
        if superseded {
            return self.leaving.push_back((now + MOVE_TIME, address.clone(), fence));
        }
        let gone = self.clients.remove(address).filter(|_| self.is_synced);
        self.changes.extend(gone.map(|entry| (entry.client, false)));
    }

    /// Whoever the node has not mentioned since the call left while its link was down.
    pub(super) fn handle_roll_end(&mut self, node: &NodeId, round: u64, now: Instant) {
        let Some((_, is_complete)) =
            self.rounds.get_mut(node).filter(|(latest, _)| *latest == round)
        else {
            return;
        };
        *is_complete = true;
        let unmentioned = self
            .clients
            .values()
            .filter(|entry| entry.client.connection.node == *node && entry.round < round);
        self.leaving.extend(
            unmentioned.map(|entry| (now + MOVE_TIME, entry.client.address.clone(), entry.fence)),
        );
    }

    pub(super) fn handle_death(&mut self, node: &NodeId) {
        self.rounds.remove(node);
        let gone = self.clients.extract_if(|_, entry| entry.client.connection.node == *node);
        self.changes
            .extend(gone.filter(|_| self.is_synced).map(|(_, entry)| (entry.client, false)));
    }

    /// Call only while every live node has answered and is linked. Returns the snapshot, once.
    pub(super) fn handle_all_heard(&mut self, now: Instant) -> Option<Vec<Presence>> {
        while let Some((_, address, fence)) = self.leaving.pop_front_if(|(at, ..)| *at <= now) {
            self.handle_departure(&address, fence, false, now);
        }
        let was_synced = std::mem::replace(&mut self.is_synced, true);
        (!was_synced).then(|| self.clients.values().map(|entry| entry.client.clone()).collect())
    }
}

const MOVE_TIME: Duration = Duration::from_secs(2);

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use trunkline_model::ConnectionId;

    use super::*;

    fn client(name: &str, node: &str) -> Presence {
        let connection = ConnectionId { node: node.parse().unwrap(), serial: 1 };
        Presence {
            address: format!("pcp://{name}/x").parse().unwrap(),
            connection,
            connected_at: UNIX_EPOCH,
            ip: None,
        }
    }

    /// A synced view of these clients, each with fence 1.
    fn view(clients: &[&Presence], now: Instant) -> View {
        let mut view = View::default();
        clients.iter().for_each(|&client| view.handle_arrival(client.clone(), Fence(1)));
        assert_eq!(view.handle_all_heard(now).map(|snapshot| snapshot.len()), Some(clients.len()));
        view
    }

    #[test]
    fn a_move_is_never_an_offline_whichever_node_speaks_first() {
        let (old, new, now) = (client("a", "n1"), client("a", "n2"), Instant::now());
        for departure_first in [true, false] {
            let mut view = view(&[&old], now);
            for is_departure in [departure_first, !departure_first] {
                if is_departure {
                    view.handle_departure(&old.address, Fence(1), true, now)
                } else {
                    view.handle_arrival(new.clone(), Fence(2))
                }
                view.handle_all_heard(now);
            }
            view.handle_all_heard(now + MOVE_TIME);
            view.handle_death(&old.connection.node);
            assert_eq!(view.changes, [(new.clone(), true)]);
        }
    }

    #[test]
    fn a_client_whose_successor_never_comes_goes_offline() {
        let (old, now) = (client("a", "n1"), Instant::now());
        let mut view = view(&[&old], now);
        view.handle_departure(&old.address, Fence(1), true, now);
        view.handle_all_heard(now + MOVE_TIME);
        assert_eq!(view.changes, [(old, false)]);
    }

    #[test]
    fn a_new_roll_shows_what_happened_while_the_link_was_down() {
        let ([stayed, left, came], now) =
            (["a", "b", "c"].map(|name| client(name, "n1")), Instant::now());
        let (mut view, node) = (view(&[&stayed, &left], now), &stayed.connection.node);
        let (abandoned, round) = (view.call_roll(node), view.call_roll(node));
        view.handle_roll_end(node, abandoned, now);
        assert!(!view.has_roll_of(node));

        view.handle_arrival(stayed.clone(), Fence(1));
        view.handle_arrival(came.clone(), Fence(2));
        view.handle_roll_end(node, round, now);
        view.handle_all_heard(now + MOVE_TIME);
        assert_eq!(view.changes, [(came, true), (left, false)]);
    }
}
