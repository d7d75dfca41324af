use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use redis::cmd;
use trunkline_model::{Write, Written};

use super::script::{Script, script};
use super::{RedisStore, keys, millis};
use crate::{Records, Shelf, StoreError};

static WRITE: Script = script!(grows: "records_write");
static REMOVE: Script = script!("records_write");

#[async_trait]
impl Records for RedisStore {
    async fn record(&self, shelf: &Shelf, key: &str) -> Result<Option<Bytes>, StoreError> {
        let value: Option<Vec<u8>> =
            self.redis.query(cmd("HGET").arg(keys::shelf(shelf)).arg(field(key))).await?;
        Ok(value.map(Bytes::from))
    }

    async fn records(&self, shelf: &Shelf) -> Result<BTreeMap<String, Bytes>, StoreError> {
        let rows: Vec<(String, Vec<u8>)> =
            self.redis.query(cmd("HGETALL").arg(keys::shelf(shelf))).await?;
        let record = |(field, value): (String, Vec<u8>)| {
            Some((field.strip_prefix('.')?.to_owned(), value.into()))
        };
        Ok(rows.into_iter().filter_map(record).collect())
    }

    async fn write(&self, shelf: &Shelf, write: &Write) -> Result<Written, StoreError> {
        let Write { guard, changes, room, life } = write;
        let script = if changes.values().any(Option::is_some) { &WRITE } else { &REMOVE };
        let (guarded, expected) =
            guard.as_ref().map(|(key, value)| (field(key), marked(value))).unwrap_or_default();
        let call = script.call(&[keys::shelf(shelf)]).arg(guarded).arg(expected);
        let call = call
            .arg(room.unwrap_or((usize::MAX, usize::MAX)))
            .arg(life.map_or(0, |life| millis(life).max(1)));
        let call =
            changes.iter().fold(call, |call, (key, value)| call.arg(field(key)).arg(marked(value)));
        let outcomes = [Written::Done, Written::Conflict, Written::Full];
        outcomes
            .get(self.redis.run::<usize>(&call).await?)
            .copied()
            .ok_or(StoreError::Unreadable("outcome"))
    }

    async fn clear(&self, shelf: &Shelf) -> Result<(), StoreError> {
        self.redis.query(cmd("DEL").arg(keys::shelf(shelf))).await
    }
}

fn field(key: &str) -> String {
    format!(".{key}")
}

fn marked(value: &Option<Bytes>) -> Vec<u8> {
    value.as_ref().map(|value| [b"=", &value[..]].concat()).unwrap_or_default()
}
