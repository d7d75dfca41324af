//! A receipt lives with its identity, so that one script can remove a letter and mark its receipt.
//! A schedule in another Cluster slot says when to look at each. It is always written first and
//! erased last, so a process that dies in between leaves no receipt forgotten.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use redis::cmd;
use trunkline_model::{Address, Message, Outcome};

use super::mailboxes::name;
use super::script::{Call, Script, script};
use super::{RedisStore, keys, millis};
use crate::{Receipt, ReceiptId, Receipts, Sender, StoreError};

static OPEN: Script = script!(grows: "clock", "receipt", "receipt_open");
static DELIVER: Script = script!("clock", "receipt", "receipt_deliver");
static DECIDE: Script = script!("clock", "receipt", "receipt_decide");
static SCHEDULE: Script = script!("clock", "schedule_set");
static TAKE_DUE: Script = script!("clock", "schedule_take");

#[async_trait]
impl Receipts for RedisStore {
    async fn open_receipt(
        &self,
        client: &Address,
        message: &Message,
        ttl: Duration,
    ) -> Result<ReceiptId, StoreError> {
        let id = ReceiptId::new(client);
        self.schedule_receipts("NX", vec![(&id, ttl)]).await?;
        self.redis.run::<()>(&call(&OPEN, &id).arg(millis(ttl)).arg(name(message))).await?;
        Ok(id)
    }

    async fn mark_delivered(&self, receipt: &ReceiptId) -> Result<(), StoreError> {
        self.redis.run::<()>(&call(&DELIVER, receipt)).await?;
        self.schedule_receipts("XX", vec![(receipt, Duration::ZERO)]).await
    }

    async fn due_receipts(&self, limit: usize, hold: Duration) -> Result<Vec<Receipt>, StoreError> {
        let entries: Vec<String> =
            self.redis.run(&TAKE_DUE.call(&[keys::RECEIPTS]).arg(limit).arg(millis(hold))).await?;
        let ids = entries.iter().filter_map(|entry| {
            let (client, token) = entry.split_once('\0')?;
            Some(ReceiptId { client: client.parse().ok()?, token: token.to_owned() })
        });
        Ok(try_join_all(ids.map(|id| self.decide(id))).await?.into_iter().flatten().collect())
    }

    async fn discard_receipt(&self, receipt: &ReceiptId) -> Result<(), StoreError> {
        self.redis
            .query::<()>(
                cmd("HDEL").arg(keys::identity(&receipt.client, "receipts")).arg(&receipt.token),
            )
            .await?;
        self.unschedule_receipts(vec![receipt]).await
    }
}

impl RedisStore {
    /// `condition` is ZADD's: NX for a new receipt, XX for one that may have been discarded.
    pub(super) async fn schedule_receipts(
        &self,
        condition: &str,
        due_in: Vec<(&ReceiptId, Duration)>,
    ) -> Result<(), StoreError> {
        if due_in.is_empty() {
            return Ok(());
        }
        let call = SCHEDULE.call(&[keys::RECEIPTS]).arg(condition);
        self.redis
            .run(
                &due_in
                    .into_iter()
                    .fold(call, |call, (id, delay)| call.arg(entry(id)).arg(millis(delay))),
            )
            .await
    }

    pub(super) async fn unschedule_receipts(&self, ids: Vec<&ReceiptId>) -> Result<(), StoreError> {
        if ids.is_empty() {
            return Ok(());
        }
        self.redis
            .query(
                cmd("ZREM").arg(keys::RECEIPTS).arg(ids.into_iter().map(entry).collect::<Vec<_>>()),
            )
            .await
    }

    /// `None` if the receipt turns out not to be due.
    async fn decide(&self, id: ReceiptId) -> Result<Option<Receipt>, StoreError> {
        let Some((state, wait_ms, name)) =
            self.redis.run::<Option<(String, u64, String)>>(&call(&DECIDE, &id)).await?
        else {
            // A young one's message may still be on its way.
            if id.age() > LATE_WRITE {
                self.unschedule_receipts(vec![&id]).await?;
            }
            return Ok(None);
        };
        let outcome = match state.as_str() {
            "delivered" => Outcome::Delivered,
            "expired" => Outcome::Expired,
            // It may be confirmed at any moment, so this must not put off an earlier look.
            _ if wait_ms < millis(CONFIRMING_TIME) => {
                return self
                    .schedule_receipts("LT", vec![(&id, Duration::from_millis(wait_ms))])
                    .await
                    .map(|()| None);
            }
            _ => return Ok(None),
        };
        let (sender, message_id) = name.split_once(' ').ok_or(StoreError::Unreadable("receipt"))?;
        let sender = Sender::from_word(sender).ok_or(StoreError::Unreadable("receipt"))?;
        Ok(Some(Receipt { id, sender, message_id: message_id.to_owned(), outcome }))
    }
}

fn call(script: &'static Script, id: &ReceiptId) -> Call {
    script.call(&[keys::identity(&id.client, "receipts")]).arg(&id.token)
}

fn entry(id: &ReceiptId) -> String {
    format!("{}\0{}", id.client, id.token)
}

/// A receipt is looked at this long after a node set about confirming it, in case the node has died.
pub(super) const CONFIRMING_TIME: Duration = Duration::from_secs(5);
const LATE_WRITE: Duration = Duration::from_secs(60);
