//! The life of one Cthun or PCP connection: association, then messages.

mod association;
mod routing;

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use trunkline_model::{Address, Content, Pattern, SpoolRefusal};

use self::routing::Asked;
use super::broker::Broker;
use super::calls::Calls;
use super::packet::{Packet, Subject, Unreadable};
use super::uri::Uri;
use super::{CthunConfig, Dialect, kind, translate};
use crate::{
    Close, CloseCause, Delivery, End, Forwarded, LoginRefusal, Output, Outputs, Post, Received,
    Session,
};

/// What the connection's handshakes say of the client.
#[derive(Clone, Debug)]
pub struct Peer {
    /// By its path. In a chunked dialect, the scheme that it then uses has the last word.
    pub dialect: Dialect,
    /// The common name of its certificate, and when that became valid.
    pub certificate: Option<(String, SystemTime)>,
    /// The client type in its path.
    pub kind: Option<String>,
    /// Whether it is the C++ client, which hangs up on a message over 32,000,000 bytes.
    pub is_cpp: bool,
}

/// Who is connected, of those whom the client may address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Request {
    pub patterns: Vec<Pattern>,
    /// These are in the answer even if they are not connected.
    pub named: Vec<Address>,
    /// If set, only rules for this message type count.
    pub kind: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The error is a reason to give the client.
    Inventory(Result<Vec<Address>, String>),
    /// For a request that is followed: who has come or gone since.
    Changes(Vec<(Address, bool)>),
}

pub struct CthunSession {
    config: Arc<CthunConfig>,
    dialect: Dialect,
    phase: Phase,
    heard_at: Instant,
    /// What the request under way is for.
    asked: Option<Box<Asked>>,
    calls: Calls,
}

enum Phase {
    Unassociated(Box<Peer>),
    /// With the id of its associate request, if it sent one.
    LoggingIn(Uri, Option<String>),
    Open(Uri),
}

impl CthunSession {
    pub fn new(config: Arc<CthunConfig>, peer: Peer, now: Instant) -> Self {
        Self {
            config,
            dialect: peer.dialect,
            phase: Phase::Unassociated(peer.into()),
            heard_at: now,
            asked: None,
            calls: Calls::default(),
        }
    }

    fn broker(&self) -> Broker<'_> {
        let client = match &self.phase {
            Phase::Unassociated(_) => None,
            Phase::LoggingIn(uri, _) | Phase::Open(uri) => Some(uri),
        };
        Broker { config: &self.config, dialect: self.dialect, client }
    }

    fn complain(&self, subject: &Subject, description: &str, out: &mut Outputs<Self>) {
        out.push(Output::Frame(self.broker().error(subject, description)));
    }

    fn handle_packet(&mut self, packet: &Packet<'_>, now: Instant, out: &mut Outputs<Self>) {
        let Phase::Open(own) = &self.phase else { return self.associate(packet, out) };
        let is_own = packet.sender.as_ref().is_none_or(|sender| sender.is(own));
        let handled = match packet.kind.as_str() {
            kind::ASSOCIATE_REQUEST if packet.is_for_broker() => {
                return self.associate_again(packet, is_own, out);
            }
            _ if !is_own => Err(format!(
                "Message not authenticated: the sender is not {}",
                own.write(self.dialect)
            )),
            kind::INVENTORY_REQUEST | kind::EARLY_INVENTORY_REQUEST if packet.is_for_broker() => {
                self.ask_inventory(packet, out)
            }
            _ => self.route(packet, now, out),
        };
        if let Err(description) = handled {
            self.complain(&packet.subject(), &description, out);
        }
    }
}

impl Session for CthunSession {
    type Request = Request;
    type Answer = Answer;

    fn handle_open(&mut self, out: &mut Outputs<Self>) {
        self.greet(out);
    }

    fn handle_frame(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        self.heard_at = now;
        let max_depth = self.config.limits.get().json_depth;
        match frame.data().map(|frame| Packet::read(frame, self.dialect, max_depth)) {
            Some(Ok(packet)) => self.handle_packet(&packet, now, out),
            Some(Err(Unreadable { subject, cause })) => {
                // The cause can quote the frame.
                self.complain(
                    &subject,
                    &format!(
                        "Could not decode message: {}",
                        &cause[..cause.floor_char_boundary(512)]
                    ),
                    out,
                );
            }
            None => {}
        }
    }

    fn handle_login(
        &mut self,
        result: Result<(), LoginRefusal>,
        _now: Instant,
        out: &mut Outputs<Self>,
    ) {
        self.finish_association(result, out);
    }

    fn handle_answer(&mut self, answer: Answer, _now: Instant, out: &mut Outputs<Self>) {
        match answer {
            Answer::Inventory(result) => self.finish_asking(result, out),
            Answer::Changes(changes) => {
                out.push(Output::Frame(self.broker().inventory_update(&changes)))
            }
        }
    }

    fn handle_delivery(&mut self, delivery: Delivery<'_>, now: Instant, out: &mut Outputs<Self>) {
        let Phase::Open(own) = &self.phase else { return };
        let message = match delivery {
            Delivery::Message(message) | Delivery::Tracked { message, .. } => message,
            Delivery::Call { number, until, request } => {
                self.calls.begin(number, until, request, self.dialect, now);
                request
            }
            Delivery::Publication(..) | Delivery::Missed(_) => return,
        };
        out.push(Output::Frame(translate::to_frame(message, own, self.dialect, &self.config)));
    }

    fn handle_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    ) {
        if let (Content::Message(message), Err(refusal)) = (post.content, result) {
            let description =
                format!("{}: {refusal}", Uri::service(post.service.as_str()).write(self.dialect));
            self.complain(&Subject { id: message.id, kind: message.kind }, &description, out);
        }
    }

    fn handle_forwarded(&mut self, forwarded: Forwarded, out: &mut Outputs<Self>) {
        self.report_failures(forwarded, out);
    }

    fn handle_last_words(&mut self, frame: Received<'_>, now: Instant, out: &mut Outputs<Self>) {
        self.handle_frame(frame, now, out);
        self.send_without_report(out);
    }

    fn handle_end(&mut self, _end: End<'_>, _now: Instant, out: &mut Outputs<Self>) {
        self.send_without_report(out);
    }

    fn handle_timeout(&mut self, _now: Instant, out: &mut Outputs<Self>) {
        let reason = format!("nothing heard for pcp-idle-time ({:?})", self.config.idle_time);
        out.push(Output::Close(Close::new(CloseCause::Silent, reason)));
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.heard_at + self.config.idle_time)
    }
}
