//! An issuer's public keys, fetched when they are old or a token names a new one.

use std::time::{Duration, Instant};

use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::Jwk;
use parking_lot::RwLock;
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::time::{sleep_until, timeout};
use trunkline_protocols::TokenRefusal;
use trunkline_runtime::OutageLog;

use super::{Endpoint, describe, read_json};

pub(super) struct KeySet {
    endpoint: Endpoint,
    known: RwLock<Known>,
    /// One fetch at a time.
    fetcher: Mutex<Fetcher>,
}

#[derive(Default)]
struct Known {
    keys: Vec<(Option<String>, DecodingKey)>,
    /// When the fetch that brought them began.
    as_of: Option<Instant>,
}

struct Fetcher {
    /// When the last attempt began.
    tried_at: Option<Instant>,
    outage: OutageLog,
}

impl KeySet {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            known: RwLock::default(),
            fetcher: Mutex::new(Fetcher {
                tried_at: None,
                outage: OutageLog::new("fetching the key set"),
            }),
        }
    }

    /// The keys that may have signed a token. While the issuer is away, those that are known stay good.
    pub(super) async fn find(&self, id: Option<&str>) -> Result<Vec<DecodingKey>, TokenRefusal> {
        let asked_at = Instant::now();
        let look = || {
            let known = self.known.read();
            let keys = known.keys.iter().filter(|(own, _)| id.is_none() || own.as_deref() == id);
            (keys.map(|(_, key)| key.clone()).collect::<Vec<_>>(), known.as_of)
        };
        match look() {
            (keys, Some(as_of)) if !keys.is_empty() && as_of.elapsed() < FRESH_FOR => {
                return Ok(keys);
            }
            // One caller refreshes old keys, and the rest do not wait for it.
            (keys, _) if !keys.is_empty() => {
                if let Some(mut fetcher) =
                    self.fetcher.try_lock().ok().filter(|fetcher| {
                        fetcher.tried_at.is_none_or(|at| at.elapsed() > OUTAGE_PAUSE)
                    })
                {
                    self.fetch(&mut fetcher).await;
                }
                return Ok(look().0);
            }
            _ => {
                drop(timeout(self.endpoint.time + FETCH_PAUSE, self.refresh_since(asked_at)).await)
            }
        }
        // Only a set that is newer than the question can show that a key does not exist.
        match look() {
            (keys, as_of) if !keys.is_empty() || as_of >= Some(asked_at) => Ok(keys),
            _ => Err(TokenRefusal::Unavailable),
        }
    }

    /// Tokens that name unknown keys share their fetches, and cannot make them frequent.
    async fn refresh_since(&self, asked_at: Instant) {
        let mut fetcher = self.fetcher.lock().await;
        if fetcher.tried_at < Some(asked_at) {
            sleep_until(fetcher.tried_at.map_or(asked_at, |at| at + FETCH_PAUSE).into()).await;
            self.fetch(&mut fetcher).await;
        }
    }

    async fn fetch(&self, fetcher: &mut Fetcher) {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<serde_json::Value>,
        }
        let began = *fetcher.tried_at.insert(Instant::now());
        let fetched = async {
            let response = self.endpoint.client.get(self.endpoint.url.clone()).send().await;
            read_json::<Set>(
                response.and_then(reqwest::Response::error_for_status).map_err(describe)?,
            )
            .await
        };
        if let Some(set) = fetcher.outage.observe(fetched.await) {
            // A key of a kind that is not known is no reason to lose the others.
            let key = |json| {
                serde_json::from_value::<Jwk>(json).ok().and_then(|jwk| {
                    Some((jwk.common.key_id.clone(), DecodingKey::from_jwk(&jwk).ok()?))
                })
            };
            *self.known.write() =
                Known { keys: set.keys.into_iter().filter_map(key).collect(), as_of: Some(began) };
        }
    }
}

/// So a key that is withdrawn stops working within this time.
const FRESH_FOR: Duration = Duration::from_secs(300);
const FETCH_PAUSE: Duration = Duration::from_secs(1);
const OUTAGE_PAUSE: Duration = Duration::from_secs(10);
