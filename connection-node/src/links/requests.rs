//! Answering what routers ask of this node's clients.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use trunkline_model::{Address, Fate, Fence, Message, Outcome, Pattern};
use trunkline_proto::link::v1::{
    self as link, Answer, Count, Fanout, Login, Request, Unicast, action, request,
};
use trunkline_proto::v1;
use trunkline_protocols::{Close, CloseCause};

use super::NO_INBOUND_RELAY;
use crate::Node;
use crate::client::Client;

/// Answers the requests of one batch, without waiting for anything.
pub(super) struct Server<'a> {
    node: &'a Node,
    /// The action of the batch's last unicast.
    last_action: Option<Action>,
}

enum Action {
    Deliver(Arc<Message>),
    Disconnect(Close),
}

impl<'a> Server<'a> {
    pub(super) fn new(node: &'a Node) -> Self {
        Self { node, last_action: None }
    }

    pub(super) fn answer(&mut self, Request { id, kind }: Request) -> Answer {
        let answer = kind.and_then(|kind| match kind {
            request::Kind::Unicast(unicast) => self.unicast(unicast).map(fate),
            request::Kind::Fanout(fanout) => self.fanout(fanout),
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
                    .for_each(|client| client.notify(|notices| notices.woken = true));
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

    fn unicast(&mut self, Unicast { address, action }: Unicast) -> Option<Fate> {
        if let Some(action) = action {
            self.last_action = Action::decode(action);
        }
        let (action, clients) =
            (self.last_action.as_ref()?, self.node.registry.at(&address.parse().ok()?));
        Some(
            clients
                .iter()
                .max_by_key(|client| client.fence())
                .map_or(Fate::OFFLINE, |client| self.act(action, client)),
        )
    }

    fn fanout(&self, Fanout { patterns, except, action }: Fanout) -> Option<Answer> {
        let action = Action::decode(action?)?;
        let patterns: Vec<Pattern> =
            patterns.iter().map(|text| text.parse().ok()).collect::<Option<_>>()?;
        let except: HashSet<_> = except.iter().map(String::as_str).collect();

        let mut counts = BTreeMap::<(usize, Outcome), Count>::new();
        let visit = |client: Arc<Client>| {
            let address = &client.presence.address;
            let Some(index) = patterns.iter().position(|pattern| pattern.matches(address)) else {
                return;
            };
            let is_excepted = !except.is_empty()
                && (except.contains(address.as_str()) || except.contains(address.identity()));
            if is_excepted || client.fence().is_none() {
                return;
            }
            let Fate { outcome, reason } = self.act(&action, &client);
            let first = || Count {
                pattern: index as u32,
                outcome: v1::Outcome::number(outcome),
                reason: reason.into(),
                count: 0,
            };
            counts.entry((index, outcome)).or_insert_with(first).count += 1;
        };
        match patterns.iter().map(Pattern::identity).collect::<Option<HashSet<_>>>() {
            Some(identities) => identities
                .into_iter()
                .flat_map(|identity| self.node.registry.at(identity))
                .for_each(visit),
            None => self.node.registry.for_each(visit),
        }
        counts.retain(|&(_, outcome), _| outcome != Outcome::Offline);
        Some(Answer { counts: counts.into_values().collect(), ..fate(Fate::SENT) })
    }

    fn locate(&self, identity: &Address) -> Answer {
        let clients = self.node.registry.at(identity);
        let located =
            clients.iter().filter_map(|client| Some(Login::new(&client.presence, client.fence()?)));
        Answer { located: located.collect(), ..fate(Fate::SENT) }
    }

    fn act(&self, action: &Action, client: &Arc<Client>) -> Fate {
        match action {
            // The client could not answer it.
            Action::Deliver(_) if !self.node.links.has_inbound() => {
                Fate::unavailable(NO_INBOUND_RELAY)
            }
            Action::Deliver(message) => {
                client.deliver(message, self.node.config.limits.unwritten_bytes)
            }
            Action::Disconnect(close) if self.node.retire(client, Some(close.clone())) => {
                Fate::SENT
            }
            Action::Disconnect(_) => Fate::OFFLINE,
        }
    }
}

impl Action {
    fn decode(action: link::Action) -> Option<Self> {
        Some(match action.kind? {
            action::Kind::Deliver(message) => {
                // The body is a slice of the whole batch, which a slow client would keep alive.
                let body = Bytes::copy_from_slice(&message.body);
                Self::Deliver(Arc::new(Message { body, ..message.into() }))
            }
            action::Kind::Disconnect(reason) => {
                Self::Disconnect(Close::new(CloseCause::Disconnected, reason))
            }
        })
    }
}

impl Node {
    /// Has every session look again at what the store holds for it.
    pub(super) fn wake_all(&self) {
        self.registry.for_each(|client| client.notify(|notices| notices.woken = true));
    }
}

fn fate(Fate { outcome, reason }: Fate) -> Answer {
    Answer { outcome: v1::Outcome::number(outcome), reason: reason.into(), ..Answer::default() }
}
