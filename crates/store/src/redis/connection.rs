//! A Redis connection that replaces itself.
//!
//! The library's own manager keeps a connection that has gone silent, or whose server has become a
//! replica. This one drops it on any sign of either, and tells its caller whether a failed command
//! can have taken effect.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, InfoDict, RedisError, RedisResult, cmd};
use tokio::time::timeout;

use super::script::Call;
use super::{RedisConfig, keys};
use crate::StoreError;

pub(super) struct Connection {
    config: Arc<RedisConfig>,
    current: RwLock<Option<Arc<Session>>>,
    /// Held while dialling, so that one caller dials and the rest share its result.
    last_failure: tokio::sync::Mutex<Option<(Instant, StoreError)>>,
}

struct Session {
    wire: MultiplexedConnection,
    /// Changes when Redis is restarted or replaced.
    server_id: String,
}

impl Connection {
    pub(super) fn new(config: Arc<RedisConfig>) -> Self {
        Self { config, current: RwLock::default(), last_failure: tokio::sync::Mutex::default() }
    }

    /// A connection of its own to the same Redis, for commands that block.
    pub(super) fn dedicated(&self) -> Self {
        Self::new(self.config.clone())
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.query_blocking(command, Duration::ZERO).await
    }

    /// Runs a command that may rightly take `blocks_for` longer than others.
    pub(super) async fn query_blocking<T: FromRedisValue>(
        &self,
        command: &Cmd,
        blocks_for: Duration,
    ) -> Result<T, StoreError> {
        let session = self.session().await?;
        let mut wire = session.wire.clone();
        self.finish(&session, blocks_for, command.query_async(&mut wire)).await
    }

    pub(super) async fn run<T: FromRedisValue>(&self, call: &Call) -> Result<T, StoreError> {
        let session = self.session().await?;
        let mut wire = session.wire.clone();
        let run = async {
            match call.by_hash().query_async(&mut wire).await {
                Err(error) if error.code() == Some("NOSCRIPT") => {
                    call.by_source().query_async(&mut wire).await
                }
                result => result,
            }
        };
        self.finish(&session, Duration::ZERO, run).await
    }

    /// Identifies the running Redis process.
    pub(super) async fn server_id(&self) -> Result<String, StoreError> {
        Ok(self.session().await?.server_id.clone())
    }

    async fn finish<T>(
        &self,
        session: &Arc<Session>,
        extra: Duration,
        command: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, StoreError> {
        let (error, broken) = match timeout(RESPONSE_TIME + extra, command).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => classify(&error),
            Err(_) => (StoreError::InDoubt(format!("timed out after {RESPONSE_TIME:?}")), true),
        };
        if broken {
            self.current.write().take_if(|current| Arc::ptr_eq(current, session));
        }
        Err(error)
    }

    async fn session(&self) -> Result<Arc<Session>, StoreError> {
        if let Some(session) = self.current.read().clone() {
            return Ok(session);
        }
        let mut last_failure = self.last_failure.lock().await;
        if let Some(session) = self.current.read().clone() {
            return Ok(session);
        }
        if let Some((_, error)) =
            last_failure.as_ref().filter(|(at, _)| at.elapsed() < REDIAL_PAUSE)
        {
            return Err(error.clone());
        }
        let dialled = timeout(DIAL_TIME, self.dial())
            .await
            .unwrap_or_else(|_| Err("timed out connecting".into()));
        match dialled {
            Ok(session) => Ok(self.current.write().insert(Arc::new(session)).clone()),
            Err(cause) => {
                let error = StoreError::Unavailable(format!("Redis at {}: {cause}", self.config));
                *last_failure = Some((Instant::now(), error.clone()));
                Err(error)
            }
        }
    }

    async fn dial(&self) -> Result<Session, Box<dyn std::error::Error + Send + Sync>> {
        let settings =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let client = redis::Client::open(self.config.server.clone())?;
        let mut wire = client.get_multiplexed_async_connection_with_config(&settings).await?;

        let layout: Option<String> = cmd("GET").arg(keys::LAYOUT).query_async(&mut wire).await?;
        if let Some(found) = layout.filter(|found| found != keys::LAYOUT_VERSION) {
            return Err(format!(
                "its data has layout {found}, and this release reads {}",
                keys::LAYOUT_VERSION
            )
            .into());
        }
        let info: InfoDict = cmd("INFO").arg("server").query_async(&mut wire).await?;
        Ok(Session { wire, server_id: info.get("run_id").unwrap_or_default() })
    }
}

/// What an error means for the caller, and whether the connection should be dropped.
fn classify(error: &RedisError) -> (StoreError, bool) {
    let text = error.to_string();
    match error.code() {
        Some("READONLY" | "MASTERDOWN" | "NOAUTH") => (StoreError::Unavailable(text), true),
        Some("LOADING" | "OOM" | "BUSY" | "MISCONF" | "NOREPLICAS" | "NOPERM") => {
            (StoreError::Unavailable(text), false)
        }
        // A script that fails keeps what it wrote before it failed.
        Some(_) => (StoreError::InDoubt(text), false),
        None => (StoreError::InDoubt(text), true),
    }
}

const RESPONSE_TIME: Duration = Duration::from_secs(2);
const DIAL_TIME: Duration = Duration::from_secs(1);
const REDIAL_PAUSE: Duration = Duration::from_millis(200);
