use async_trait::async_trait;
use trunkline_model::{Limits, Message, Position, Publication, TopicName};

use super::script::{Script, script};
use super::{RedisStore, keys, millis};
use crate::record::{decode_message, encode_message};
use crate::topics::HEAD_MEMORY;
use crate::{History, StoreError, Topics};

static PUBLISH: Script = script!(grows: "clock", "topic_publish");
static HISTORY: Script = script!("topic_history");

#[async_trait]
impl Topics for RedisStore {
    async fn publish(
        &self,
        topic: &TopicName,
        message: &Message,
        limits: &Limits,
    ) -> Result<(Position, Position), StoreError> {
        let call = PUBLISH
            .call(&topic_keys(topic))
            .arg(encode_message(message))
            .arg(limits.history_messages)
            .arg(limits.history_bytes);
        let call =
            call.arg(millis(limits.history_time)).arg(millis(limits.history_time + HEAD_MEMORY));
        let (position, previous) = self.redis.run(&call).await?;
        Ok((Position(position), Position(previous)))
    }

    async fn history(
        &self,
        topic: &TopicName,
        after: Option<Position>,
    ) -> Result<History, StoreError> {
        let call = HISTORY.call(&topic_keys(topic)).arg(after.map(|after| after.0));
        let (head, rows): (u64, Vec<(u64, u64, Vec<u8>)>) = self.redis.run(&call).await?;
        let publication = |(position, previous, record): (u64, u64, Vec<u8>)| {
            Ok(Publication {
                position: Position(position),
                previous: Position(previous),
                message: decode_message(record.into())?,
            })
        };
        Ok(History {
            head: Position(head),
            publications: rows.into_iter().map(publication).collect::<Result<_, _>>()?,
        })
    }
}

fn topic_keys(topic: &TopicName) -> [String; 2] {
    ["head", "history"].map(|part| keys::topic(topic, part))
}
