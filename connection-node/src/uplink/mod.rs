//! The way from clients to their services' spools. What a client has sent outlives its socket.

mod lanes;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;
use tokio::time::sleep;
use trunkline_model::{Event, SpoolRefusal};
use trunkline_proto::link::v1::{Remainder, Spool, Spooled, up};
use trunkline_protocols::Post;

use self::lanes::{Held, Lanes, Reply, SHARDS, World};
use crate::Node;
use crate::client::Client;
use crate::links::Link;

pub(crate) struct Uplink {
    shards: [Mutex<Lanes<Arc<Client>>>; SHARDS],
    bytes: AtomicUsize,
}

impl Default for Uplink {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|shard| Lanes::new(shard).into()), bytes: 0.into() }
    }
}

impl Uplink {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.shards.iter().all(|lanes| lanes.lock().is_empty())
    }

    /// By a connection's serial, or the sequence number of one of its batches.
    fn shard(&self, number: u64) -> MutexGuard<'_, Lanes<Arc<Client>>> {
        self.shards[number as usize % SHARDS].lock()
    }
}

impl Node {
    pub(crate) fn post(&self, client: &Arc<Client>, post: Post, now: Instant) {
        let (serial, mut relays) = (client.presence.connection.serial, Relays::of(self));
        self.uplink.shard(serial).handle_post(serial, client, post, now, &mut relays);
    }

    pub(crate) fn handle_spooled(&self, link: &Link, spooled: &Spooled) {
        let (taken, mut relays) = (spooled.taken as usize, Relays::of(self));
        let reply = match spooled.remainder() {
            Remainder::Full => Reply::Final { taken, refusal: SpoolRefusal::Full },
            Remainder::UnknownService => {
                Reply::Final { taken, refusal: SpoolRefusal::UnknownService }
            }
            Remainder::Unavailable => Reply::Failed { in_doubt: false },
            Remainder::InDoubt => Reply::Failed { in_doubt: true },
        };
        self.uplink.shard(spooled.sequence).handle_reply(
            link.id,
            spooled.sequence,
            reply,
            Instant::now(),
            &mut relays,
        );
    }
}

pub(crate) async fn keep_retrying(node: Arc<Node>) {
    loop {
        sleep(TICK).await;
        let mut relays = Relays::of(&node);
        for lanes in &node.uplink.shards {
            lanes.lock().handle_tick(Instant::now(), &mut relays);
        }
    }
}

/// The inbound relays at one moment.
struct Relays<'a> {
    node: &'a Node,
    links: SmallVec<[Arc<Link>; 4]>,
    ids: SmallVec<[u64; 4]>,
}

impl<'a> Relays<'a> {
    fn of(node: &'a Node) -> Self {
        let links = node.links.inbound_relays();
        Self { node, ids: links.iter().map(|link| link.id).collect(), links }
    }
}

impl World<Arc<Client>> for Relays<'_> {
    fn relays(&self) -> &[u64] {
        &self.ids
    }

    fn hold(&mut self, bytes: usize) -> bool {
        let room = self.node.config.limits.get().held_bytes;
        let add = |held| Some(held + bytes).filter(|&sum| sum <= room);
        self.node.uplink.bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok()
    }

    fn release(&mut self, bytes: usize) {
        self.node.uplink.bytes.fetch_sub(bytes, Ordering::Relaxed);
    }

    fn send(&mut self, relay: u64, sequence: u64, client: &Arc<Client>, batch: &[Held]) {
        let (Some(link), Some(first)) =
            (self.links.iter().find(|link| link.id == relay), batch.first())
        else {
            return;
        };
        let connection = &client.presence.connection;
        let event = |Held { number, post, .. }: &Held| Event {
            id: post.event_id.clone().unwrap_or_else(|| format!("{connection}.{number}")),
            client: client.presence.address.clone(),
            expects_reply: post.expects_reply,
            awaits_verdict: post.awaits_verdict,
            content: post.content.clone(),
        };
        let events = batch.iter().map(event).map(Into::into).collect();
        link.send(up::Kind::Spool(Spool {
            sequence,
            serial: connection.serial,
            service: first.post.service.to_string(),
            events,
        }));
    }

    fn finish(
        &mut self,
        client: &Arc<Client>,
        post: Post,
        result: Result<(), SpoolRefusal>,
        waited: Duration,
    ) {
        if result.is_ok() {
            self.node.metrics.spool_time.observe(waited.as_secs_f64());
        }
        let label = match result {
            Ok(()) => "spooled",
            Err(SpoolRefusal::UnknownService) => "unknown_service",
            Err(SpoolRefusal::Full) => "spool_full",
            Err(SpoolRefusal::Unavailable | SpoolRefusal::InDoubt) => "unavailable",
        };
        self.node.metrics.posts.get_or_create(&[("result", label)]).inc();
        client.notify(|notices| notices.posted.push((post, result)));
    }
}

const TICK: Duration = Duration::from_millis(100);
