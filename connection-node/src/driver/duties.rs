//! What every protocol inherits besides plain messages: mail, confirmations, calls, topics and traces.
//!
//! Most connections have none of them most of the time, so their state is boxed, and dropped when
//! it is empty.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::sleep;

use trunkline_model::{Address, Message, Position, Publication, TopicName, header};
use trunkline_protocols::{Delivery, Session, SubscribeRefusal};
use trunkline_runtime::Stream;
use trunkline_runtime::trace::{Parent, TRACEPARENT};
use trunkline_store::{History, Letter, LetterId, Window};

use super::awaited::{Awaited, Owed};
use super::closing::Parting;
use super::mail::{self, Exchange, Mail};
use super::traces::Traces;
use super::{Done, Driver, Turn};
use crate::Node;
use crate::adapters::Adapter;
use crate::client::{Client, Parcel, Queued};
use crate::topics::Subscription;
use crate::transport::{Ending, Transport};

#[derive(Default)]
pub(super) struct Duties {
    pub(super) awaited: Awaited,
    pub(super) mail: Mail,
    pub(super) traces: Traces,
    exchange: Option<BoxFuture<'static, Option<Vec<Letter>>>>,
    /// With the position of the last message written.
    pub(super) topics: HashMap<TopicName, (Subscription, Position)>,
    pub(super) parting: Option<Parting>,
}

impl Duties {
    pub(super) fn is_empty(&self, now: Instant) -> bool {
        self.traces.is_empty(now)
            && self.awaited.is_empty()
            && self.mail.is_idle()
            && self.topics.is_empty()
            && self.parting.is_none()
    }
}

impl<A: Adapter, W: Transport<Socket = Stream>> Driver<A, W> {
    pub(super) fn deliver(&mut self, (parcel, followup): Queued, turn: &mut Turn<A>) {
        if let (Some(parent), Some(client)) =
            (Parent::of(&parcel.message().headers), self.phase.client())
        {
            self.duties.get_or_insert_default().traces.begin_write(
                parent,
                parcel.message(),
                &client.presence.address,
                turn.now,
            );
        }
        match parcel {
            Parcel::Message(message) => {
                self.hand_over(&message, followup.map(|followup| Owed::Router(*followup)), turn)
            }
            Parcel::Call(message) => {
                let awaited = &mut self.duties.get_or_insert_default().awaited;
                let until = followup.as_ref().map_or(turn.now, |followup| followup.deadline);
                let number = awaited.begin_call(
                    followup.map(|followup| *followup),
                    &mut self.counter,
                    turn.now,
                );
                self.session.handle_delivery(
                    Delivery::Call { number, until, request: &message },
                    turn.now,
                    &mut turn.out,
                );
            }
            Parcel::Publication(message) => {
                self.deliver_publication(&message.topic, &message.publication, turn)
            }
        }
    }

    fn hand_over(&mut self, message: &Message, owed: Option<Owed>, turn: &mut Turn<A>) {
        let mut delivery = Delivery::Message(message);
        if let Some(owed) = owed {
            let awaited = &mut self.duties.get_or_insert_default().awaited;
            if self.phase.client().is_some_and(|client| client.abilities.acknowledges) {
                let letter =
                    if let Owed::Mailbox(id, _) = &owed { Some(id.position) } else { None };
                delivery = Delivery::Tracked {
                    number: awaited.track(owed, &mut self.counter, turn.now),
                    letter,
                    message,
                };
            } else {
                awaited.await_pong(owed, &self.counter, turn.now);
            }
        }
        self.session.handle_delivery(delivery, turn.now, &mut turn.out);
    }

    /// Writes any letters that have come from the store, and starts the next exchange with it.
    pub(super) fn pump_mail(&mut self, turn: &mut Turn<A>) -> Result<(), Ending> {
        while let (Some(duties), Some(client)) = (&mut self.duties, self.phase.client()) {
            let (node, client) = (self.adapter.node(), client.clone());
            let may_deliver = node.links.has_inbound() && duties.parting.is_none();
            if let Some(exchange) =
                duties.mail.poll_exchange(may_deliver, client.abilities.acknowledges)
            {
                duties.exchange = Some(
                    exchange_mail(node.clone(), client.presence.address.clone(), exchange).boxed(),
                );
            }
            let Some(Poll::Ready(mut letters)) =
                duties.exchange.as_mut().map(|exchange| exchange.poll_unpin(turn.cx))
            else {
                break;
            };
            duties.exchange = None;
            let removed = duties.mail.handle_exchanged(letters.as_mut());
            self.session.handle_removed(&removed, &mut turn.out);
            letters
                .into_iter()
                .flatten()
                .for_each(|letter| self.deliver_letter(letter, &client, turn));
            self.apply(turn)?;
        }
        Ok(())
    }

    fn deliver_letter(&mut self, letter: Letter, client: &Client, turn: &mut Turn<A>) {
        let (duties, size, Letter { id, message }) =
            (self.duties.get_or_insert_default(), mail::size(&letter), letter);
        let (reception, address) = (client.reception(), client.presence.address.as_str());
        let is_for_it = !reception.is_away && message.header(header::TARGET) == Some(address);
        let is_wanted = message.sender.is_none() || is_for_it || reception.takes_identity();
        if !is_wanted || client.abilities.check(&message).is_err() {
            return duties.mail.handle_skipped(&id, size);
        }
        if let Some(parent) = Parent::of(&message.headers) {
            duties.traces.begin_write(parent, &message, &client.presence.address, turn.now);
        }
        self.hand_over(&message, Some(Owed::Mailbox(id, size)), turn);
    }

    /// One ping covers all that has been written since the last.
    pub(super) fn ask_for_confirmation(&mut self) -> Result<(), Ending> {
        let ping =
            self.duties.as_mut().and_then(|duties| duties.awaited.poll_ping(&mut self.counter));
        ping.map_or(Ok(()), |payload| self.wire.ping(payload.to_vec().into()))
    }

    pub(super) fn handle_pong(&mut self, payload: &[u8]) {
        if let Some(Duties { awaited, mail, .. }) = self.duties.as_deref_mut() {
            let confirm = |letter, size| mail.handle_confirmed(letter, size);
            if awaited.handle_pong(payload, &self.counter, confirm) {
                self.intake.handle_answer(self.adapter.node().config.limits.get().message_rate);
            }
        }
    }

    /// With no relay there are no rules to go by, and nothing is delivered anyway.
    pub(super) fn review_subscriptions(&mut self, turn: &mut Turn<A>) {
        let links = &self.adapter.node().links;
        let (Some(duties), Some(client)) = (&mut self.duties, self.phase.client()) else { return };
        let is_denied = |topic: &TopicName| {
            !links.allows_topic(&client.presence.address, topic) && links.has_inbound()
        };
        for (topic, _) in duties.topics.extract_if(|topic, _| is_denied(topic)) {
            self.session.handle_withdrawn(&topic, turn.now, &mut turn.out);
        }
    }

    /// Subscribing again starts afresh.
    pub(super) fn begin_subscribing(
        &mut self,
        client: Arc<Client>,
        topic: TopicName,
        after: Option<Position>,
    ) {
        let (node, topics) =
            (self.adapter.node().clone(), &mut self.duties.get_or_insert_default().topics);
        topics.remove(&topic);
        let has_room = topics.len() < node.config.limits.get().subscriptions;
        self.work.push_back(Box::pin(async move {
            let result = if has_room {
                node.subscribe(client, topic.clone(), after).await
            } else {
                Err(SubscribeRefusal::TooMany)
            };
            Done::Subscribed { topic, after, result }
        }));
    }

    pub(super) fn finish_subscribing(
        &mut self,
        topic: &TopicName,
        after: Option<Position>,
        result: Result<(Subscription, History), SubscribeRefusal>,
        turn: &mut Turn<A>,
    ) {
        let (subscription, History { head, publications }) = match result {
            Ok(joined) => joined,
            Err(why) => {
                return self.session.handle_subscribed(topic, Err(why), turn.now, &mut turn.out);
            }
        };
        // The client goes on from as far back as the history reaches, even if that is not where it was.
        let from = publications.first().map_or(head, |first| first.previous);
        let abilities = self.phase.client().map(|client| client.abilities).unwrap_or_default();
        self.session.handle_subscribed(topic, Ok(from), turn.now, &mut turn.out);
        if after.is_some_and(|after| after != from) {
            self.session.handle_delivery(Delivery::Missed(topic), turn.now, &mut turn.out);
        }
        self.duties.get_or_insert_default().topics.insert(topic.clone(), (subscription, from));
        for publication in
            publications.iter().filter(|publication| abilities.check(&publication.message).is_ok())
        {
            self.deliver_publication(topic, publication, turn);
        }
    }

    fn deliver_publication(
        &mut self,
        topic: &TopicName,
        publication: &Publication,
        turn: &mut Turn<A>,
    ) {
        let Some((_, cursor)) =
            self.duties.as_mut().and_then(|duties| duties.topics.get_mut(topic))
        else {
            return;
        };
        if publication.position <= *cursor {
            return;
        }
        if std::mem::replace(cursor, publication.position) != publication.previous {
            self.session.handle_delivery(Delivery::Missed(topic), turn.now, &mut turn.out);
        }
        self.session.handle_delivery(
            Delivery::Publication(topic, publication),
            turn.now,
            &mut turn.out,
        );
    }
}

pub(super) fn trace_post(
    duties: &mut Option<Box<Duties>>,
    message: &mut Message,
    client: &Client,
    now: Instant,
) {
    let answered = duties.as_mut().and_then(|duties| duties.traces.answered_trace(message, now));
    if let Some(parent) =
        Parent::at_entry(message.headers.get(TRACEPARENT).or(answered.as_ref()).map(String::as_str))
    {
        duties.get_or_insert_default().traces.begin_post(parent, message, &client.presence.address);
    }
}

/// A failure takes a moment, because it is tried again at once.
async fn exchange_mail(
    node: Arc<Node>,
    client: Address,
    exchange: Exchange,
) -> Option<Vec<Letter>> {
    let result = node.store.exchange(&client, &exchange.confirmed, exchange.window).await;
    if let Err(error) = &result {
        tracing::debug!(%error, "reading a mailbox failed");
        sleep(RETRY_PAUSE.mul_f64(rand::random_range(0.5..1.5))).await;
    }
    result.ok()
}

/// Removes what a client confirmed just before it left. If that fails, the letters come again.
pub(super) async fn remove_confirmed(node: Arc<Node>, client: Address, confirmed: Vec<LetterId>) {
    let exchange = Exchange { confirmed, window: Window::default() };
    for _ in 0..LAST_ATTEMPTS {
        if exchange_mail(node.clone(), client.clone(), exchange.clone()).await.is_some() {
            return;
        }
    }
}

const RETRY_PAUSE: Duration = Duration::from_millis(500);
const LAST_ATTEMPTS: usize = 3;
