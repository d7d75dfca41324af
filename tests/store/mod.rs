//! The store's contract. Every case runs against memory, real Redis, and a Redis Cluster, which
//! refuses a script whose keys are in different slots.

mod mailboxes;
mod presence;
mod records;
mod spools;
mod topics;

use trunkline_model::{Address, ServiceName};
use trunkline_store::{RedisConfig, RedisOptions, RedisStore};

/// Makes three tests of each `async fn(&dyn Store)`.
macro_rules! contract {
    ($($case:ident),+ $(,)?) => {
        mod memory {
            $(#[tokio::test]
            async fn $case() {
                super::$case(&trunkline_store::MemoryStore::default()).await;
            })+
        }

        mod redis {
            $(#[tokio::test]
            async fn $case() {
                let mut redis = crate::rig::Redis::new(&[]);
                redis.start().await;
                super::$case(&crate::store::open(&redis.url())).await;
            })+
        }

        mod cluster {
            $(#[tokio::test]
            async fn $case() {
                let members = crate::rig::redis_cluster(1, false).await;
                super::$case(&crate::store::open(&members[0].url().replace("redis", "redis+cluster"))).await;
            })+
        }
    };
}
use contract;

pub fn open(url: &str) -> RedisStore {
    RedisStore::new(RedisConfig::new(url, RedisOptions::default()).unwrap())
}

fn address(text: &str) -> Address {
    text.parse().unwrap()
}

fn service(name: &str) -> ServiceName {
    name.parse().unwrap()
}
