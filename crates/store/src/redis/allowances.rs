use std::time::Duration;

use async_trait::async_trait;

use super::script::{Call, Script, script};
use super::{RedisStore, keys, millis};
use crate::{Allowances, Charge, StoreError};

static CHARGE: Script = script!(grows: "clock", "allowance", "allowance_charge");
static REFUND: Script = script!("allowance", "allowance_refund");

#[async_trait]
impl Allowances for RedisStore {
    async fn charge(
        &self,
        letter: &Charge,
        bytes: u64,
        ttl: Duration,
        most: u64,
    ) -> Result<bool, StoreError> {
        self.redis.run(&call(&CHARGE, letter).arg(bytes).arg(millis(ttl)).arg(most)).await
    }

    async fn refund(&self, letter: &Charge) -> Result<(), StoreError> {
        self.redis.run(&call(&REFUND, letter)).await
    }
}

fn call(script: &'static Script, letter: &Charge) -> Call {
    script.call(&keys::identity_parts(&letter.sender, &["sent", "sent-timers"])).arg(&letter.key)
}
