use std::sync::Arc;
use std::time::{Instant, SystemTime};

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};

use trunkline_model::Scheme;
use trunkline_proto::link::v1::Inventory;
use trunkline_protocols::Close;
use trunkline_protocols::cthun::{self, Answer, CthunConfig, CthunSession, Dialect, Peer, Request};
use uuid::Uuid;

use super::{Adapter, Handshake, certificate};
use crate::Node;
use crate::client::Client;

pub(crate) struct Cthun {
    node: Arc<Node>,
    config: Arc<CthunConfig>,
}

impl Cthun {
    pub(crate) const PATHS: [&str; 9] = [
        "/cthun",
        "/cthun/",
        "/cthun/{type}",
        "/pcp",
        "/pcp/",
        "/pcp/{type}",
        "/pcp2",
        "/pcp2/",
        "/pcp2/{type}",
    ];

    pub(crate) fn new(node: Arc<Node>) -> Self {
        let config = CthunConfig {
            server_name: node.config.id.to_string(),
            idle_time: node.config.pcp_idle_time,
            limits: node.config.limits.clone(),
            wall_clock: SystemTime::now,
            new_id: Uuid::new_v4,
        };
        Self { node, config: Arc::new(config) }
    }
}

impl Adapter for Cthun {
    type Session = CthunSession;

    const PROTOCOL: &'static str = "pcp";
    const FRAME_OVERHEAD: usize = cthun::FRAME_OVERHEAD;

    fn node(&self) -> &Arc<Node> {
        &self.node
    }

    fn open(&self, handshake: &Handshake<'_>) -> CthunSession {
        let mut path = handshake.request.uri.path().split('/').skip(1);
        let dialect = match path.next() {
            Some("cthun") => Dialect::Cthun,
            Some("pcp2") => Dialect::Pcp2,
            _ => Dialect::Pcp1,
        };
        // An old pcp-broker's name for a path, not a type.
        let kind = path
            .next()
            .filter(|&kind| !kind.is_empty() && (dialect, kind) != (Dialect::Pcp1, "vNext"));
        let peer = Peer {
            dialect,
            certificate: certificate(&self.node, handshake.stream, Scheme::Pcp),
            kind: kind.map(|kind| {
                percent_encoding::percent_decode_str(kind).decode_utf8_lossy().into_owned()
            }),
            is_cpp: handshake
                .request
                .headers
                .get("user-agent")
                .is_some_and(|agent| agent.as_bytes().starts_with(b"WebSocket++")),
        };
        CthunSession::new(self.config.clone(), peer, Instant::now())
    }

    fn close_frame(close: &Close) -> (u16, &str) {
        (cthun::close_code(close.cause), close.short_reason())
    }

    async fn serve(&self, request: Request, client: Option<Arc<Client>>) -> Answer {
        Answer::Inventory(
            self.node
                .inventory(question(request, client, false))
                .await
                .map(|(clients, _)| Vec::from_iter(clients)),
        )
    }

    fn follow(&self, request: Request, client: Option<Arc<Client>>) -> BoxStream<'static, Answer> {
        let (node, question) = (self.node.clone(), question(request, client, true));
        let answers = async move {
            match node.inventory(question.clone()).await {
                Ok((clients, asked)) => {
                    let first = Answer::Inventory(Ok(clients.iter().cloned().collect()));
                    stream::iter([first])
                        .chain(
                            node.inventory_changes(question, clients, asked).map(Answer::Changes),
                        )
                        .boxed()
                }
                Err(reason) => stream::iter([Answer::Inventory(Err(reason))]).boxed(),
            }
        };
        stream::once(answers).flatten().boxed()
    }
}

fn question(
    Request { patterns, named, kind }: Request,
    client: Option<Arc<Client>>,
    follow: bool,
) -> Inventory {
    Inventory {
        client: client.map(|client| client.presence.address.to_string()).unwrap_or_default(),
        patterns: patterns.iter().map(ToString::to_string).collect(),
        named: named.iter().map(ToString::to_string).collect(),
        r#type: kind,
        follow,
    }
}
