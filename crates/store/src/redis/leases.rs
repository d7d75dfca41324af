use std::time::Duration;

use async_trait::async_trait;
use redis::cmd;
use trunkline_model::NodeId;

use super::script::{Call, Script, script};
use super::{RedisStore, keys, millis};
use crate::{Epoch, Lease, LeaseState, Leases, StoreError, Survey, Term};

static RENEW: Script = script!("clock", "epoch", "lease_renew");
static SURVEY: Script = script!("clock", "epoch", "lease_survey");
static EPOCH: Script = script!("epoch_read");

#[async_trait]
impl Leases for RedisStore {
    async fn renew(
        &self,
        node: &NodeId,
        duration: Duration,
        published: Option<Term>,
    ) -> Result<Term, StoreError> {
        let call = self.in_epoch(&RENEW).await?.arg(node.as_str()).arg(millis(duration));
        self.redis.run(&call.arg(published.map_or(0, |term| term.0))).await.map(Term)
    }

    async fn release(&self, node: &NodeId) -> Result<(), StoreError> {
        self.redis.query(cmd("HDEL").arg(keys::LEASES).arg(node.as_str())).await
    }

    async fn survey(&self) -> Result<Survey, StoreError> {
        let call = self.in_epoch(&SURVEY).await?;
        let (epoch, age, rows): (u64, u64, Vec<(String, i64, bool)>) =
            self.redis.run(&call).await?;
        let lease = |(node, remaining, published): (String, i64, bool)| {
            let state = match (remaining > 0, published) {
                (true, true) => LeaseState::Published,
                (true, false) => LeaseState::Publishing,
                (false, _) => {
                    LeaseState::Lapsed { ago: Duration::from_micros(remaining.unsigned_abs()) }
                }
            };
            Ok(Lease { node: node.parse().map_err(|_| StoreError::Unreadable("lease"))?, state })
        };
        let leases = rows.into_iter().map(lease).collect::<Result<_, _>>()?;
        Ok(Survey { epoch: Epoch(epoch), epoch_age: Duration::from_micros(age), leases })
    }

    async fn epoch(&self) -> Result<Epoch, StoreError> {
        self.redis
            .run(&EPOCH.call(&[keys::EPOCH]).arg(self.redis.last_server_id().await?))
            .await
            .map(Epoch)
    }
}

impl RedisStore {
    async fn in_epoch(&self, script: &'static Script) -> Result<Call, StoreError> {
        let call = script.call(&[keys::LAYOUT, keys::EPOCH, keys::LEASES]);
        Ok(call.arg(keys::LAYOUT_VERSION).arg(self.redis.server_id().await?))
    }
}
