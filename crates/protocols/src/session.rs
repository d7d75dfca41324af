//! The contract between a protocol and the driver that runs it.

use std::time::Instant;

use bytes::Bytes;
use trunkline_model::{Address, Content, Message, ServiceName, SpoolRefusal};

use crate::Close;

/// One client's conversation. Frames, deliveries, answers and time go in; [`Output`]s come out.
///
/// The driver keeps to these rules, and a session may rely on them:
///
/// - While a [`Output::Login`] or a [`Output::Request`] is unanswered, no frame and no timeout is
///   handed in. They are served one at a time, in order.
/// - No delivery is handed in before a login has succeeded.
/// - Every [`Output::Post`] is answered once.
/// - After [`Output::Close`], nothing more is handed in.
pub trait Session: Send + Unpin + 'static {
    /// What only this protocol asks of the outside world. Its adapter in the node serves them.
    type Request: Send + Unpin;
    type Answer: Send;

    fn handle_frame(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>);

    fn handle_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    );

    fn handle_answer(&mut self, answer: Self::Answer, now: Instant, out: &mut Outputs<Self>);

    fn handle_delivery(&mut self, message: &Message, now: Instant, out: &mut Outputs<Self>);

    fn handle_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    );

    /// Something that the store holds for this client may have changed.
    fn handle_wake(&mut self, out: &mut Outputs<Self>);

    /// Called once [`Self::deadline`] has passed.
    fn handle_timeout(&mut self, now: Instant, out: &mut Outputs<Self>);

    fn deadline(&self) -> Option<Instant>;
}

pub type Outputs<S> = Vec<Output<<S as Session>::Request>>;

#[derive(Debug, PartialEq, Eq)]
pub enum Output<R> {
    Frame(Frame),
    /// Asks the client's transport for a sign of life, which arrives as [`Received::Pong`].
    Probe,
    /// The client has proved that it is this address: make it reachable there.
    Login(Address),
    Post(Post),
    Request(R),
    Close(Close),
}

/// A frame for the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Text(String),
    Binary(Bytes),
}

impl Frame {
    /// A text frame if the bytes are UTF-8, and otherwise a binary one.
    pub fn text_if_possible(bytes: Vec<u8>) -> Self {
        String::from_utf8(bytes)
            .map_or_else(|error| Self::Binary(error.into_bytes().into()), Self::Text)
    }
}

/// A frame from the client. It borrows the read buffer, so that nothing keeps the buffer alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received<'a> {
    Text(&'a str),
    Binary(&'a [u8]),
    /// The transport's own ping, which the transport answers.
    Ping,
    Pong,
}

/// Something for a service's spool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Post {
    pub service: ServiceName,
    pub content: Content,
    pub expects_reply: bool,
}

/// Why a client that proved who it is was not logged in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginRefusal {
    /// The node has all the clients that it may have.
    Full,
    /// The node cannot make a client reachable now.
    Unavailable,
}
