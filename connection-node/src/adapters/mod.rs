//! One thin adapter for each protocol: what its session needs from the world.

mod channel;

use std::sync::Arc;

use trunkline_model::Address;
use trunkline_protocols::Session;

use crate::Node;

pub(crate) use channel::Channel;

pub(crate) const PROTOCOLS: [&str; 1] = [Channel::PROTOCOL];

pub(crate) type Request<A> = <<A as Adapter>::Session as Session>::Request;
pub(crate) type Answer<A> = <<A as Adapter>::Session as Session>::Answer;

pub(crate) trait Adapter: Send + Sync + 'static {
    type Session: Session;

    /// For metrics.
    const PROTOCOL: &'static str;
    /// The most that a client's frame may hold besides a message's body.
    const FRAME_OVERHEAD: usize;

    fn node(&self) -> &Arc<Node>;

    fn open(&self) -> Self::Session;

    /// Serves a session's request, within a deadline. `client` is its address once it has one.
    fn serve(
        &self,
        request: Request<Self>,
        client: Option<Address>,
    ) -> impl Future<Output = Answer<Self>> + Send;
}
