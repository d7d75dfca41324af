//! Holding clients' messages until a relay has spooled them. No I/O and no clock.
//!
//! Each connection has a lane to each service that it writes to, and a lane has one batch out at a
//! time. A batch never changes, and the spool remembers its sequence number, so it can be sent to
//! one relay after another without a duplicate or a change of order.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use trunkline_model::{ServiceName, SpoolRefusal};
use trunkline_protocols::Post;

/// What the lanes act on. `O` is whoever owns a connection's posts.
pub(super) trait World<O> {
    /// The ids of the links to inbound relays.
    fn relays(&self) -> &[u64];

    /// Takes bytes from what may be held for all connections together, if so many are left.
    fn hold(&mut self, bytes: usize) -> bool;
    fn release(&mut self, bytes: usize);
    fn send(&mut self, relay: u64, sequence: u64, owner: &O, batch: &[Held]);
    fn finish(&mut self, owner: &O, post: Post, result: Result<(), SpoolRefusal>, waited: Duration);
}

/// The lanes of one shard of the node's connections.
pub(super) struct Lanes<O> {
    lanes: HashMap<LaneKey, Lane<O>>,
    by_sequence: HashMap<u64, LaneKey>,
    /// Numbers posts and batches alike. It goes up by [`SHARDS`], so a number tells its shard.
    last_number: u64,
}

/// A connection's serial, and a service.
type LaneKey = (u64, ServiceName);

pub(super) struct Held {
    /// Unique on this node; the event's id is made from it.
    pub(super) number: u64,
    pub(super) post: Post,
    since: Instant,
}

struct Lane<O> {
    owner: O,
    /// The batch that is out comes first.
    held: VecDeque<Held>,
    batch: Batch,
}

#[derive(Default)]
struct Batch {
    sequence: u64,
    len: usize,
    attempts: usize,
    /// The relay whose answer is awaited.
    relay: Option<u64>,
    next_attempt: Option<Instant>,
    /// An attempt ended without an answer, so the batch may be in the spool.
    in_doubt: bool,
}

/// A relay's answer to a batch.
#[derive(Clone, Copy, Debug)]
pub(super) enum Reply {
    /// The spool's last word: it took this many, and refused any others.
    Final {
        taken: usize,
        refusal: SpoolRefusal,
    },
    Failed {
        in_doubt: bool,
    },
}

impl<O: Clone> Lanes<O> {
    pub(super) fn new(shard: usize) -> Self {
        Self {
            lanes: HashMap::default(),
            by_sequence: HashMap::default(),
            last_number: shard as u64,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub(super) fn handle_post(
        &mut self,
        serial: u64,
        owner: &O,
        post: Post,
        now: Instant,
        world: &mut impl World<O>,
    ) {
        if !world.hold(post.content.weight()) {
            return world.finish(owner, post, Err(SpoolRefusal::Unavailable), Duration::ZERO);
        }
        self.last_number += SHARDS as u64;
        let key = (serial, post.service.clone());
        let new_lane =
            || Lane { owner: owner.clone(), held: VecDeque::new(), batch: Batch::default() };
        let lane = self.lanes.entry(key.clone()).or_insert_with(new_lane);
        lane.held.push_back(Held { number: self.last_number, post, since: now });
        if lane.held.len() == 1 {
            self.begin_batch(key, now, world);
        }
    }

    pub(super) fn handle_reply(
        &mut self,
        relay: u64,
        sequence: u64,
        reply: Reply,
        now: Instant,
        world: &mut impl World<O>,
    ) {
        let Some(key) = self.by_sequence.get(&sequence) else { return };
        match reply {
            // Any relay's will do, even one that has been given up on: they all get the same.
            Reply::Final { taken, refusal } => self.end_batch(sequence, taken, refusal, now, world),
            Reply::Failed { in_doubt } => {
                let Some(Lane { batch, .. }) = self.lanes.get_mut(key) else { return };
                batch.in_doubt |= in_doubt;
                if batch.relay.take_if(|awaited| *awaited == relay).is_some() {
                    batch.next_attempt = Some(now + RETRY_PAUSE);
                }
            }
        }
    }

    /// Tries again where an attempt has failed, timed out or lost its link, and gives up in time.
    pub(super) fn handle_tick(&mut self, now: Instant, world: &mut impl World<O>) {
        let mut given_up = Vec::new();
        for (&(serial, _), lane) in &mut self.lanes {
            let batch = &mut lane.batch;
            let link_lost = batch.relay.is_some_and(|relay| !world.relays().contains(&relay));
            if !link_lost && batch.next_attempt.is_some_and(|at| now < at) {
                continue;
            }
            batch.in_doubt |= batch.relay.take().is_some();
            let patience = if batch.in_doubt { PATIENCE_IN_DOUBT } else { PATIENCE };
            if lane.held.front().is_some_and(|oldest| now >= oldest.since + patience) {
                let refusal =
                    if batch.in_doubt { SpoolRefusal::InDoubt } else { SpoolRefusal::Unavailable };
                given_up.push((batch.sequence, refusal));
            } else {
                lane.attempt(serial, now, world);
            }
        }
        for (sequence, refusal) in given_up {
            self.end_batch(sequence, 0, refusal, now, world);
        }
    }

    fn begin_batch(&mut self, key: LaneKey, now: Instant, world: &mut impl World<O>) {
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        let mut bytes = 0;
        let fits = |held: &&Held| {
            let has_room = bytes < BATCH_BYTES;
            bytes += held.post.content.weight();
            has_room
        };
        self.last_number += SHARDS as u64;
        lane.batch = Batch {
            sequence: self.last_number,
            len: lane.held.iter().take_while(fits).count(),
            ..Batch::default()
        };
        lane.attempt(key.0, now, world);
        self.by_sequence.insert(self.last_number, key);
    }

    fn end_batch(
        &mut self,
        sequence: u64,
        taken: usize,
        refusal: SpoolRefusal,
        now: Instant,
        world: &mut impl World<O>,
    ) {
        let Some(key) = self.by_sequence.remove(&sequence) else { return };
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        for (index, Held { post, since, .. }) in lane.held.drain(..lane.batch.len).enumerate() {
            world.release(post.content.weight());
            world.finish(
                &lane.owner,
                post,
                if index < taken { Ok(()) } else { Err(refusal) },
                now - since,
            );
        }
        if lane.held.is_empty() {
            self.lanes.remove(&key);
        } else {
            self.begin_batch(key, now, world);
        }
    }
}

impl<O> Lane<O> {
    /// Connections are spread over the relays, and each further attempt goes to the next.
    fn attempt(&mut self, serial: u64, now: Instant, world: &mut impl World<O>) {
        let Some(turn) =
            (serial as usize).wrapping_add(self.batch.attempts).checked_rem(world.relays().len())
        else {
            return;
        };
        let relay = world.relays()[turn];
        self.batch.attempts += 1;
        self.batch.relay = Some(relay);
        self.batch.next_attempt = Some(now + ATTEMPT_TIME);
        world.send(
            relay,
            self.batch.sequence,
            &self.owner,
            &self.held.make_contiguous()[..self.batch.len],
        );
    }
}

/// Each has its own lock, so that a node's workers seldom wait for one another.
pub(super) const SHARDS: usize = 32;
const BATCH_BYTES: usize = 128 * 1024;
const ATTEMPT_TIME: Duration = Duration::from_millis(1500);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Long enough for a router to restart.
const PATIENCE: Duration = Duration::from_secs(3);
/// Longer, because refusing what is in the spool after all makes the client send a duplicate.
const PATIENCE_IN_DOUBT: Duration = Duration::from_secs(8);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use trunkline_model::{Content, Message};

    use super::*;

    /// Relays in front of a spool that keeps the store's rule about sequence numbers.
    #[derive(Default)]
    struct Cluster {
        relays: Vec<u64>,
        in_transit: Vec<(u64, u64, Vec<Post>)>,
        held_bytes: usize,
        last_sequence: u64,
        spool: Vec<Post>,
        told: Vec<(Post, Result<(), SpoolRefusal>)>,
    }

    impl World<()> for Cluster {
        fn hold(&mut self, bytes: usize) -> bool {
            self.held_bytes += bytes;
            true
        }

        fn release(&mut self, bytes: usize) {
            self.held_bytes -= bytes;
        }

        fn relays(&self) -> &[u64] {
            &self.relays
        }

        fn send(&mut self, relay: u64, sequence: u64, (): &(), batch: &[Held]) {
            self.in_transit.push((
                relay,
                sequence,
                batch.iter().map(|held| held.post.clone()).collect(),
            ));
        }

        fn finish(&mut self, (): &(), post: Post, result: Result<(), SpoolRefusal>, _: Duration) {
            self.told.push((post, result));
        }
    }

    impl Cluster {
        fn write(&mut self, index: usize) -> (u64, u64, Reply) {
            let (relay, sequence, posts) = self.in_transit.remove(index);
            let taken = if sequence < self.last_sequence { 0 } else { posts.len() };
            if sequence > self.last_sequence {
                self.last_sequence = sequence;
                self.spool.extend(posts);
            }
            (relay, sequence, Reply::Final { taken, refusal: SpoolRefusal::Full })
        }
    }

    fn post(number: usize) -> Post {
        let content =
            Content::Message(Message { id: format!("{number:04}"), ..Message::default() });
        Post::new("shop".parse().unwrap(), content)
    }

    #[test]
    fn a_silent_relay_is_passed_over() {
        let (mut lanes, mut cluster, start) =
            (Lanes::new(0), Cluster { relays: vec![7, 8], ..Cluster::default() }, Instant::now());
        lanes.handle_post(0, &(), post(0), start, &mut cluster);
        lanes.handle_tick(start + ATTEMPT_TIME / 2, &mut cluster);
        lanes.handle_tick(start + ATTEMPT_TIME, &mut cluster);
        let [first, second] = &cluster.in_transit[..] else { panic!("expected two attempts") };
        assert_eq!((first.0, second.0, first.1), (7, 8, second.1));
    }

    #[test]
    fn without_a_relay_a_post_is_held_and_then_refused() {
        let (mut lanes, mut cluster, start) = (Lanes::new(0), Cluster::default(), Instant::now());
        lanes.handle_post(0, &(), post(0), start, &mut cluster);
        lanes.handle_tick(start + PATIENCE / 2, &mut cluster);
        assert_eq!(cluster.told, []);
        lanes.handle_tick(start + PATIENCE, &mut cluster);
        assert_eq!(cluster.told, [(post(0), Err(SpoolRefusal::Unavailable))]);
        assert!(lanes.is_empty() && cluster.held_bytes == 0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// Batches are lost, delayed past their successors, and written without an answer.
        #[test]
        fn the_spool_has_what_was_accepted_once_and_in_order(steps in prop::collection::vec((0..7u8, any::<prop::sample::Index>()), 1..200)) {
            let (mut lanes, mut cluster, mut now) = (Lanes::new(0), Cluster { relays: vec![1, 2], ..Cluster::default() }, Instant::now());
            let mut posts = Vec::new();
            for (step, pick) in steps {
                let in_transit = (!cluster.in_transit.is_empty()).then(|| pick.index(cluster.in_transit.len()));
                match (step, in_transit) {
                    (0 | 1, _) => {
                        posts.push(post(posts.len()));
                        lanes.handle_post(0, &(), post(posts.len() - 1), now, &mut cluster);
                    }
                    (2, Some(index)) => {
                        let (relay, sequence, reply) = cluster.write(index);
                        lanes.handle_reply(relay, sequence, reply, now, &mut cluster);
                    }
                    (3, Some(index)) => drop(cluster.write(index)),
                    (4, Some(index)) => {
                        let (relay, sequence, _) = cluster.in_transit.remove(index);
                        lanes.handle_reply(relay, sequence, Reply::Failed { in_doubt: false }, now, &mut cluster);
                    }
                    (5, _) => cluster.relays = (0..pick.index(3) as u64).collect(),
                    _ => {
                        now += ATTEMPT_TIME;
                        lanes.handle_tick(now, &mut cluster);
                    }
                }
            }
            while !lanes.is_empty() {
                now += ATTEMPT_TIME;
                lanes.handle_tick(now, &mut cluster);
            }

            prop_assert_eq!(cluster.held_bytes, 0);
            prop_assert!(cluster.told.iter().map(|(post, _)| post).eq(&posts));
            prop_assert!(cluster.told.iter().all(|(post, result)| result.is_err() || cluster.spool.contains(post)));
            let places: Vec<_> = cluster.spool.iter().map(|spooled| posts.iter().position(|post| post == spooled)).collect();
            prop_assert!(places.is_sorted_by(|earlier, later| earlier < later));
        }
    }
}
