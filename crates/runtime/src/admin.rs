//! The admin port: `/healthz`, `/readyz`, `/metrics`, and whatever the server adds.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get};
use prometheus_client::registry::Registry;
use tokio::task::JoinSet;

use crate::{Listener, http};

/// A server whose state the admin port reports.
pub trait Readiness: Send + Sync {
    /// The error says what it is waiting for.
    fn readiness(&self) -> Result<(), &'static str>;
}

pub struct Admin {
    pub servers: Vec<Arc<dyn Readiness>>,
    pub metrics: Registry,
}

impl Admin {
    /// Serves until dropped.
    pub async fn serve(self, mut listener: Listener, more: Router) -> Infallible {
        let routes = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(readyz))
            .route("/metrics", get(metrics))
            .with_state(Arc::new(self))
            .merge(more);
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => {
                    let routes = routes.clone();
                    connections.spawn(async move {
                        if let Some(stream) = accepted.establish().await {
                            http::serve(stream, routes, HEAD_TIME).await;
                        }
                    });
                }
                Some(_) = connections.join_next() => {}
            }
        }
    }
}

/// A file that is built into the binary. A page can load nothing from elsewhere, and run no script that
/// is not a file here.
pub fn page(mime: &'static str, text: &'static str) -> MethodRouter {
    let policy = "default-src 'self'; img-src 'self' data:; connect-src 'self' ws:; frame-ancestors 'none'; base-uri 'none'";
    let headers = [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    get(([(header::CONTENT_TYPE, format!("{mime}; charset=utf-8"))], headers, text))
}

async fn readyz(State(admin): State<Arc<Admin>>) -> impl IntoResponse {
    match admin.servers.iter().try_for_each(|server| server.readiness()) {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {why}\n")),
    }
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Result<impl IntoResponse, StatusCode> {
    let text =
        crate::metrics::to_text(&admin.metrics).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

const MAX_CONNECTIONS: usize = 4096;
const HEAD_TIME: Duration = Duration::from_secs(10);
