//! The store's contract. Every case runs against memory and against real Redis.

mod presence;
mod spools;

use trunkline_model::{Address, ServiceName};

/// Makes two tests of each `async fn(&dyn Store)`.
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
                let config = trunkline_store::RedisConfig::new(&redis.url(), None).unwrap();
                super::$case(&trunkline_store::RedisStore::new(config)).await;
            })+
        }
    };
}
use contract;

fn address(text: &str) -> Address {
    text.parse().unwrap()
}

fn service(name: &str) -> ServiceName {
    name.parse().unwrap()
}
