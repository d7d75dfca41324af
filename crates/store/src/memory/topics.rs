use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use async_trait::async_trait;
use trunkline_model::{Limits, Message, Position, Publication, TopicName};

use super::{MemoryStore, after};
use crate::record::encode_message;
use crate::topics::HEAD_MEMORY;
use crate::{History, StoreError, Topics};

pub(super) type Table = HashMap<TopicName, Topic>;

pub(super) struct Topic {
    head: Position,
    /// With the size of each.
    history: VecDeque<(Publication, u64)>,
    bytes: u64,
    history_expiry: Instant,
}

impl Topic {
    /// Returns whether anything of it is left.
    fn expire(&mut self, now: Instant) -> bool {
        if self.history_expiry <= now {
            (self.history, self.bytes) = (VecDeque::new(), 0);
        }
        now < self.history_expiry + HEAD_MEMORY
    }
}

#[async_trait]
impl Topics for MemoryStore {
    async fn publish(
        &self,
        topic: &TopicName,
        message: &Message,
        limits: &Limits,
    ) -> Result<(Position, Position), StoreError> {
        let (mut table, now) = (self.topics.lock(), Instant::now());
        if table.len() == table.capacity() {
            table.retain(|_, topic| topic.expire(now));
        }
        let new = || Topic {
            head: Position::default(),
            history: VecDeque::new(),
            bytes: 0,
            history_expiry: now,
        };
        let topic = table.entry(topic.clone()).or_insert_with(new);
        topic.expire(now);

        let (previous, position, bytes) =
            (topic.head, Position(after(topic.head.0)), encode_message(message).len() as u64);
        (topic.head, topic.bytes, topic.history_expiry) =
            (position, topic.bytes + bytes, now + limits.history_time);
        topic
            .history
            .push_back((Publication { position, previous, message: message.clone() }, bytes));
        while topic.history.len() > 1
            && (topic.history.len() as u64 > limits.history_messages
                || topic.bytes > limits.history_bytes)
        {
            topic.bytes -= topic.history.pop_front().map_or(0, |(_, bytes)| bytes);
        }
        Ok((position, previous))
    }

    async fn history(
        &self,
        topic: &TopicName,
        after: Option<Position>,
    ) -> Result<History, StoreError> {
        let mut table = self.topics.lock();
        let Some(topic) = table.get_mut(topic) else { return Ok(History::default()) };
        topic.expire(Instant::now());
        let later = topic
            .history
            .iter()
            .map(|(publication, _)| publication)
            .filter(|publication| publication.position > after.unwrap_or(topic.head));
        Ok(History { head: topic.head, publications: later.cloned().collect() })
    }
}
