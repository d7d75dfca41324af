//! Starts real processes on loopback, and talks to them as their users would.

mod backend;
mod certs;
mod client;
mod cluster;
mod process;
mod proxy;
mod redis;
mod server;
mod tls;
mod token;
mod watcher;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::time::{sleep, timeout};

pub use self::backend::{Api, body, message, next_message, only, request, stored};
pub use self::certs::Certs;
pub use self::client::{Client, Device};
pub use self::cluster::Cluster;
pub use self::process::Process;
pub use self::proxy::Proxy;
pub use self::redis::{Redis, Sentinels, redis_cluster};
pub use self::server::*;
pub use self::tls::{TlsClient, secure, tls_client};
pub use self::token::{JWT_SECRET, jwt, now_seconds, token};
pub use self::watcher::Watcher;

/// How long anything may take before a test fails. It is far more than anything needs, so that a
/// busy machine cannot be the reason.
pub const PATIENCE: Duration = Duration::from_secs(40);

pub const HOUR: Duration = Duration::from_secs(3600);

pub const ABSENT: &str = "device://00000000-0000-4000-8000-000000000000";

#[track_caller]
pub fn soon<T>(future: impl Future<Output = T>) -> impl Future<Output = T> {
    let caller = std::panic::Location::caller();
    async move { timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("timed out at {caller}")) }
}

#[track_caller]
pub fn until(mut condition: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    soon(async move {
        while !condition().await {
            sleep(Duration::from_millis(20)).await;
        }
    })
}

/// A port that no other test in this run gets. It is below the kernel's ephemeral range, so that
/// nothing takes it while its server is being restarted.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || 10_000 + (std::process::id() * 997 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 20_000;
    std::iter::repeat_with(|| next() as u16)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

pub fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

/// A file of the project.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// Checks that `actual` has all that `expected` has. In that, `null` stands for absent.
#[track_caller]
pub fn assert_has(actual: &serde_json::Value, expected: serde_json::Value) {
    fn has(actual: Option<&serde_json::Value>, expected: &serde_json::Value) -> bool {
        match (actual, expected.as_object()) {
            (None, _) => expected.is_null(),
            (Some(actual), Some(fields)) => {
                actual.is_object() && fields.iter().all(|(key, value)| has(actual.get(key), value))
            }
            (Some(actual), None) => actual == expected && !actual.is_null(),
        }
    }
    assert!(has(Some(actual), &expected), "expected {expected}\n     got {actual}");
}
