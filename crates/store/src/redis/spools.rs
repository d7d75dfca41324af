use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use redis::cmd;
use trunkline_model::{Limits, ServiceName};

use super::connection::Connection;
use super::script::{Call, Script, script};
use super::{RedisStore, keys, millis};
use crate::record::{decode_event, encode_event};
use crate::spools::{CONSUMER_GONE, SOURCE_MEMORY};
use crate::{
    Batch, Consumer, DeadLetter, Doorbell, Fetched, Held, Place, Settlement, SpoolDepth, Spools,
    StoreError,
};

static DECLARE: Script = script!("clock", "spool", "spool_declare");
static LIST_SERVICE: Script = script!("service_list");
static DEPTH: Script = script!("clock", "spool", "spool_depth");
static APPEND: Script = script!(grows: "clock", "spool", "spool_append");
static FETCH: Script = script!("clock", "spool", "spool_consumer", "spool_fetch");
static SETTLE: Script = script!("clock", "spool", "spool_consumer", "spool_settle");
static READ_DEAD: Script = script!("clock", "spool", "dead", "dead_read");
static REPLAY: Script = script!("clock", "spool", "dead", "dead_replay");
static LEAVE: Script = script!("clock", "spool", "spool_consumer", "spool_leave");

#[async_trait]
impl Spools for RedisStore {
    async fn declare(&self, service: &ServiceName) -> Result<(), StoreError> {
        self.redis.run::<()>(&LIST_SERVICE.call(&[keys::SERVICES]).arg(service.folded())).await?;
        self.redis.run(&DECLARE.call(&spool_keys(service))).await
    }

    async fn services(&self) -> Result<Vec<ServiceName>, StoreError> {
        let names: Vec<String> = self.redis.query(cmd("SMEMBERS").arg(keys::SERVICES)).await?;
        names
            .iter()
            .map(|name| name.parse().map_err(|_| StoreError::Unreadable("service name")))
            .collect()
    }

    async fn append(
        &self,
        service: &ServiceName,
        batches: &[Batch],
        limits: &Limits,
    ) -> Result<Option<Vec<usize>>, StoreError> {
        let mut all_keys = spool_keys(service);
        all_keys
            .extend(["recent", "sources", "old-sources"].map(|part| keys::spool(service, part)));
        let mut call = APPEND
            .call(&all_keys)
            .arg(limits.spool_messages)
            .arg(limits.spool_bytes)
            .arg(millis(SOURCE_MEMORY))
            .arg(limits.spool_share());
        for batch in batches {
            call = call
                .arg(&batch.source)
                .arg(batch.sequence)
                .arg(batch.events.len())
                .arg(batch.sharer().unwrap_or_default());
            for event in &batch.events {
                call = call.arg(encode_event(event)).arg(if event.may_be_repeated() {
                    &event.id
                } else {
                    ""
                });
            }
        }
        self.redis.run(&call).await
    }

    async fn fetch(
        &self,
        consumer: &Consumer,
        count: usize,
        bytes: usize,
        limits: &Limits,
    ) -> Result<Option<Fetched>, StoreError> {
        type Reply = Option<(Option<u64>, Vec<(u64, u32, Vec<u8>)>)>;
        let call = consumer_call(&FETCH, consumer, limits)
            .arg(millis(limits.lease))
            .arg(count)
            .arg(bytes)
            .arg(rand::random::<u64>());
        let Some((next_due, rows)) = self.redis.run::<Reply>(&call).await? else { return Ok(None) };

        let (mut events, mut unreadable) = (Vec::with_capacity(rows.len()), Vec::new());
        for (position, attempt, record) in rows {
            let place = Place { position, bytes: record.len() };
            match decode_event(record.into()) {
                Ok(event) => events.push(Held { place, attempt, event }),
                // A later release may have written it, and one of its routers may fetch it next.
                Err(error) => unreadable.push((
                    place,
                    Settlement::Retry { after: limits.lease, reason: error.to_string() },
                )),
            }
        }
        if !unreadable.is_empty() {
            self.settle(consumer, &unreadable, limits).await?;
        }
        Ok(Some(Fetched { events, next_due: next_due.map(Duration::from_micros) }))
    }

    async fn settle(
        &self,
        consumer: &Consumer,
        settlements: &[(Place, Settlement)],
        limits: &Limits,
    ) -> Result<(), StoreError> {
        let mut call = consumer_call(&SETTLE, consumer, limits);
        for (place, settlement) in settlements {
            call = match settlement {
                Settlement::Return => call.arg(place.position).arg("return").arg(""),
                Settlement::Done => call.arg(place.position).arg("done").arg(place.bytes),
                Settlement::Retry { after, reason } => {
                    call.arg(place.position).arg(millis(*after)).arg(reason)
                }
            };
        }
        self.redis.run(&call).await
    }

    async fn leave(&self, consumer: &Consumer, limits: &Limits) -> Result<(), StoreError> {
        self.redis.run(&consumer_call(&LEAVE, consumer, limits)).await
    }

    fn doorbell(&self, service: &ServiceName) -> Box<dyn Doorbell> {
        Box::new(ListDoorbell { redis: self.redis.dedicated(), key: keys::spool(service, "bell") })
    }

    async fn depth(&self, service: &ServiceName) -> Result<SpoolDepth, StoreError> {
        let (events, bytes, dead_letters) =
            self.redis.run(&DEPTH.call(&spool_keys(service))).await?;
        Ok(SpoolDepth { events, bytes, dead_letters })
    }

    async fn dead_letters(
        &self,
        service: &ServiceName,
        limit: usize,
        bytes: usize,
    ) -> Result<Vec<DeadLetter>, StoreError> {
        let rows: Vec<(Vec<u8>, u32, String)> =
            self.redis.run(&READ_DEAD.call(&spool_keys(service)).arg(limit).arg(bytes)).await?;
        let letter = |(record, attempts, reason)| {
            Ok(DeadLetter { event: decode_event(Bytes::from(record))?, attempts, reason })
        };
        rows.into_iter().map(letter).collect()
    }

    async fn replay(
        &self,
        service: &ServiceName,
        limit: usize,
        bytes: usize,
        limits: &Limits,
    ) -> Result<usize, StoreError> {
        let call = REPLAY.call(&spool_keys(service)).arg(limit).arg(bytes);
        self.redis.run(&call.arg(limits.spool_messages).arg(limits.spool_bytes)).await
    }
}

/// A list that holds one token at most. Unlike a published message, it waits for its listener.
struct ListDoorbell {
    redis: Connection,
    key: String,
}

#[async_trait]
impl Doorbell for ListDoorbell {
    async fn wait(&mut self, at_most: Duration) -> Result<(), StoreError> {
        // To BLPOP, a timeout of zero means for ever.
        let seconds = at_most.as_secs_f64().max(0.01);
        self.redis.query_blocking(cmd("BLPOP").arg(&self.key).arg(seconds), at_most).await
    }
}

/// In the order that `spool.lua` names them.
fn spool_keys(service: &ServiceName) -> Vec<String> {
    ["events", "meta", "retries", "consumers", "dead", "bell", "shares"]
        .map(|part| keys::spool(service, part))
        .into()
}

/// With the arguments that `spool_consumer.lua` names.
fn consumer_call(script: &'static Script, consumer: &Consumer, limits: &Limits) -> Call {
    let call = script
        .call(&spool_keys(&consumer.service))
        .arg(&consumer.name)
        .arg(limits.delivery_attempts);
    call.arg(limits.spool_messages).arg(limits.spool_bytes).arg(CONSUMER_GONE)
}
