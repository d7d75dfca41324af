//! One thin adapter for each protocol: what its session needs from the world.

mod channel;
mod cthun;

use std::sync::Arc;

use axum::http::request::Parts;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use trunkline_model::Address;
use trunkline_protocols::{CloseCause, Session};
use trunkline_runtime::Stream;

use crate::Node;

pub(crate) use channel::Channel;
pub(crate) use cthun::Cthun;

pub(crate) const PROTOCOLS: [&str; 2] = [Channel::PROTOCOL, Cthun::PROTOCOL];

pub(crate) type Request<A> = <<A as Adapter>::Session as Session>::Request;
pub(crate) type Answer<A> = <<A as Adapter>::Session as Session>::Answer;

/// How a client connected.
pub(crate) struct Handshake<'a> {
    pub(crate) request: &'a Parts,
    pub(crate) stream: &'a Stream,
}

pub(crate) trait Adapter: Send + Sync + 'static {
    type Session: Session;

    /// For metrics.
    const PROTOCOL: &'static str;
    /// The most that a client's frame may hold besides a message's body.
    const FRAME_OVERHEAD: usize;

    fn node(&self) -> &Arc<Node>;

    fn open(&self, handshake: &Handshake<'_>) -> Self::Session;

    fn close_code(cause: CloseCause) -> u16 {
        cause.code()
    }

    /// Serves a session's request, within a deadline. `client` is its address once it has one.
    fn serve(
        &self,
        request: Request<Self>,
        client: Option<Address>,
    ) -> impl Future<Output = Answer<Self>> + Send;

    /// Serves a request that has further answers. The first comes within a deadline.
    fn follow(
        &self,
        _request: Request<Self>,
        _client: Option<Address>,
    ) -> BoxStream<'static, Answer<Self>> {
        stream::empty().boxed()
    }
}
