use async_trait::async_trait;
use redis::cmd;
use trunkline_model::{Address, Change, ChangeState, ServiceName};

use super::script::{Script, script};
use super::{RedisStore, keys, millis};
use crate::changes::CHANGE_LIFE;
use crate::{DeviceChanges, StoreError};

static BEGIN: Script = script!(grows: "change_begin");
static DECIDE: Script = script!("change_decide");

#[async_trait]
impl DeviceChanges for RedisStore {
    async fn begin_change(
        &self,
        device: &Address,
        service: &ServiceName,
    ) -> Result<(), StoreError> {
        let record = format!("{} {service}", name(ChangeState::Pending));
        self.redis
            .run(
                &BEGIN
                    .call(&[key(device)])
                    .arg(service.folded())
                    .arg(record)
                    .arg(millis(CHANGE_LIFE)),
            )
            .await
    }

    async fn decide_change(
        &self,
        device: &Address,
        service: &ServiceName,
        state: ChangeState,
    ) -> Result<(), StoreError> {
        self.redis.run(&DECIDE.call(&[key(device)]).arg(service.folded()).arg(name(state))).await
    }

    async fn forget_change(
        &self,
        device: &Address,
        service: &ServiceName,
    ) -> Result<(), StoreError> {
        self.redis.query(cmd("HDEL").arg(key(device)).arg(service.folded())).await
    }

    async fn changes(&self, device: &Address) -> Result<Vec<Change>, StoreError> {
        let records: Vec<String> = self.redis.query(cmd("HVALS").arg(key(device))).await?;
        let change = |record: &String| {
            let (state, service) = record.split_once(' ')?;
            let states = [ChangeState::Pending, ChangeState::Accepted, ChangeState::Refused];
            Some(Change {
                service: service.parse().ok()?,
                state: states.into_iter().find(|&known| name(known) == state)?,
            })
        };
        records
            .iter()
            .map(change)
            .collect::<Option<_>>()
            .ok_or(StoreError::Unreadable("device change"))
    }
}

fn key(device: &Address) -> String {
    keys::identity(device, "changes")
}

fn name(state: ChangeState) -> &'static str {
    match state {
        ChangeState::Pending => "pending",
        ChangeState::Accepted => "accepted",
        ChangeState::Refused => "refused",
    }
}
