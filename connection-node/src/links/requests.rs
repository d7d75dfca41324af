//! Answering what routers ask of this node's clients.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use trunkline_model::{
    Address, Fate, Fence, Message, Outcome, Pattern, Position, Publication, TopicName,
};
use trunkline_proto::link::v1::{
    self as link, Answer, Count, Fanout, Request, Unicast, action, request,
};
use trunkline_proto::v1;
use trunkline_protocols::{Close, CloseCause};

use super::{Followup, Link, NO_INBOUND_RELAY};
use crate::Node;
use crate::client::{Client, Offer, Parcel};
use crate::topics::TopicMessage;

/// Answers the requests of one batch, without waiting for anything.
pub(super) struct Server<'a> {
    node: &'a Arc<Node>,
    link: &'a Arc<Link>,
    /// The action of the batch's last unicast.
    last_action: Option<Action>,
}

enum Action {
    /// With the time until which the router awaits a followup, if it does.
    Deliver(Offer, Option<Instant>),
    Disconnect(Close),
}

impl<'a> Server<'a> {
    pub(super) fn new(node: &'a Arc<Node>, link: &'a Arc<Link>) -> Self {
        Self { node, link, last_action: None }
    }

    pub(super) fn answer(&mut self, Request { id, kind }: Request) -> Answer {
        let answer = kind.and_then(|kind| match kind {
            request::Kind::Unicast(unicast) => self.unicast(id, unicast).map(fate),
            request::Kind::Fanout(fanout) => self.fanout(id, fanout),
            request::Kind::Publication(publication) => self.publish(publication),
            request::Kind::Locate(identity) => Some(self.locate(&identity.parse().ok()?)),
            request::Kind::Evict(login) => {
                self.node.evict(&login.address.parse().ok()?, Fence(login.fence));
                Some(fate(Fate::SENT))
            }
            request::Kind::Wake(address) => {
                self.node
                    .registry
                    .at(&address.parse().ok()?)
                    .iter()
                    .for_each(|client| client.wake());
                Some(fate(Fate::SENT))
            }
        });
        Answer {
            id,
            ..answer.unwrap_or_else(|| {
                fate(Fate::unavailable("the node does not understand the request"))
            })
        }
    }

    fn unicast(&mut self, id: u64, Unicast { address, action }: Unicast) -> Option<Fate> {
        if let Some(action) = action {
            self.last_action = Action::decode(action);
        }
        let (action, clients) =
            (self.last_action.as_ref()?, self.node.registry.at(&address.parse().ok()?));
        if let Action::Disconnect(_) = action {
            // A login under way would otherwise take the owner's place.
            let fates = clients.iter().map(|client| self.act(action, client, id, 0));
            return Some(fates.min_by_key(|fate| fate.outcome).unwrap_or(Fate::OFFLINE));
        }
        let owner = match &clients[..] {
            [only] => Some(only),
            several => several.iter().max_by_key(|client| client.fence()),
        };
        Some(owner.map_or(Fate::OFFLINE, |client| self.act(action, client, id, 0)))
    }

    fn fanout(&self, id: u64, Fanout { patterns, except, action }: Fanout) -> Option<Answer> {
        let action = Action::decode(action?)?;
        let patterns: Vec<Pattern> =
            patterns.iter().map(|text| text.parse().ok()).collect::<Option<_>>()?;
        let except: HashSet<_> = except.iter().map(String::as_str).collect();

        let mut counts = Counts::default();
        let visit = |client: Arc<Client>| {
            let address = &client.presence.address;
            let Some((index, _)) = (0..)
                .zip(&patterns)
                .find(|(_, pattern)| pattern.matches_in(client.scheme, address))
            else {
                return;
            };
            let is_excepted = !except.is_empty()
                && (except.contains(address.as_str()) || except.contains(address.identity()));
            if !is_excepted && client.fence().is_some() {
                counts.add(index, self.act(&action, &client, id, index));
            }
        };
        match patterns.iter().map(Pattern::identity).collect::<Option<HashSet<_>>>() {
            Some(identities) => identities
                .into_iter()
                .flat_map(|identity| self.node.registry.at(identity))
                .for_each(visit),
            None => self.node.registry.for_each(visit),
        }
        Some(counts.into())
    }

    fn publish(
        &self,
        link::Publication { topic, position, previous, message }: link::Publication,
    ) -> Option<Answer> {
        let publication = Publication {
            position: Position(position),
            previous: Position(previous),
            message: own(message?),
        };
        let mut counts = Counts::default();
        self.node
            .publish(TopicMessage { topic: TopicName::new(&topic).ok()?, publication }, |fate| {
                counts.add(0, fate)
            });
        Some(counts.into())
    }

    fn locate(&self, identity: &Address) -> Answer {
        let clients = self.node.registry.at(identity);
        let located = clients.iter().filter_map(|client| Some(client.login(client.fence()?)));
        Answer { located: located.collect(), ..fate(Fate::SENT) }
    }

    fn act(&self, action: &Action, client: &Arc<Client>, request: u64, pattern: u32) -> Fate {
        match action {
            Action::Deliver(offer, deadline) => self.node.deliver(client, offer, || {
                deadline.map(|at| Box::new(Followup::new(self.link, request, pattern, at)))
            }),
            Action::Disconnect(close) if self.node.retire(client, Some(close.clone())) => {
                Fate::SENT
            }
            Action::Disconnect(_) => Fate::OFFLINE,
        }
    }
}

impl Node {
    pub(crate) fn deliver(
        &self,
        client: &Client,
        offer: &Offer,
        followup: impl FnOnce() -> Option<Box<Followup>>,
    ) -> Fate {
        // The client could not answer it.
        if !self.links.has_inbound() {
            return Fate::unavailable(NO_INBOUND_RELAY);
        }
        if let Err(reason) = offer.check(&client.abilities) {
            return Fate::rejected(reason);
        }
        client.deliver(&offer.parcel, self.config.limits.get().unwritten_bytes, followup)
    }
}

impl Action {
    fn decode(link::Action { kind, followup_millis, sender }: link::Action) -> Option<Self> {
        let deadline = (followup_millis > 0)
            .then(|| Instant::now() + Duration::from_millis(followup_millis.into()));
        Some(match kind? {
            action::Kind::Deliver(message) => Self::Deliver(
                Offer::new(Parcel::Message(
                    Message { sender: sender.parse().ok(), ..own(message) }.into(),
                )),
                deadline,
            ),
            action::Kind::Call(message) => {
                Self::Deliver(Offer::new(Parcel::Call(own(message).into())), deadline)
            }
            action::Kind::Disconnect(reason) => {
                Self::Disconnect(Close::new(CloseCause::Disconnected, reason))
            }
        })
    }
}

/// A decoded body is a slice of its whole batch, which a slow client would keep alive.
fn own(message: v1::Message) -> Message {
    Message { body: Bytes::copy_from_slice(&message.body), ..message.into() }
}

/// Connections by pattern and outcome, with the first reason for each.
#[derive(Default)]
struct Counts(BTreeMap<(u32, Outcome), Count>);

impl Counts {
    fn add(&mut self, pattern: u32, Fate { outcome, reason }: Fate) {
        if outcome != Outcome::Offline {
            let first = || Count {
                pattern,
                outcome: v1::Outcome::number(outcome),
                reason: reason.into(),
                count: 0,
            };
            self.0.entry((pattern, outcome)).or_insert_with(first).count += 1;
        }
    }
}

impl From<Counts> for Answer {
    fn from(counts: Counts) -> Self {
        Self { counts: counts.0.into_values().collect(), ..fate(Fate::SENT) }
    }
}

fn fate(Fate { outcome, reason }: Fate) -> Answer {
    Answer { outcome: v1::Outcome::number(outcome), reason: reason.into(), ..Answer::default() }
}
