//! The router's end of the links.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{oneshot, watch};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tonic::transport::Server;
use tonic::{Request, Response, Status, Streaming};
use trunkline_model::NodeId;
use trunkline_proto::link::v1::link_server::{Link, LinkServer};
use trunkline_proto::link::v1::{Arrival, Down, DownBatch, NODE_ID, UpBatch, Welcome, down, up};
use trunkline_runtime::Listener;
use trunkline_runtime::link::{HEARTBEAT, MAX_BATCH_BYTES, SILENCE, WINDOW_BYTES};

use super::errand::ArrivalReceipt;
use super::peer::{Failures, LinkId};
use super::{Errand, Peer};
use crate::Router;
use crate::relay::Inventories;

pub(crate) async fn serve_links(router: Arc<Router>, listener: Listener) {
    let served = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .http2_keepalive_interval(Some(SILENCE))
        .http2_keepalive_timeout(Some(SILENCE))
        .add_service(
            LinkServer::new(LinkService(router)).max_decoding_message_size(MAX_BATCH_BYTES),
        )
        .serve_with_incoming(listener.into_stream());
    if let Err(error) = served.await {
        tracing::error!(%error, "the link listener failed");
    }
}

/// Fails the errands whose time is up.
pub(crate) async fn keep_deadlines(router: Arc<Router>) {
    loop {
        sleep(DEADLINE_TICK).await;
        let (peers, now) = (router.roster.read().peers(), Instant::now());
        for peer in peers {
            fail(peer.expire(now));
            peer.followups.give_up(|deadline| deadline <= now, "the client did not answer in time");
        }
    }
}

pub(super) fn fail(failures: Failures) {
    failures.into_iter().for_each(|(errand, fate)| errand.fail(fate));
}

struct LinkService(Arc<Router>);

#[tonic::async_trait]
impl Link for LinkService {
    type OpenStream = BoxStream<'static, Result<DownBatch, Status>>;

    async fn open(
        &self,
        request: Request<Streaming<UpBatch>>,
    ) -> Result<Response<Self::OpenStream>, Status> {
        let (router, metadata) = (&self.0, request.metadata());
        if !metadata
            .get("authorization")
            .is_some_and(|value| router.config.cluster_secret.is_borne_by(value.as_bytes()))
        {
            return Err(Status::unauthenticated(
                "the node's TRUNKLINE_CLUSTER_SECRET is not this router's",
            ));
        }
        let node = metadata.get(NODE_ID).and_then(|id| id.to_str().ok()?.parse().ok());
        let node = node.ok_or_else(|| Status::invalid_argument("missing or invalid node-id"))?;
        if router.closing_links.is_cancelled() {
            return Err(Status::unavailable("the router is shutting down"));
        }

        let (attached, attachment) = oneshot::channel();
        let reloads = router.reloads.subscribe();
        let welcome = DownBatch { items: vec![Down { kind: Some(router.welcome()) }] };
        router.tasks.spawn(router.clone().read_link(node, request.into_inner(), attached, reloads));
        let batches = attachment.map(stream::iter).flatten_stream().flat_map(|(peer, link)| {
            stream::poll_fn(move |cx| peer.poll_batch(link, cx, Instant::now()))
        });
        Ok(Response::new(stream::iter([welcome]).chain(batches).map(Ok).boxed()))
    }
}

impl Router {
    fn welcome(&self) -> down::Kind {
        down::Kind::Welcome(Welcome {
            outbound: self.config.role.is_outbound(),
            inbound: self.config.role.is_inbound(),
            router_id: self.id.clone(),
            rules: self.config.rules.get().iter().map(ToString::to_string).collect(),
        })
    }

    async fn read_link(
        self: Arc<Self>,
        node: NodeId,
        mut upstream: Streaming<UpBatch>,
        attached: oneshot::Sender<(Arc<Peer>, LinkId)>,
        mut reloads: watch::Receiver<()>,
    ) {
        let Ok(Ok(Some(first))) = timeout(SILENCE, upstream.message()).await else { return };
        let (peer, (link, failures)) = {
            // Under one lock, so that a survey cannot find the node dead in between.
            let mut roster = self.roster.write();
            let peer = roster.handle_link(&node);
            (peer.clone(), peer.attach())
        };
        fail(failures);
        // If the other half has gone, the next read fails.
        let _ = attached.send((peer.clone(), link));
        tracing::info!(%node, "a node has linked");
        self.metrics.links.inc();
        self.watchers_see_link(&peer);
        let mut inventories = Inventories::default();
        self.handle_batch(&peer, first, &mut inventories);

        let mut ticks = interval(HEARTBEAT);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut heard_at = Instant::now();
        let why = loop {
            tokio::select! {
                batch = upstream.message() => {
                    let Ok(Some(batch)) = batch else { break "the stream ended" };
                    heard_at = Instant::now();
                    self.handle_batch(&peer, batch, &mut inventories);
                }
                _ = ticks.tick() => {
                    if heard_at.elapsed() > SILENCE {
                        break "the node is silent";
                    }
                    if !peer.is_attached(link) {
                        break "the node has a newer link";
                    }
                    peer.heartbeat();
                }
                Ok(()) = reloads.changed() => peer.notify(self.welcome()),
                () = self.closing_links.cancelled() => break "the router is shutting down",
            }
        };
        fail(peer.detach(link));
        if !peer.is_linked() {
            peer.followups.give_up(|_| true, "the link to the client's node broke");
        }
        self.metrics.links.dec();
        tracing::info!(%node, why, "a link has ended");
    }

    fn handle_batch(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        batch: UpBatch,
        inventories: &mut Inventories,
    ) {
        for kind in batch.items.into_iter().filter_map(|item| item.kind) {
            match kind {
                up::Kind::Answer(answer) => {
                    if let Some(errand) = peer.answered(answer.id) {
                        self.conclude(peer, errand, answer);
                    }
                }
                up::Kind::Arrival(arrival) => self.handle_arrival(peer, arrival),
                up::Kind::Departure(departure) => {
                    if let Some(route) =
                        departure.login.and_then(|login| login.route(&peer.id).ok())
                    {
                        self.dispatcher.forget(&route.address, route.fence);
                        self.watchers_see_departure(&route, departure.superseded);
                    }
                }
                up::Kind::Spool(spool) => self.spool(peer, spool),
                up::Kind::Ask(ask) => self.handle_ask(peer, ask, inventories),
                up::Kind::Followup(followup) => peer.followups.handle(followup),
                up::Kind::Load(load) => *peer.load.lock() = load,
                up::Kind::Roll(roll) => self.watchers_see_roll(&peer.id, &roll),
            }
        }
    }

    /// Routes to the new connection from now on, and says so once any old owner has let go.
    fn handle_arrival(&self, peer: &Arc<Peer>, Arrival { login, displaced }: Arrival) {
        let Some(login) = login else { return };
        let receipt = Arc::new(ArrivalReceipt { peer: peer.clone(), serial: login.serial });
        let Ok(route) = login.route(&peer.id) else { return };

        self.watchers_see_arrival(&peer.id, &login);

        // An emptied store names no old owner, but the cache may.
        let owners: HashSet<NodeId> = displaced
            .iter()
            .filter_map(|node| node.parse().ok())
            .chain(self.dispatcher.learn(route))
            .collect();
        for node in owners.into_iter().filter(|node| *node != peer.id) {
            let owner = self.roster.read().peer(&node).cloned();
            if let Some(owner) = owner {
                owner.submit(
                    Errand::Evict { winner: login.clone(), _waiting: receipt.clone() },
                    Instant::now(),
                );
            }
        }
    }
}

const DEADLINE_TICK: Duration = Duration::from_millis(100);
