//! One thin adapter for each protocol: what its session needs from the world.

mod channel;
mod cthun;
mod lime;
mod matssocket;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::http::request::Parts;
use axum::http::{HeaderMap, header};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};

use trunkline_model::Scheme;
use trunkline_protocols::{Close, Session};
use trunkline_runtime::Stream;
use trunkline_store::StoreError;

use crate::Node;
use crate::client::Client;

pub(crate) use channel::Channel;
pub(crate) use cthun::Cthun;
pub(crate) use lime::{JsonStream, Lime};
pub(crate) use matssocket::MatsSocket;

pub(crate) const PROTOCOLS: [&str; 4] =
    [Channel::PROTOCOL, Cthun::PROTOCOL, Lime::PROTOCOL, MatsSocket::PROTOCOL];

pub(crate) type Request<A> = <<A as Adapter>::Session as Session>::Request;
pub(crate) type Answer<A> = <<A as Adapter>::Session as Session>::Answer;

/// How a client connected.
pub(crate) struct Handshake<'a> {
    pub(crate) request: &'a Parts,
    pub(crate) stream: &'a Stream,
    pub(crate) ip: IpAddr,
}

/// Whether an upgrade offers this subprotocol.
pub(crate) fn offers(headers: &HeaderMap, subprotocol: &str) -> bool {
    let lists = headers
        .get_all(header::SEC_WEBSOCKET_PROTOCOL)
        .iter()
        .filter_map(|list| list.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(|offered| offered.trim() == subprotocol)
}

pub(crate) trait Adapter: Send + Sync + 'static {
    type Session: Session;

    /// For metrics.
    const PROTOCOL: &'static str;
    /// The most that a client's frame may hold besides a message's body.
    const FRAME_OVERHEAD: usize;

    /// The WebSocket subprotocol, which is echoed if the client offers it.
    const SUBPROTOCOL: Option<&'static str> = None;

    fn node(&self) -> &Arc<Node>;

    fn open(&self, handshake: &Handshake<'_>) -> Self::Session;

    /// The code and the reason.
    fn close_frame(close: &Close) -> (u16, &str) {
        (close.cause.code(), close.short_reason())
    }

    /// Serves a session's request, within a deadline. `client` is set once it has logged in.
    fn serve(
        &self,
        request: Request<Self>,
        client: Option<Arc<Client>>,
    ) -> impl Future<Output = Answer<Self>> + Send;

    /// Serves a request that has further answers. The first comes within a deadline.
    fn follow(
        &self,
        _request: Request<Self>,
        _client: Option<Arc<Client>>,
    ) -> BoxStream<'static, Answer<Self>> {
        stream::empty().boxed()
    }
}

fn certificate(node: &Node, stream: &Stream, realm: Scheme) -> Option<(String, SystemTime)> {
    node.config.client_tls.as_ref()?.client_certificate(stream, realm)
}

fn logged<T>(result: Result<T, StoreError>) -> Option<T> {
    result.inspect_err(|error| tracing::debug!(%error, "a session's call to the store failed")).ok()
}
