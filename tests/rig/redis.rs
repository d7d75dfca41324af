//! A real Redis server.

use redis::{FromRedisValue, RedisResult};

use super::{Process, free_port, until};

pub struct Redis {
    pub process: Process,
    pub port: u16,
}

impl Redis {
    /// It keeps nothing over a restart unless `args` say so.
    pub fn new(args: &[&str]) -> Self {
        let (mut process, port) = (Process::new("redis-server"), free_port());
        process.args(["--port", &port.to_string(), "--bind", "127.0.0.1", "--save", ""]).args(args);
        Self { process, port }
    }

    pub async fn start(&mut self) {
        self.process.start();
        until(async || {
            self.try_query::<String>(&["PING"])
                .await
                .map_or_else(|error| error.code() == Some("NOAUTH"), |_| true)
        })
        .await;
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub async fn query<T: FromRedisValue>(&self, words: &[&str]) -> T {
        self.try_query(words).await.unwrap()
    }

    pub async fn try_query<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        let settings = redis::AsyncConnectionConfig::new()
            .set_response_timeout(Some(super::PATIENCE))
            .set_connection_timeout(None);
        let mut connection = redis::Client::open(self.url())?
            .get_multiplexed_async_connection_with_config(&settings)
            .await?;
        redis::cmd(words[0]).arg(&words[1..]).query_async(&mut connection).await
    }
}
