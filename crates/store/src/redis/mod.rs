//! The store in Redis. `docs/redis.md` lists its keys.

mod allowances;
mod changes;
mod config;
mod connection;
mod keys;
mod leases;
mod mailboxes;
mod presence;
mod receipts;
mod records;
mod rows;
mod script;
mod spools;
mod topics;
mod topology;

use std::collections::HashMap;

pub use config::{RedisConfig, RedisConfigError, RedisOptions};
use connection::Connection;

use crate::StoreError;

pub struct RedisStore {
    redis: Connection,
}

impl RedisStore {
    /// Connects on first use, and again whenever it must, so Redis need not be up yet.
    pub fn new(config: RedisConfig) -> Self {
        Self { redis: Connection::new(config.into()) }
    }

    /// The fields of `INFO`, of which a Cluster gives one primary's.
    pub async fn info(&self) -> Result<HashMap<String, String>, StoreError> {
        let report = self.redis.info().await?;
        Ok(report
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.to_owned(), value.to_owned()))
            .collect())
    }
}

fn millis(duration: std::time::Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
