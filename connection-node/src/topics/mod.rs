//! This node's subscribers, by topic.

mod sequencer;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::time::sleep;
use trunkline_model::{Fate, Position, Publication, TopicName};
use trunkline_protocols::SubscribeRefusal;
use trunkline_store::History;

use self::sequencer::Sequencer;
use crate::Node;
use crate::client::{Client, Offer, Parcel};

#[derive(Default)]
pub(crate) struct Topics(RwLock<HashMap<TopicName, Arc<Mutex<Topic>>>>);

#[derive(Default)]
struct Topic {
    /// By serial.
    subscribers: HashMap<u64, Arc<Client>>,
    sequencer: Sequencer,
    is_filling: bool,
}

pub(crate) struct TopicMessage {
    pub(crate) topic: TopicName,
    pub(crate) publication: Publication,
}

/// A client's place among a topic's subscribers. Dropping it gives the place up.
pub(crate) struct Subscription {
    node: Arc<Node>,
    topic: TopicName,
    serial: u64,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut topics = self.node.topics.0.write();
        let is_deserted = topics.get(&self.topic).is_some_and(|topic| {
            let subscribers = &mut topic.lock().subscribers;
            subscribers.remove(&self.serial);
            subscribers.is_empty()
        });
        if is_deserted {
            topics.remove(&self.topic);
        }
    }
}

impl Node {
    /// The client joins first and the history is read second, so that every later message is in the
    /// history, in its outbox, or both.
    pub(crate) async fn subscribe(
        self: Arc<Self>,
        client: Arc<Client>,
        name: TopicName,
        after: Option<Position>,
    ) -> Result<(Subscription, History), SubscribeRefusal> {
        if !self.links.allows_topic(&client.presence.address, &name) {
            return Err(if self.links.has_inbound() {
                SubscribeRefusal::Denied
            } else {
                SubscribeRefusal::Unavailable
            });
        }
        let subscription = Subscription {
            node: self.clone(),
            topic: name.clone(),
            serial: client.presence.connection.serial,
        };
        let topic = {
            let mut topics = self.topics.0.write();
            let topic = topics.entry(name.clone()).or_default();
            topic.lock().subscribers.insert(subscription.serial, client);
            topic.clone()
        };
        let history = async |after| {
            self.store.history(&name, after).await.map_err(|_| SubscribeRefusal::Unavailable)
        };
        // The node's own place is fixed first, so that no subscriber starts from behind it.
        if !topic.lock().sequencer.has_head() {
            let head = history(None).await?.head;
            self.release(&name, &topic, |sequencer| sequencer.handle_head(head), None);
        }
        Ok((subscription, history(after).await?))
    }

    /// Has each check that the rules, as they are now, allow its subscriptions.
    pub(crate) fn review_subscribers(&self) {
        for topic in self.topics.0.read().values() {
            for client in topic.lock().subscribers.values() {
                client.notify(|notices| notices.reconfigured = true);
            }
        }
    }

    /// Reports a fate for each subscriber.
    pub(crate) fn publish(self: &Arc<Self>, message: TopicMessage, mut report: impl FnMut(Fate)) {
        let (name, position) = (message.topic.clone(), message.publication.position);
        let Some(topic) = self.topics.0.read().get(&name).cloned() else { return };
        self.release(
            &name,
            &topic,
            |sequencer| sequencer.handle_message(message.into()),
            Some((position, &mut report)),
        );
    }

    /// Changes the sequencer, and delivers what that frees.
    fn release(
        self: &Arc<Self>,
        name: &TopicName,
        shared: &Arc<Mutex<Topic>>,
        change: impl FnOnce(&mut Sequencer),
        mut reporting: Option<(Position, &mut dyn FnMut(Fate))>,
    ) {
        let topic = &mut *shared.lock();
        change(&mut topic.sequencer);
        while let Some(message) = topic.sequencer.poll_next() {
            let mut report =
                reporting.take_if(|(position, _)| *position == message.publication.position);
            let offer = Offer::new(Parcel::Publication(message));
            for client in topic.subscribers.values() {
                let fate = self.deliver(client, &offer, || None);
                if let Some((_, report)) = &mut report {
                    report(fate);
                }
            }
        }
        // It is waiting for its turn, or has had it already by way of the history.
        if let Some((_, report)) = reporting {
            topic.subscribers.values().for_each(|_| report(Fate::SENT));
        }
        if topic.sequencer.gap().is_some() && !std::mem::replace(&mut topic.is_filling, true) {
            self.chores.spawn(self.clone().fill_gap(name.clone(), shared.clone()));
        }
    }

    /// Fetches what is missing. Subscribers are told of whatever the store cannot supply.
    async fn fill_gap(self: Arc<Self>, name: TopicName, topic: Arc<Mutex<Topic>>) {
        // Most gaps are a race between two routers, and close by themselves.
        sleep(GAP_PATIENCE).await;
        let gap = topic.lock().sequencer.gap();
        let history = match gap {
            Some((after, _)) => self.store.history(&name, Some(after)).await.unwrap_or_default(),
            None => History::default(),
        };
        topic.lock().is_filling = false;
        let fill = |sequencer: &mut Sequencer| {
            for publication in history.publications {
                sequencer
                    .handle_message(Arc::new(TopicMessage { topic: name.clone(), publication }));
            }
            sequencer.excuse(gap.map_or(Position::default(), |(_, last)| last));
        };
        self.release(&name, &topic, fill, None);
    }
}

const GAP_PATIENCE: Duration = Duration::from_millis(20);
