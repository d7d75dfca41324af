//! What an established client is given.

use serde::Deserialize;
use trunkline_model::{Address, Message, Notice};

use super::sending::{envelope_id, kind};
use super::{LimeSession, bit};
use crate::json::{object, to_text};
use crate::lime::envelope::{Answerable, Body, Envelope, Event, Method, Status};
use crate::lime::resources::SUBSCRIPTION;
use crate::lime::{Code, Name, backend};
use crate::{Delivery, Frame, Output, Outputs};

/// What the client has been given, and must acknowledge.
pub(super) struct Unconfirmed {
    id: String,
    number: u64,
    is_mail: bool,
    /// The identities in its `from` and `pp`. Ids are their senders' own, so two may be alike.
    senders: Vec<Address>,
}

impl LimeSession {
    pub(super) fn receive(&mut self, delivery: Delivery<'_>, out: &mut Outputs<Self>) {
        let (message, tracking) = match delivery {
            Delivery::Message(message) => (message, None),
            Delivery::Tracked { number, letter, message } => {
                (message, Some((number, letter.is_some())))
            }
            Delivery::Call { number, request, .. } => {
                let envelope = backend::to_envelope(
                    request,
                    backend::body_of(request, true),
                    &self.config.domain,
                );
                return self.say(
                    Envelope { id: Some(format!("{}.call.{number}", self.id)), ..envelope },
                    out,
                );
            }
            Delivery::Publication(..) | Delivery::Missed(_) => return,
        };
        let acknowledged_as = match message.notice() {
            Some(notice) => return self.take_notice(notice, message, out),
            None if message.sender.is_some() => self.pass_on(message, out),
            None => self.translate(message, out),
        };
        match (tracking, acknowledged_as) {
            (Some((number, is_mail)), Some(id)) => {
                let senders = self.senders(message);
                let unconfirmed = &mut self.extras().unconfirmed;
                // Mail has a window of its own, and must never be forgotten.
                if unconfirmed.len() >= MAX_UNCONFIRMED {
                    unconfirmed
                        .iter()
                        .position(|other| !other.is_mail)
                        .map(|oldest| unconfirmed.remove(oldest));
                }
                unconfirmed.push_back(Unconfirmed { id: id.to_owned(), number, is_mail, senders });
            }
            (Some((number, _)), None) => self.ping(&format!("confirm.{number}"), out),
            (None, _) => {}
        }
    }

    /// `sender` is whom the acknowledgement is addressed to, if that tells anything.
    pub(super) fn confirm(&mut self, id: &str, sender: Option<&Name>, out: &mut Outputs<Self>) {
        let Some(unconfirmed) = self.extras.as_mut().map(|extras| &mut extras.unconfirmed) else {
            return;
        };
        let sender = sender.map(|sender| sender.address.bare());
        let is_meant = |other: &Unconfirmed| {
            other.id == id && sender.as_ref().is_none_or(|sender| other.senders.contains(sender))
        };
        let found =
            unconfirmed.iter().position(is_meant).and_then(|index| unconfirmed.remove(index));
        out.extend(found.map(|found| Output::Confirm(found.number)));
    }

    fn senders(&self, message: &Message) -> Vec<Address> {
        #[derive(Deserialize)]
        struct Head {
            from: String,
        }

        let domain = &self.config.domain;
        let from = match message.sender {
            Some(_) => object(&message.body).map(|Head { from }| from).unwrap_or_default(),
            None => format!("{}@services.{domain}", message.service),
        };
        let from = Name::parse(&from, domain).ok().map(|from| from.address);
        from.iter().chain(&message.sender).map(Address::bare).collect()
    }

    pub(super) fn take_asked(&mut self, id: &str) -> Option<Method> {
        let asked = &mut self.extras.as_mut()?.asked;
        asked.remove(asked.iter().position(|(other, _)| other == id)?).map(|(_, method)| method)
    }

    /// Writes another client's envelope. Returns the id by which it will be acknowledged.
    fn pass_on<'a>(&mut self, message: &'a Message, out: &mut Outputs<Self>) -> Option<&'a str> {
        let id = envelope_id(&message.id);
        if let Some(event) =
            message.kind.strip_prefix(kind::NOTIFICATION).and_then(Event::from_word)
        {
            // The recipient's word can overtake the relay's.
            self.conclude(id, Answerable::ByNotification, None, out);
            (self.receipts & bit(event) != 0).then_some(())?;
        }
        if let (Some(path), Some(owner)) = (message.header(SUBSCRIPTION), &message.sender) {
            // It may be for an earlier session at this address.
            self.extras.as_ref()?.subscriptions.get(&(owner.clone(), path.to_owned()))?;
        }
        let (head, rest) = (
            format!("{{\"to\":{},", to_text(&self.own()?)),
            message.body.slice(message.body.len().min(1)..),
        );
        out.push(Output::Frame(Frame::around(true, head.into(), rest, Vec::new())));
        Some(id)
    }

    /// Likewise, for a backend's message.
    fn translate<'a>(&mut self, message: &'a Message, out: &mut Outputs<Self>) -> Option<&'a str> {
        let has_failed = !message.error.is_empty();
        let body = match self.take_asked(&message.in_reply_to) {
            Some(method) => Body::Response {
                method,
                status: if has_failed { Status::Failure } else { Status::Success },
            },
            None if has_failed && !message.in_reply_to.is_empty() => {
                Body::Notification { event: Event::Failed }
            }
            None => backend::body_of(message, false),
        };
        let envelope = backend::to_envelope(message, body, &self.config.domain);
        let is_answered = envelope.answerable() != Answerable::Not;
        self.say(envelope, out);
        is_answered.then_some(&message.id)
    }

    fn take_notice(&mut self, notice: Notice, message: &Message, out: &mut Outputs<Self>) {
        let id = &message.in_reply_to;
        match notice {
            Notice::Expired => self.notify(
                envelope_id(id),
                Event::Failed,
                Some(Code::NoRecipient.because("it expired before its destination took it")),
                out,
            ),
            Notice::Refused => {
                let answer =
                    self.take_asked(id).map_or(Answerable::ByNotification, Answerable::ByResponse);
                self.conclude(id, answer, Some(Code::Application.because(&message.error)), out);
            }
            // A command is answered by its reply.
            Notice::Accepted if message.header(backend::METHOD).is_some() => {}
            Notice::Accepted => {
                self.conclude(id, Answerable::ByNotification, None, out);
                self.notify(id, Event::Received, None, out);
                self.notify(id, Event::Consumed, None, out);
            }
        }
    }
}

const MAX_UNCONFIRMED: usize = 16_384;
