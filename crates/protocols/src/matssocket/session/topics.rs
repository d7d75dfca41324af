//! Subscriptions. They belong to the session, since the client does not repeat them all when it returns.

use std::collections::BTreeSet;
use std::time::Instant;

use trunkline_model::{Position, Publication, TopicName, header};

use super::MatsSession;
use crate::matssocket::incoming::{Envelope, Kind};
use crate::matssocket::outgoing::Outgoing;
use crate::{CloseCause, Output, Outputs, SubscribeRefusal};

#[derive(Default)]
pub(super) struct Topics {
    /// As the store has them.
    pub(super) saved: BTreeSet<TopicName>,
    joined: BTreeSet<TopicName>,
    /// Set while a SUB is being served: the last message that the client saw, if it named one.
    asked: Option<Option<Position>>,
    /// SUB_LOST has answered a SUB, and the word of the same gap is still to come.
    has_told_of_gap: bool,
}

impl MatsSession {
    /// They go on from now. One that the client has just asked for is left to that SUB.
    pub(super) fn restore_topics(&mut self, out: &mut Outputs<Self>) {
        let is_asked_for = |topic: &TopicName| {
            self.queue
                .iter()
                .any(|envelope| envelope.kind == Kind::Sub && envelope.endpoint == topic.as_str())
        };
        for topic in self.topics.saved.iter().filter(|topic| !is_asked_for(topic)) {
            self.awaited += 1;
            out.push(Output::Subscribe { topic: topic.clone(), after: None });
        }
    }

    pub(super) fn subscribe(&mut self, envelope: &Envelope, out: &mut Outputs<Self>) {
        let answer = |kind| Outgoing::released(kind).with("eid", &envelope.endpoint);
        let Ok(topic) = TopicName::new(&envelope.endpoint) else {
            return self.say(answer("SUB_NO_AUTH"), out);
        };
        // An id that is none of ours is from further back than any history.
        let after = envelope.about.first().map(|smid| Position(smid.parse().unwrap_or(u64::MAX)));
        if after.is_none() && self.topics.joined.contains(&topic) {
            return self.say(answer("SUB_OK"), out);
        }
        (self.topics.asked, self.awaited) = (Some(after), self.awaited + 1);
        out.push(Output::Subscribe { topic, after });
    }

    pub(super) fn finish_subscribing(
        &mut self,
        topic: &TopicName,
        result: Result<Position, SubscribeRefusal>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) {
        let (asked, answer) =
            (self.topics.asked.take(), |kind| Outgoing::released(kind).with("eid", topic.as_str()));
        match result {
            Ok(from) => {
                self.topics.has_told_of_gap = asked.flatten().is_some_and(|after| after != from);
                if asked.is_some() {
                    self.say(
                        answer(if self.topics.has_told_of_gap { "SUB_LOST" } else { "SUB_OK" }),
                        out,
                    );
                }
                self.topics.joined.insert(topic.clone());
                if self.topics.saved.insert(topic.clone()) {
                    self.saving.put_topic(topic, true, now);
                }
            }
            Err(SubscribeRefusal::Unavailable) => self.close(
                CloseCause::TryElsewhere,
                "the node cannot subscribe now; try again",
                out,
            ),
            Err(refusal) => {
                self.unsubscribe(topic.as_str(), now, out);
                // Nothing may come ahead of WELCOME, so the client asks again itself, as it were.
                if asked.is_none() {
                    return self.queue.push_front(Envelope {
                        kind: Kind::Sub,
                        endpoint: topic.as_str().to_owned(),
                        ..Envelope::default()
                    });
                }
                let why = (refusal == SubscribeRefusal::TooMany).then(|| {
                    format!(
                        "the session has max-subscriptions ({})",
                        self.config.limits.get().subscriptions
                    )
                });
                self.say(answer("SUB_NO_AUTH").with_some("desc", why), out);
            }
        }
    }

    pub(super) fn unsubscribe(&mut self, name: &str, now: Instant, out: &mut Outputs<Self>) {
        let Ok(topic) = TopicName::new(name) else { return };
        if self.topics.saved.remove(&topic) {
            self.saving.put_topic(&topic, false, now);
        }
        out.extend(self.topics.joined.take(&topic).map(Output::Unsubscribe));
    }

    pub(super) fn publish(
        &mut self,
        topic: &TopicName,
        Publication { position, message, .. }: &Publication,
        out: &mut Outputs<Self>,
    ) {
        let envelope = Outgoing::released("PUB")
            .with("eid", topic.as_str())
            .with("smid", position.0.to_string());
        let envelope = envelope
            .with("tid", message.header(header::TRACE_ID).unwrap_or(&message.id))
            .with_some("debug", self.debug(None, message, Some(position.0 / 1000)));
        // The body of a failure has not been checked.
        self.say(
            envelope.with_json(
                "msg",
                if message.error.is_empty() { message.body.clone() } else { Default::default() },
            ),
            out,
        );
    }

    pub(super) fn report_missed(&mut self, topic: &TopicName, out: &mut Outputs<Self>) {
        if !std::mem::take(&mut self.topics.has_told_of_gap) {
            self.say(Outgoing::released("SUB_LOST").with("eid", topic.as_str()), out);
        }
    }
}
