//! A Redis connection that replaces itself.
//!
//! The library's own manager keeps a connection that has gone silent, or whose server is no longer
//! the primary. This one drops it on any sign of either, and tells its caller whether a failed
//! command can have taken effect.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use redis::{Cmd, ConnectionAddr, FromRedisValue, RedisError, RedisResult, cmd};
use tokio::time::timeout;

use super::config::Topology;
use super::script::Call;
use super::topology::{DialError, Wire, ask_sentinels};
use super::{RedisConfig, keys};
use crate::StoreError;

pub(super) struct Connection {
    config: Arc<RedisConfig>,
    /// Shared with dedicated connections, and raised when the primary is found to have moved.
    generation: Arc<AtomicU64>,
    current: RwLock<Option<Arc<Session>>>,
    /// Held while dialling, so that one caller dials and the rest share its result.
    last_failure: tokio::sync::Mutex<Option<(Instant, StoreError)>>,
}

struct Session {
    wire: Wire,
    generation: u64,
    /// The address that the sentinels gave, and when they last confirmed it.
    vouched: Option<(ConnectionAddr, Mutex<Instant>)>,
    server_id: Mutex<String>,
}

impl Connection {
    pub(super) fn new(config: Arc<RedisConfig>) -> Self {
        Self {
            config,
            generation: Arc::default(),
            current: RwLock::default(),
            last_failure: tokio::sync::Mutex::default(),
        }
    }

    /// A connection of its own to the same Redis, for commands that block.
    pub(super) fn dedicated(&self) -> Self {
        Self { generation: self.generation.clone(), ..Self::new(self.config.clone()) }
    }

    /// Whether a script is confined to the keys of one hash tag.
    pub(super) fn is_sharded(&self) -> bool {
        matches!(self.config.topology, Topology::Cluster)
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
        self.finish(&session, blocks_for, session.wire.query(command)).await
    }

    pub(super) async fn run<T: FromRedisValue>(&self, call: &Call) -> Result<T, StoreError> {
        let session = self.session().await?;
        let run = async {
            match session.wire.query(call.by_hash()).await {
                Err(error) if error.code() == Some("NOSCRIPT") => {
                    session.wire.query(&call.by_source()).await
                }
                result => result,
            }
        };
        self.finish(&session, Duration::ZERO, run).await
    }

    /// Identifies the processes that hold the data, having checked that they are still the ones to
    /// talk to: a deposed primary can go on answering as if nothing had happened.
    pub(super) async fn server_id(&self) -> Result<String, StoreError> {
        let session = self.session().await?;
        let id = match (&self.config.topology, &session.vouched) {
            (Topology::Cluster, _) => {
                self.finish(&session, Duration::ZERO, session.wire.identify()).await?
            }
            (Topology::Sentinel { primary, .. }, Some((address, at)))
                if at.lock().elapsed() >= VOUCH_TIME =>
            {
                *at.lock() = Instant::now();
                let has_moved =
                    ask_sentinels(&self.config, primary).await.is_ok_and(|named| named != *address);
                (!has_moved).then(|| session.server_id.lock().clone())
            }
            _ => return self.last_server_id().await,
        };
        let Some(id) = id else {
            self.generation.fetch_add(1, Ordering::Relaxed);
            return Err(StoreError::Unavailable("the primary has moved".into()));
        };
        session.server_id.lock().clone_from(&id);
        Ok(id)
    }

    pub(super) async fn info(&self) -> Result<String, StoreError> {
        let session = self.session().await?;
        Ok(self
            .finish(&session, Duration::ZERO, session.wire.ask_all(&cmd("INFO")))
            .await?
            .pop()
            .unwrap_or_default())
    }

    /// What [`Self::server_id`] last found, or the dial.
    pub(super) async fn last_server_id(&self) -> Result<String, StoreError> {
        Ok(self.session().await?.server_id.lock().clone())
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
        Err(match (error, &session.wire) {
            // The cluster client retries by itself, and an earlier attempt may have got through.
            (StoreError::Unavailable(text), Wire::Cluster(_)) => StoreError::InDoubt(text),
            (error, _) => error,
        })
    }

    async fn session(&self) -> Result<Arc<Session>, StoreError> {
        let usable = || {
            self.current
                .read()
                .clone()
                .filter(|session| session.generation == self.generation.load(Ordering::Relaxed))
        };
        if let Some(session) = usable() {
            return Ok(session);
        }
        let mut last_failure = self.last_failure.lock().await;
        if let Some(session) = usable() {
            return Ok(session);
        }
        if let Some((_, error)) =
            last_failure.as_ref().filter(|(at, _)| at.elapsed() < REDIAL_PAUSE)
        {
            return Err(error.clone());
        }
        match timeout(DIAL_TIME, Box::pin(self.dial()))
            .await
            .unwrap_or_else(|_| Err("timed out connecting".into()))
        {
            Ok(session) => Ok(self.current.write().insert(Arc::new(session)).clone()),
            Err(cause) => {
                let error = StoreError::Unavailable(format!("Redis at {}: {cause}", self.config));
                *last_failure = Some((Instant::now(), error.clone()));
                Err(error)
            }
        }
    }

    async fn dial(&self) -> Result<Session, DialError> {
        let generation = self.generation.load(Ordering::Relaxed);
        let (wire, address) = Wire::dial(&self.config).await?;
        let layout: Option<String> = wire.query(cmd("GET").arg(keys::LAYOUT)).await?;
        if let Some(found) = layout.filter(|found| found != keys::LAYOUT_VERSION) {
            return Err(format!(
                "its data has layout {found}, and this release reads {}",
                keys::LAYOUT_VERSION
            )
            .into());
        }
        let server_id = wire.identify().await?.ok_or("it is a replica")?.into();
        Ok(Session {
            wire,
            generation,
            vouched: address.map(|address| (address, Instant::now().into())),
            server_id,
        })
    }
}

/// What an error means for the caller, and whether the connection should be dropped.
fn classify(error: &RedisError) -> (StoreError, bool) {
    let text = error.to_string();
    match error.code() {
        Some("READONLY" | "MASTERDOWN" | "NOAUTH" | "CLUSTERDOWN") => {
            (StoreError::Unavailable(text), true)
        }
        Some("MOVED") => (
            StoreError::Unavailable(format!("{text} (a Redis Cluster needs redis+cluster://)")),
            true,
        ),
        Some("LOADING" | "OOM" | "BUSY" | "MISCONF" | "NOREPLICAS" | "NOPERM") => {
            (StoreError::Unavailable(text), false)
        }
        // A script that fails keeps what it wrote before it failed.
        Some(_) => (StoreError::InDoubt(text), false),
        None => (StoreError::InDoubt(text), true),
    }
}

const RESPONSE_TIME: Duration = Duration::from_secs(2);
const DIAL_TIME: Duration = Duration::from_millis(1500);
const REDIAL_PAUSE: Duration = Duration::from_millis(200);
const VOUCH_TIME: Duration = Duration::from_secs(1);
