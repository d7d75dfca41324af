//! Asking the operator's own service whose token, or cookie, this is.

use std::time::Duration;

use axum::http::{HeaderValue, StatusCode, header};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use trunkline_model::Scheme;
use trunkline_protocols::{Grant, TokenRefusal};
use trunkline_runtime::OutageLog;

use super::{Endpoint, Showing, describe, jwt, read_json};

pub(super) struct Hook {
    endpoint: Endpoint,
    turns: Semaphore,
    outage: Mutex<OutageLog>,
}

#[derive(Deserialize)]
struct Yes {
    user: String,
    expires_in: Option<f64>,
    issued_at: Option<f64>,
    #[serde(default)]
    debug: u32,
}

#[derive(Default, Deserialize)]
struct No {
    #[serde(default)]
    expired: bool,
}

type Checked = Result<(Grant, Vec<HeaderValue>), TokenRefusal>;

impl Hook {
    pub(super) fn new(endpoint: Endpoint, concurrency: usize) -> Self {
        Self {
            endpoint,
            turns: Semaphore::new(concurrency),
            outage: OutageLog::new("asking the authentication hook").into(),
        }
    }

    /// The deadline includes the wait for a turn.
    pub(super) async fn check(&self, showing: &Showing<'_>) -> Checked {
        let asked = timeout(self.endpoint.time, self.ask(showing))
            .await
            .unwrap_or_else(|_| Err("no answer within auth-time".to_owned()));
        self.outage.lock().observe(asked).unwrap_or(Err(TokenRefusal::Unavailable))
    }

    async fn ask(&self, showing: &Showing<'_>) -> Result<Checked, String> {
        let _turn = self.turns.acquire().await;
        let Showing { realm, token, ip, origin, cookie, is_preconnect } = showing;
        let protocol = if *realm == Scheme::Lime { "lime" } else { "matssocket" };
        let question = json!({ "protocol": protocol, "token": token, "ip": ip, "origin": origin, "cookie": cookie, "preconnect": is_preconnect });
        let request = self
            .endpoint
            .client
            .post(self.endpoint.url.clone())
            .header(header::CONTENT_TYPE, "application/json");
        let response = request.body(question.to_string()).send().await.map_err(describe)?;
        match response.status() {
            StatusCode::OK => {
                let cookies =
                    response.headers().get_all(header::SET_COOKIE).iter().cloned().collect();
                let Yes { user, expires_in, issued_at, debug } = read_json(response).await?;
                let good_for = expires_in.map_or(GOOD_FOR, |seconds| {
                    Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).unwrap_or_default()
                });
                Ok(Ok((
                    Grant { user, issued_at: issued_at.and_then(jwt::time), good_for, debug },
                    cookies,
                )))
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                let No { expired } = read_json(response).await.unwrap_or_default();
                Ok(Err(if expired { TokenRefusal::Expired } else { TokenRefusal::Invalid }))
            }
            status => Err(format!("it answered {status}")),
        }
    }
}

const GOOD_FOR: Duration = Duration::from_secs(60);
