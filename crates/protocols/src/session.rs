//! The contract between a protocol and the driver that runs it.

use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use trunkline_model::{
    Abilities, Address, Content, Fate, Message, Position, Publication, Reception, ServiceName,
    SpoolRefusal, Target, TopicName,
};

use crate::Close;

/// One client's conversation. Frames, deliveries, answers and time go in; [`Output`]s come out.
///
/// The driver keeps to these rules, and a session may rely on them:
///
/// - While a [`Output::Login`], [`Output::Subscribe`] or [`Output::Request`] is unanswered, no frame
///   and no timeout is handed in. They are served one at a time, in order.
/// - No delivery is handed in before a login has succeeded.
/// - Every [`Output::Post`] and [`Output::Forward`] is answered once.
/// - After [`Output::Close`], nothing more is handed in.
///
/// Mailboxes, confirmation, and the order of topics are the driver's work, so a session has them all
/// without knowing. It needs no handler for what it never asks for.
pub trait Session: Send + Unpin + 'static {
    /// What only this protocol asks of the outside world. Its adapter in the node serves them.
    type Request: Send + Unpin;
    type Answer: Send;

    /// Called first, and once.
    fn handle_open(&mut self, _out: &mut Outputs<Self>) {}

    fn handle_frame(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>);

    fn handle_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    );

    fn handle_answer(&mut self, answer: Self::Answer, now: Instant, out: &mut Outputs<Self>);

    fn handle_delivery(&mut self, delivery: Delivery<'_>, now: Instant, out: &mut Outputs<Self>);

    /// On success, the topic's messages follow from just after the position given.
    fn handle_subscribed(
        &mut self,
        _topic: &TopicName,
        _result: Result<Position, SubscribeRefusal>,
        _now: Instant,
        _out: &mut Outputs<Self>,
    ) {
    }

    /// The access rules have changed, and the subscription has been ended.
    fn handle_withdrawn(&mut self, topic: &TopicName, now: Instant, out: &mut Outputs<Self>) {
        self.handle_subscribed(topic, Err(SubscribeRefusal::Denied), now, out);
    }

    /// The store has removed these letters, which the client confirmed. They can never come again.
    fn handle_removed(&mut self, _letters: &[u64], _out: &mut Outputs<Self>) {}

    fn handle_forwarded(&mut self, _forwarded: Forwarded, _out: &mut Outputs<Self>) {}

    fn handle_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    );

    /// Something that the store holds for this client may have changed.
    fn handle_wake(&mut self, _out: &mut Outputs<Self>) {}

    /// Nothing is left to do for now, and that may last for hours: gives back any spare memory.
    fn handle_idle(&mut self) {}

    /// A frame that crossed the node's own close. It can no longer be answered, but a message that
    /// the client counts as sent should still go. Only posts, forwards, replies and
    /// confirmations are acted on.
    fn handle_last_words(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>);

    /// Called once, as the connection ends. Frames go out ahead of the node's own close; posts,
    /// forwards and requests are served, and never answered.
    fn handle_end(&mut self, _end: End<'_>, _now: Instant, _out: &mut Outputs<Self>) {}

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
    Login(Login),
    Post(Post),
    /// The client's answer to a [`Delivery::Call`].
    Reply {
        call: u64,
        reply: Message,
    },
    /// The client has acknowledged a [`Delivery::Tracked`].
    Confirm(u64),
    /// It will have, once it has read as far as this.
    ConfirmOnPong(u64),
    /// From now, or from just after a position that the client has seen.
    Subscribe {
        topic: TopicName,
        after: Option<Position>,
    },
    Unsubscribe(TopicName),
    Forward(Forward),
    Request(R),
    /// A request whose first answer is followed by others, until the next of these or [`Self::Unfollow`].
    Follow(R),
    Unfollow,
    Close(Close),
}

/// The client has proved who it is: make it reachable.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    pub address: Address,
    /// The address whose credentials it showed, if that is another. Revoking either refuses it.
    pub predecessor: Option<Address>,
    /// When its credentials were issued, if they say. Those from after a revocation are good.
    pub issued_at: Option<SystemTime>,
    pub abilities: Abilities,
    /// It is refused if the address is taken, where another would supersede.
    pub yields: bool,
    /// The identity has just been made for it, and it proved nothing.
    pub is_new: bool,
    pub reception: Reception,
}

impl Login {
    pub fn new(address: Address, abilities: Abilities) -> Self {
        Self {
            address,
            abilities,
            predecessor: None,
            issued_at: None,
            yields: false,
            is_new: false,
            reception: Reception::default(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum End<'a> {
    ServerClosed(&'a Close),
    /// With its close code.
    ClientClosed(u16),
    Lost,
}

#[derive(Clone, Copy, Debug)]
pub enum Delivery<'a> {
    Message(&'a Message),
    /// A message whose acknowledgement is awaited. Only a protocol that has its own is given these.
    Tracked {
        number: u64,
        /// If it is mail: its position, which is the same on every delivery, and is when it was
        /// stored, in microseconds.
        letter: Option<u64>,
        message: &'a Message,
    },
    /// A request, whose reply must bring its number.
    Call {
        number: u64,
        until: Instant,
        request: &'a Message,
    },
    Publication(&'a TopicName, &'a Publication),
    /// Some of the topic's messages before the next one will never come.
    Missed(&'a TopicName),
}

/// A frame for the client.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Text(String),
    Binary(Bytes),
    /// One message, as the fragments that it is to be sent in.
    Pieces {
        is_text: bool,
        pieces: Box<[Bytes; 3]>,
    },
}

impl Frame {
    /// A frame around a body, which is shared and not copied if it is large. Text must be UTF-8.
    pub fn around(is_text: bool, mut head: Vec<u8>, body: Bytes, tail: Vec<u8>) -> Self {
        if body.len() > 32 * 1024 {
            return Self::Pieces { is_text, pieces: Box::new([head.into(), body, tail.into()]) };
        }
        head.reserve(body.len() + tail.len());
        head.extend_from_slice(&body);
        head.extend_from_slice(&tail);
        if is_text { Self::text_if_possible(head) } else { Self::Binary(head.into()) }
    }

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

impl<'a> Received<'a> {
    /// The payload of a text or binary frame.
    pub fn data(self) -> Option<&'a [u8]> {
        match self {
            Self::Text(text) => Some(text.as_bytes()),
            Self::Binary(bytes) => Some(bytes),
            Self::Ping | Self::Pong => None,
        }
    }
}

/// Something for a service's spool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Post {
    pub service: ServiceName,
    pub content: Content,
    pub expects_reply: bool,
    /// The service's verdict comes back as a notice.
    pub awaits_verdict: bool,
    /// Set by a protocol whose clients repeat a message on another connection.
    pub event_id: Option<String>,
}

impl Post {
    pub fn new(service: ServiceName, content: Content) -> Self {
        Self { service, content, expects_reply: false, awaits_verdict: false, event_id: None }
    }
}

/// A message for other clients, which goes as far as the access rules allow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    pub targets: Vec<Target>,
    pub message: Message,
    /// How long it may wait in the mailbox of an exact target that cannot be reached now. If that
    /// passes, the sender gets an expiry notice.
    pub ttl: Option<Duration>,
    /// Each connection's reception decides whether it gets it, and only an account has a mailbox.
    pub selective: bool,
}

/// What became of a [`Forward`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Forwarded {
    pub id: String,
    pub kind: String,
    /// The targets at which it was neither sent nor stored.
    pub failures: Vec<(Target, Fate)>,
}

/// Why a client that proved who it is was not logged in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginRefusal {
    /// The node has all the clients that it may have.
    Full,
    /// The node cannot make a client reachable now.
    Unavailable,
    Revoked,
    /// It yields, and the address has a connection.
    Taken,
    /// The identity has all the connections that it may have.
    Crowded,
    /// Its client address has had all the new identities that it may have for now.
    TooManyNew,
}

impl LoginRefusal {
    pub const ALL: [Self; 6] = [
        Self::Full,
        Self::Unavailable,
        Self::Revoked,
        Self::Taken,
        Self::Crowded,
        Self::TooManyNew,
    ];

    /// A name for metrics.
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    pub fn reason(self) -> &'static str {
        self.describe().1
    }

    fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Full => ("full", "the node has max-connections clients; try again"),
            Self::Unavailable => {
                ("unavailable", "the node cannot register a client now; try again")
            }
            Self::Revoked => ("revoked", "the credentials are revoked"),
            Self::Taken => ("taken", "the address has a connection"),
            Self::Crowded => ("crowded", "the identity has max-identity-connections; try again"),
            Self::TooManyNew => {
                ("too_many_new", "this address is over max-enrolment-rate; try again")
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubscribeRefusal {
    /// No access rule allows it.
    Denied,
    /// The connection has all the subscriptions that it may have.
    TooMany,
    Unavailable,
}
