//! Serving HTTP/1 on one connection.
//!
//! `axum::serve` has no timer, so a request that is never finished would be held for ever.

use std::convert::Infallible;
use std::time::Duration;

use axum::response::Response;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};

/// Serves until the peer leaves, dawdles over a request's head, or upgrades.
pub async fn serve<S, R>(stream: S, routes: R, head_time: Duration)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    R: tower::Service<Request<Incoming>, Response = Response, Error = Infallible> + Clone,
{
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(head_time).max_buf_size(MAX_HEAD_BYTES);
    let connection =
        builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    if let Err(error) = connection.with_upgrades().await {
        tracing::debug!(%error, "an HTTP connection ended badly");
    }
}

const MAX_HEAD_BYTES: usize = 32 * 1024;
