//! What a node asks of a relay for one of its clients: to forward a message, or to say who is connected.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures_util::{Stream, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use trunkline_model::{Address, Fate, Target};
use trunkline_proto::link::v1::{self as link, Ask, Inventory, Told, ask, up};
use trunkline_protocols::{Forward, Forwarded};

use super::{Link, NO_INBOUND_RELAY};
use crate::Node;
use crate::client::Client;

/// The questions that are open on one link, by id.
#[derive(Default)]
pub(super) struct Questions(Mutex<HashMap<u64, Question>>);

enum Question {
    Forward(PendingForward),
    Inventory(mpsc::Sender<Told>),
}

impl Questions {
    pub(super) fn handle(&self, told: Told) {
        let (id, mut open) = (told.id, self.0.lock());
        match open.remove(&id) {
            Some(Question::Forward(mut pending)) => {
                let failure = |delivery: trunkline_proto::v1::Delivery| {
                    Some((
                        delivery.address.parse().ok()?,
                        delivery.outcome().because(delivery.reason),
                    ))
                };
                pending.result.failures = told.failures.into_iter().filter_map(failure).collect();
            }
            // One that is not keeping up is cut off, and starts again.
            Some(Question::Inventory(asker)) if asker.try_send(told).is_ok() => {
                drop(open.insert(id, Question::Inventory(asker)))
            }
            Some(Question::Inventory(_)) | None => {}
        }
    }

    pub(super) fn expire(&self, now: Instant) {
        self.0.lock().retain(|_, question| !matches!(question, Question::Forward(pending) if pending.deadline <= now));
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}

/// Tells the client's driver when it is dropped, with whatever is known by then.
struct PendingForward {
    client: Arc<Client>,
    result: Forwarded,
    weight: usize,
    deadline: Instant,
}

impl Drop for PendingForward {
    fn drop(&mut self) {
        let result = std::mem::take(&mut self.result);
        self.client.notify(|notices| notices.forwarded.push((result, self.weight)));
    }
}

/// An open question about who is connected. Dropping it withdraws the question.
pub(crate) struct Asked {
    link: Arc<Link>,
    id: u64,
    answers: mpsc::Receiver<Told>,
}

impl Drop for Asked {
    fn drop(&mut self) {
        self.link.questions.0.lock().remove(&self.id);
        self.link.send(up::Kind::Ask(Ask { id: self.id, kind: None }));
    }
}

impl Node {
    /// It is tried once, since a second attempt could make a duplicate. One connection keeps to one
    /// relay, and so its messages to one target keep their order.
    /// Returns the weight that its result will name.
    pub(crate) fn forward(
        &self,
        client: &Arc<Client>,
        Forward { targets, message, ttl, selective }: Forward,
        now: Instant,
    ) -> usize {
        let (relays, weight) = (
            self.links.inbound_relays(),
            message.weight() + targets.len() * size_of::<(Target, Fate)>(),
        );
        let relay = (client.presence.connection.serial as usize)
            .checked_rem(relays.len())
            .map(|turn| &relays[turn]);
        let fate = if relay.is_some() {
            Fate::unknown("the relay did not answer")
        } else {
            Fate::unavailable(NO_INBOUND_RELAY)
        };

        let names = targets.iter().map(Target::to_string).collect();
        let failures = targets.into_iter().map(|target| (target, fate.clone())).collect();
        let result = Forwarded { id: message.id.clone(), kind: message.kind.clone(), failures };
        let pending =
            PendingForward { client: client.clone(), result, weight, deadline: now + FORWARD_TIME };
        if let Some(relay) = relay {
            let ttl_millis = ttl.map_or(0, |ttl| ttl.as_millis().try_into().unwrap_or(u64::MAX));
            let forward = link::Forward {
                client: client.presence.address.to_string(),
                targets: names,
                message: Some(message.into()),
                ttl_millis,
                selective,
            };
            self.ask(relay, ask::Kind::Forward(forward), Question::Forward(pending));
        }
        weight
    }

    /// Asks with no wish to be told. Returns false if there is no relay to ask.
    pub(crate) fn tell_relay(&self, turn: u64, kind: ask::Kind) -> bool {
        let (relays, ask) = (
            self.links.inbound_relays(),
            Ask { id: self.registry.next_serial(), kind: Some(kind) },
        );
        (turn as usize)
            .checked_rem(relays.len())
            .map(|turn| relays[turn].send(up::Kind::Ask(ask)))
            .is_some()
    }

    /// Who matches now. If the question is to be followed, changes then come through the [`Asked`].
    pub(crate) async fn inventory(
        &self,
        question: Inventory,
    ) -> Result<(BTreeSet<Address>, Asked), String> {
        let relays = self.links.inbound_relays();
        let link =
            relays.get(rand::random_range(..relays.len().max(1))).ok_or(NO_INBOUND_RELAY)?.clone();
        let (asker, answers) = mpsc::channel(ANSWERS_QUEUED);
        let id = self.ask(&link, ask::Kind::Inventory(question), Question::Inventory(asker));
        let (mut asked, mut clients) = (Asked { link, id, answers }, BTreeSet::new());
        loop {
            let told = timeout(INVENTORY_TIME, asked.answers.recv())
                .await
                .ok()
                .flatten()
                .ok_or("the relay did not answer")?;
            if !told.error.is_empty() {
                return Err(told.error);
            }
            clients.extend(
                told.changes.iter().filter_map(|change| change.address.parse::<Address>().ok()),
            );
            if told.is_complete {
                return Ok((clients, asked));
            }
        }
    }

    /// Who comes and goes. If the relay is lost, another is asked, and the difference makes up the gap.
    pub(crate) fn inventory_changes(
        self: Arc<Self>,
        question: Inventory,
        known: BTreeSet<Address>,
        asked: Asked,
    ) -> impl Stream<Item = Vec<(Address, bool)>> {
        stream::unfold(
            (self, question, known, asked),
            |(node, question, mut known, mut asked)| async {
                let mut changes = Vec::new();
                while changes.is_empty() {
                    if let Some(told) =
                        asked.answers.recv().await.filter(|told| told.error.is_empty())
                    {
                        changes.extend(told.changes.iter().filter_map(|change| {
                            Some((change.address.parse::<Address>().ok()?, change.online))
                        }));
                    } else {
                        sleep(RETRY_PAUSE).await;
                        let Ok((current, again)) = node.inventory(question.clone()).await else {
                            continue;
                        };
                        changes.extend(
                            known
                                .symmetric_difference(&current)
                                .map(|client| (client.clone(), current.contains(client))),
                        );
                        asked = again;
                    }
                    // A client that has only moved is no news.
                    changes.retain(|(client, online)| {
                        if *online { known.insert(client.clone()) } else { known.remove(client) }
                    });
                }
                Some((changes, (node, question, known, asked)))
            },
        )
    }

    fn ask(&self, link: &Link, kind: ask::Kind, question: Question) -> u64 {
        let id = self.registry.next_serial();
        link.questions.0.lock().insert(id, question);
        link.send(up::Kind::Ask(Ask { id, kind: Some(kind) }));
        // It may have closed, and cleared its questions, just before this one was added.
        if link.is_closed() {
            link.questions.clear();
        }
        id
    }
}

/// Longer than any wait in a router, so it passes only if the answer was lost.
const FORWARD_TIME: Duration = Duration::from_secs(45);
/// Long enough for a frozen node to be found dead.
const INVENTORY_TIME: Duration = Duration::from_secs(12);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const ANSWERS_QUEUED: usize = 256;
