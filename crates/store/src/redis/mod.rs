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

pub use config::{RedisConfig, RedisConfigError, RedisOptions};
use connection::Connection;

pub struct RedisStore {
    redis: Connection,
}

impl RedisStore {
    /// Connects on first use, and again whenever it must, so Redis need not be up yet.
    pub fn new(config: RedisConfig) -> Self {
        Self { redis: Connection::new(config.into()) }
    }
}

fn millis(duration: std::time::Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
