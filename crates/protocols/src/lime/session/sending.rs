//! Where an established client's envelopes go, and what it is told of them.

use serde::Deserialize;
use serde_json::json;
use trunkline_model::{
    Address, Content, Format, Message, Outcome, ServiceName, SpoolRefusal, Target,
};

use super::{LimeSession, Request, bit};
use crate::json::{object, to_json};
use crate::lime::envelope::{Answerable, Body, Envelope, Event, Method};
use crate::lime::name::Party;
use crate::lime::resources::{Actor, Effect, Location, Work, Worked, resource};
use crate::lime::{Code, Name, Reason, backend};
use crate::{Forward, Forwarded, Output, Outputs, Post};

/// What an envelope between clients is, in the `kind` of the message that carries it. For a
/// notification or a request, the event or the method follows.
pub(in crate::lime) mod kind {
    pub const MESSAGE: &str = "message";
    pub const NOTIFICATION: &str = "notification/";
    pub const REQUEST: &str = "request/";
    pub const RESPONSE: &str = "response";
}

impl LimeSession {
    pub(super) fn send(&mut self, envelope: Envelope, actor: Actor, out: &mut Outputs<Self>) {
        let (id, answer) = (envelope.id.clone(), envelope.answerable());
        if let Err(reason) = self.route(envelope, actor, out) {
            self.refuse(id.as_deref(), answer, reason, out);
        }
    }

    fn route(
        &mut self,
        mut envelope: Envelope,
        actor: Actor,
        out: &mut Outputs<Self>,
    ) -> Result<(), Reason> {
        let name = |text: Option<String>| {
            text.map(|text| Name::parse(&text, &self.config.domain)).transpose()
        };
        let (from, pp, to) =
            (name(envelope.from.take())?, name(envelope.pp.take())?, name(envelope.to.take())?);
        let party = to.as_ref().map_or(Ok(Party::Server), |to| to.party(&self.config.domain));
        // The Python client addresses `received` to itself.
        let other =
            to.as_ref().filter(|to| to.address != actor.name.address && party != Ok(Party::Server));
        if self.take_answer(&envelope, &party, other, out) {
            return Ok(());
        }
        self.report(&envelope, Event::Accepted, out);
        self.report(&envelope, Event::Validated, out);

        if pp.is_some_and(|pp| !pp.has_identity_of(&actor.name)) {
            return Err(Code::NotAuthorized.because("`pp` must be the session's own identity"));
        }
        let principal = from.filter(|from| !from.has_identity_of(&actor.name));
        let work = match (party?, to, &envelope.body) {
            (Party::Server, _, Body::Message) => {
                return Err(
                    Code::NoRecipient.because("a message needs a `to`, and the server takes none")
                );
            }
            (Party::Server | Party::Group, _, Body::Request { method, uri })
                if *method != Method::Observe =>
            {
                let location = Location::parse(uri, &self.config.domain)?;
                if let Some(result) =
                    self.serve_locally(&envelope, *method, &location, principal.is_none(), &actor)
                {
                    self.respond(envelope.id.as_deref().unwrap_or_default(), *method, result, out);
                    return Ok(());
                }
                let most = self.config.limits.get().subscriptions;
                if *method == Method::Subscribe && self.extras().subscriptions.len() >= most {
                    return Err(
                        Code::Quota.because(format!("the session has max-subscriptions ({most})"))
                    );
                }
                Work::command(self.config.clone(), actor, principal, location, envelope)
            }
            (party @ (Party::Client | Party::Service(_)), Some(to), _) if principal.is_none() => {
                envelope.from = Some(actor.name.to_string());
                return self.dispatch(envelope, &party, vec![to.address], out);
            }
            (party @ (Party::Client | Party::Service(_)), Some(to), _)
            | (party @ Party::Group, Some(to), Body::Message) => {
                Work::clearance(self.config.clone(), actor, principal, (to, party), envelope)
            }
            _ => return Ok(()),
        };
        out.push(Output::Request(Request::Work(work.into())));
        Ok(())
    }

    /// Acts on an acknowledgement or a response. Returns whether it has then gone as far as it should.
    fn take_answer(
        &mut self,
        envelope: &Envelope,
        party: &Result<Party, Reason>,
        other: Option<&Name>,
        out: &mut Outputs<Self>,
    ) -> bool {
        let id = envelope.id.as_deref().unwrap_or_default();
        match envelope.body {
            // The others are the server's to make.
            Body::Notification { event: Event::Received | Event::Consumed | Event::Failed } => {
                self.confirm(id, other, out);
                other.is_none() || *party != Ok(Party::Client)
            }
            Body::Notification { .. } => true,
            Body::Response { .. } => {
                let Some(purpose) = id.strip_prefix(&self.id) else {
                    self.confirm(id, other, out);
                    return false;
                };
                let number = |prefix| purpose.strip_prefix(prefix)?.parse().ok();
                out.extend(number(".confirm.").map(Output::Confirm));
                if let Some(call) = number(".call.") {
                    let reply =
                        backend::to_message(envelope, &self.config.limits.get()).unwrap_or_else(
                            |reason| Message { error: reason.text(), ..Message::default() },
                        );
                    out.push(Output::Reply { call, reply });
                }
                true
            }
            _ => false,
        }
    }

    /// `/ping` and `/receipt` belong to the session, and need no store.
    fn serve_locally(
        &mut self,
        envelope: &Envelope,
        method: Method,
        location: &Location,
        is_own: bool,
        actor: &Actor,
    ) -> Option<Result<Envelope, Reason>> {
        #[derive(Deserialize)]
        struct Receipt {
            events: Vec<Event>,
        }
        let is_own = is_own
            && location.owner.as_ref().is_none_or(|owner| owner.has_identity_of(&actor.name));
        Some(match (location.name(), method) {
            ("ping", Method::Get) => Ok(resource("ping", &json!({}))),
            ("receipt", _) if !is_own => {
                Err(Code::NotAllowed.because("a session's receipts are its own"))
            }
            ("receipt", Method::Get) => {
                use Event::*;
                let events =
                    [Accepted, Validated, Authorized, Dispatched, Received, Consumed, Failed]
                        .into_iter()
                        .filter(|&event| self.receipts & bit(event) != 0);
                Ok(resource("receipt", &json!({ "events": Vec::from_iter(events) })))
            }
            ("receipt", Method::Set | Method::Merge) => {
                object(envelope.document().map_or("", |json| json.get()).as_bytes())
                    .map_err(|why| Code::BadArgument.because(why))
                    .map(|Receipt { events }| {
                        self.receipts = events.into_iter().map(bit).fold(
                            if method == Method::Merge { self.receipts } else { 0 },
                            |all, one| all | one,
                        );
                        Envelope::default()
                    })
            }
            ("receipt", Method::Delete) => {
                self.receipts = bit(Event::Failed);
                Ok(Envelope::default())
            }
            ("ping" | "receipt", _) => {
                Err(Code::UnknownMethod.because("the resource does not have that method"))
            }
            _ => return None,
        })
    }

    pub(super) fn finish_work(&mut self, worked: Worked, out: &mut Outputs<Self>) {
        let Worked { envelope, result } = worked;
        let (id, answer) = (envelope.id.clone(), envelope.answerable());
        let result = result.and_then(|effect| {
            let response = match effect {
                Effect::Cleared(party, recipients) => {
                    return self.dispatch(envelope, &party, recipients, out);
                }
                Effect::Answered(response) => *response,
                Effect::Stored(response) => {
                    self.extras().must_leave = true;
                    *response
                }
                Effect::Present { echoes } => {
                    (self.echoes, self.extras().must_leave) = (echoes, true);
                    Envelope::default()
                }
                Effect::Subscribed(subscription) => {
                    self.extras().must_leave = true;
                    self.extras().subscriptions.insert(subscription);
                    Envelope::default()
                }
                Effect::Unsubscribed(subscription) => {
                    self.extras().subscriptions.remove(&subscription);
                    Envelope::default()
                }
            };
            if let (Some(id), Answerable::ByResponse(method)) = (&id, answer) {
                self.respond(id, method, Ok(response), out);
            }
            Ok(())
        });
        if let Err(reason) = result {
            self.refuse(id.as_deref(), answer, reason, out);
        }
    }

    /// The envelope has its `from`, and may go.
    fn dispatch(
        &mut self,
        envelope: Envelope,
        party: &Party,
        recipients: Vec<Address>,
        out: &mut Outputs<Self>,
    ) -> Result<(), Reason> {
        let output = match party {
            Party::Service(service) => Output::Post(self.post(&envelope, service)?),
            _ => Output::Forward(self.forward(&envelope, party, recipients)?),
        };
        self.report(&envelope, Event::Authorized, out);
        if let (Body::Message, Some(id), true) =
            (&envelope.body, &envelope.id, self.receipts & bit(Event::Dispatched) != 0)
        {
            self.extras().undispatched.insert(id.clone());
        }
        out.push(output);
        if self.echoes && matches!(envelope.body, Body::Message) {
            self.say(envelope, out);
        }
        Ok(())
    }

    fn post(&mut self, envelope: &Envelope, service: &ServiceName) -> Result<Post, Reason> {
        let message = Message {
            service: service.to_string(),
            ..backend::to_message(envelope, &self.config.limits.get())?
        };
        let mut post = Post::new(service.clone(), Content::Message(message));
        post.awaits_verdict = envelope.id.is_some() && envelope.answerable() != Answerable::Not;
        if let (Some(id), Answerable::ByResponse(method)) = (&envelope.id, envelope.answerable()) {
            let asked = &mut self.extras().asked;
            asked.drain(..(asked.len() + 1).saturating_sub(MAX_ASKED));
            asked.push_back((id.clone(), method));
            post.expects_reply = true;
        }
        Ok(post)
    }

    fn forward(
        &mut self,
        envelope: &Envelope,
        party: &Party,
        recipients: Vec<Address>,
    ) -> Result<Forward, Reason> {
        let (limits, body) = (&self.config.limits.get(), to_json(envelope));
        if envelope
            .document()
            .is_some_and(|document| document.get().len() > limits.body_bytes + "\"\"".len())
        {
            return Err(backend::too_large(limits));
        }
        // Each recipient's session adds its own `to`, whose instance may not be known here.
        let to_bytes = |to: &Address| {
            r#""to":"","#.len() + to.as_str().len() - "lime://".len()
                + if to.is_full() { 0 } else { INSTANCE_BYTES }
        };
        if body.len() + recipients.iter().map(to_bytes).max().unwrap_or_default()
            > Format::ENVELOPE_BYTES
        {
            return Err(Code::Quota.because("the envelope is too large: with `from` and `to`, it must stay under 1,000,000 bytes"));
        }
        let (kind, is_answer) = match &envelope.body {
            Body::Notification { event } => ([kind::NOTIFICATION, event.word()].concat(), true),
            Body::Request { method, .. } => ([kind::REQUEST, method.word()].concat(), false),
            Body::Response { .. } => (kind::RESPONSE.to_owned(), true),
            Body::Message | Body::Session(_) => (kind::MESSAGE.to_owned(), false),
        };
        self.serial = self.serial.wrapping_add(1);
        let id = format!(
            "{:016x}{}{}",
            self.serial,
            if *party == Party::Group { GROUP } else { ONE },
            envelope.id.as_deref().unwrap_or_default()
        );
        Ok(Forward {
            // Only its id can confirm a stored message.
            ttl: (kind == kind::MESSAGE && envelope.id.is_some()).then_some(limits.mailbox_time),
            // A session is answered even while it is unavailable.
            selective: !(is_answer && recipients.iter().all(Address::is_full)),
            targets: recipients.into_iter().map(Target::Client).collect(),
            message: Message { id, kind, body: body.into(), ..Message::default() },
        })
    }

    pub(super) fn report_forwarded(
        &mut self,
        Forwarded { id, kind, failures }: Forwarded,
        out: &mut Outputs<Self>,
    ) {
        let answer = match kind.strip_prefix(kind::REQUEST).and_then(Method::from_word) {
            Some(Method::Observe) => return,
            Some(method) => Answerable::ByResponse(method),
            None if kind == kind::MESSAGE => Answerable::ByNotification,
            None => return,
        };
        // A group's message has not failed just because some member is away.
        let is_for_group = id.get(SERIAL_BYTES..).is_some_and(|rest| rest.starts_with(GROUP));
        let reason = failures.into_iter().find_map(|(_, fate)| match fate.outcome {
            Outcome::Offline | Outcome::Rejected if is_for_group => None,
            Outcome::Offline => Some(Code::NoRecipient.because("the destination was not found")),
            Outcome::Rejected => Some(Code::Quota.because(fate.reason)),
            Outcome::Unknown => Some(
                Code::Dispatch.because(format!("it may not have been delivered: {}", fate.reason)),
            ),
            _ => Some(Code::Dispatch.because(fate.reason)),
        });
        self.conclude(envelope_id(&id), answer, reason, out);
    }

    pub(super) fn report_posted(
        &mut self,
        post: Post,
        result: Result<(), SpoolRefusal>,
        out: &mut Outputs<Self>,
    ) {
        let (Content::Message(message), true) = (&post.content, post.awaits_verdict) else {
            return;
        };
        let reason = result.err().map(|refusal| match refusal {
            SpoolRefusal::UnknownService => Code::NoRecipient.because(refusal.to_string()),
            SpoolRefusal::Full => Code::Quota.because(refusal.to_string()),
            SpoolRefusal::Unavailable | SpoolRefusal::InDoubt => {
                Code::Dispatch.because(refusal.to_string())
            }
        });
        if !post.expects_reply {
            self.conclude(&message.id, Answerable::ByNotification, reason, out);
        } else if let Some(reason) = reason
            && let Some(method) = self.take_asked(&message.id)
        {
            self.respond(&message.id, method, Err(reason), out);
        }
    }

    pub(super) fn conclude(
        &mut self,
        id: &str,
        answer: Answerable,
        failure: Option<Reason>,
        out: &mut Outputs<Self>,
    ) {
        let was_owed = answer == Answerable::ByNotification
            && self.extras.as_mut().is_some_and(|extras| extras.undispatched.remove(id));
        match failure {
            Some(reason) => self.refuse(Some(id).filter(|id| !id.is_empty()), answer, reason, out),
            None if was_owed => self.notify(id, Event::Dispatched, None, out),
            None => {}
        }
    }

    fn report(&self, envelope: &Envelope, event: Event, out: &mut Outputs<Self>) {
        if let (Body::Message, Some(id)) = (&envelope.body, &envelope.id) {
            self.notify(id, event, None, out);
        }
    }
}

/// A forwarded message's id is a serial, a mark for whom it is, and its envelope's id.
pub(super) fn envelope_id(id: &str) -> &str {
    id.get(SERIAL_BYTES + 1..).unwrap_or_default()
}

const SERIAL_BYTES: usize = 16;
const ONE: char = ':';
const GROUP: char = '+';
const INSTANCE_BYTES: usize = 513;
const MAX_ASKED: usize = 1024;
