//! Keeping a link to every address that a router's name resolves to.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper_util::rt::TokioIo;
use tokio::io::{self, AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::metadata::errors::InvalidMetadataValue;
use tonic::transport::Endpoint;
use tonic::{Request, Status, Streaming};
use tower::service_fn;
use trunkline_model::NodeId;
use trunkline_proto::link::v1::link_client::LinkClient;
use trunkline_proto::link::v1::{DownBatch, NODE_ID, down, up};
use trunkline_runtime::link::{
    HEARTBEAT, MAX_BATCH_BYTES, MAX_REDIAL_PAUSE, SILENCE, WINDOW_BYTES,
};
use trunkline_runtime::tls::Connector;
use trunkline_runtime::{OutageLog, Secret};

use super::requests::Server;
use super::{Link, roll};
use crate::{Node, NodeConfig};

pub(crate) async fn keep_linked(node: Arc<Node>, name: String) {
    let (mut dialled, mut diallers) =
        (HashMap::<SocketAddr, CancellationToken>::new(), JoinSet::new());
    let mut outage = OutageLog::new(format!("resolving {name}"));
    let host = name.rsplit_once(':').map_or(&*name, |(host, _)| host);
    loop {
        let resolved = timeout(RESOLVE_TIME, lookup_host(&name))
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()));
        // If the name does not resolve, the last answer stands.
        if let Some(addresses) = outage.observe(resolved).map(Vec::from_iter) {
            dialled
                .extract_if(|address, _| !addresses.contains(address))
                .for_each(|(_, unlisted)| unlisted.cancel());
            for address in addresses {
                dialled.entry(address).or_insert_with(|| {
                    let unlisted = CancellationToken::new();
                    diallers.spawn(redial(
                        node.clone(),
                        host.to_owned(),
                        address,
                        unlisted.clone(),
                    ));
                    unlisted
                });
            }
        }
        node.links.expect(&name, dialled.len());
        while diallers.try_join_next().is_some() {}
        sleep(if dialled.is_empty() { EAGER_PAUSE } else { MAX_REDIAL_PAUSE }).await;
    }
}

/// An address that has left the name's answer keeps a working link, and is not dialled again.
async fn redial(node: Arc<Node>, host: String, address: SocketAddr, unlisted: CancellationToken) {
    let mut outage = OutageLog::new(format!("linking to the router at {address}"));
    let mut down_since = Instant::now();
    let mut recheck_after = FIRST_RECHECK;
    while !unlisted.is_cancelled() {
        let link = Link::new();
        match timeout(DIAL_TIME, open(LinkCredentials::of(&node.config), &host, address, &link))
            .await
            .unwrap_or(Err(LinkError::Silent))
        {
            Ok(downstream) => {
                outage.succeeded();
                if let Some(linked) = Linked::new(&node, &link) {
                    tracing::info!(%address, "linked to a router");
                    let error = linked.serve(downstream).await;
                    tracing::warn!(%address, %error, "lost the link to a router");
                }
                (down_since, recheck_after) = (Instant::now(), FIRST_RECHECK);
            }
            Err(error) => outage.failed(&error),
        }
        link.close();
        // The router may be alive and storing mail, with no way to say so.
        if down_since.elapsed() >= recheck_after {
            node.lease.recheck_clients();
            recheck_after += recheck_after.min(LONGEST_RECHECK_PAUSE);
        }
        let longest =
            if down_since.elapsed() < EAGER_TIME { EAGER_PAUSE } else { MAX_REDIAL_PAUSE };
        sleep(longest.mul_f64(rand::random_range(0.5..1.0))).await;
    }
    node.lease.recheck_clients();
}

/// What a node shows a router.
#[derive(Clone, Copy)]
pub struct LinkCredentials<'a> {
    pub id: &'a NodeId,
    pub secret: &'a Secret,
    pub tls: Option<&'a Connector>,
}

impl<'a> LinkCredentials<'a> {
    fn of(config: &'a NodeConfig) -> Self {
        Self { id: &config.id, secret: &config.cluster_secret, tls: config.link_tls.as_ref() }
    }

    /// Whether the router would take a link. It hangs up before the router counts it as a node.
    pub async fn probe(self, host: &str, address: SocketAddr) -> Result<(), String> {
        let link = Link::new();
        let opened = timeout(DIAL_TIME, open(self, host, address, &link)).await;
        link.close();
        opened.unwrap_or(Err(LinkError::Silent)).map(drop).map_err(|error| error.to_string())
    }
}

async fn open(
    credentials: LinkCredentials<'_>,
    host: &str,
    address: SocketAddr,
    link: &Arc<Link>,
) -> Result<Streaming<DownBatch>, LinkError> {
    // The pings make the connection end along with its stream, even if the network has gone.
    let endpoint = Endpoint::from_shared(format!("http://{address}"))?
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .http2_keep_alive_interval(SILENCE)
        .keep_alive_timeout(SILENCE)
        .keep_alive_while_idle(true);
    let channel = match credentials.tls {
        None => endpoint.connect().await?,
        Some(tls) => {
            let (tls, host) = (tls.clone(), host.to_owned());
            endpoint
                .connect_with_connector(service_fn(move |_| {
                    connect_securely(tls.clone(), host.clone(), address)
                }))
                .await?
        }
    };
    let mut client = LinkClient::new(channel).max_decoding_message_size(MAX_BATCH_BYTES);

    let mut request = Request::new(link.clone().batches());
    request
        .metadata_mut()
        .insert("authorization", format!("Bearer {}", credentials.secret.expose()).parse()?);
    request.metadata_mut().insert(NODE_ID, credentials.id.as_str().parse()?);
    let mut downstream = client.open(request).await?.into_inner();

    let first = downstream.message().await?.and_then(|batch| batch.items.into_iter().next()?.kind);
    let Some(down::Kind::Welcome(welcome)) = first else { return Err(LinkError::Ended) };
    link.welcomed(welcome);
    Ok(downstream)
}

async fn connect_securely(
    tls: Connector,
    host: String,
    address: SocketAddr,
) -> io::Result<TokioIo<impl AsyncRead + AsyncWrite>> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    tls.connect(&host, socket).await.map(TokioIo::new)
}

/// A link that is in use, until this is dropped.
struct Linked<'a> {
    node: &'a Arc<Node>,
    link: &'a Arc<Link>,
}

impl<'a> Linked<'a> {
    fn new(node: &'a Arc<Node>, link: &'a Arc<Link>) -> Option<Self> {
        if !node.links.add(link) {
            return None;
        }
        node.metrics.links.inc();
        // Evictions and wake-ups may have been missed while this router was out of reach.
        node.lease.recheck_clients();
        node.review_subscribers();
        Some(Self { node, link })
    }

    async fn serve(self, mut downstream: Streaming<DownBatch>) -> LinkError {
        let mut ticks = interval(HEARTBEAT);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut heard_at = Instant::now();
        loop {
            tokio::select! {
                batch = downstream.message() => match batch {
                    Ok(Some(batch)) => {
                        heard_at = Instant::now();
                        self.link.answering(|| self.handle(batch));
                    }
                    Ok(None) => return LinkError::Ended,
                    Err(status) => return status.into(),
                },
                _ = ticks.tick() => {
                    if heard_at.elapsed() > SILENCE {
                        return LinkError::Silent;
                    }
                    if self.link.is_closed() {
                        return LinkError::Behind;
                    }
                    self.link.heartbeat();
                    self.link.send(up::Kind::Load(self.node.load()));
                }
            }
        }
    }

    fn handle(&self, batch: DownBatch) {
        let mut server = Server::new(self.node, self.link);
        for kind in batch.items.into_iter().filter_map(|item| item.kind) {
            match kind {
                down::Kind::Request(request) => {
                    self.link.send(up::Kind::Answer(server.answer(request)))
                }
                down::Kind::ArrivalKnown(serial) => self.link.arrival_known(serial),
                down::Kind::Spooled(spooled) => self.node.handle_spooled(self.link, &spooled),
                down::Kind::RollCall(call) => roll::answer(self.node, self.link, &call),
                down::Kind::Told(told) => self.link.questions.handle(told),
                down::Kind::Welcome(welcome) => {
                    self.link.welcomed(welcome);
                    self.node.review_subscribers();
                }
            }
        }
    }
}

impl Drop for Linked<'_> {
    fn drop(&mut self) {
        self.node.links.remove(self.link);
        self.link.close();
        self.node.metrics.links.dec();
        self.node.review_subscribers();
        self.node.lease.recheck_clients();
    }
}

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error("{}", root_cause(.0))]
    Transport(#[from] tonic::transport::Error),
    #[error("{}", explain(.0))]
    Status(#[from] Status),
    #[error("the cluster secret cannot be sent in a header")]
    Metadata(#[from] InvalidMetadataValue),
    #[error("the router ended the stream")]
    Ended,
    #[error("the router is silent")]
    Silent,
    #[error("the router has stopped reading")]
    Behind,
}

fn explain(status: &Status) -> String {
    std::error::Error::source(status).map_or_else(|| status.message().to_owned(), root_cause)
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

const RESOLVE_TIME: Duration = Duration::from_secs(5);
const DIAL_TIME: Duration = Duration::from_secs(3);
/// For this long after a link is lost, it is redialled after the shorter pause.
const EAGER_TIME: Duration = Duration::from_secs(10);
const EAGER_PAUSE: Duration = Duration::from_millis(200);
const FIRST_RECHECK: Duration = Duration::from_secs(5);
const LONGEST_RECHECK_PAUSE: Duration = Duration::from_secs(60);
