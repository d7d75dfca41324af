//! From an accepted socket to a running driver.
//!
//! The WebSocket upgrade is done by hand, because axum's own never gives the socket back, and a
//! connection can only drop its buffers if it owns its socket.

mod lime_tcp;
mod mats_http;

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Router};
use bytes::Bytes;

use hyper_util::rt::TokioIo;

use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tower::Layer;
use trunkline_runtime::{Accepted, Listener, Stream, http};

use crate::Node;
use crate::adapters::{Adapter, Channel, Cthun, Handshake, Lime, MatsSocket, offers};
use crate::door::{Pass, Refusal};
use crate::driver::Driver;

use crate::wire::Wire;

pub struct NodeListeners {
    pub websocket: Vec<Listener>,
    pub lime: Option<Listener>,
}

/// The tasks accept until they are dropped.
pub(crate) fn accept_on(node: &Arc<Node>, listeners: NodeListeners) -> JoinSet<()> {
    let (lime, mut tasks) = (Arc::new(Lime::new(node.clone())), JoinSet::new());
    let routes = routes(node, lime.clone());
    for listener in listeners.websocket {
        tasks.spawn(accept(node.clone(), listener, routes.clone()));
    }
    if let Some(listener) = listeners.lime {
        tasks.spawn(lime_tcp::accept(lime, listener));
    }
    tasks
}

fn routes(node: &Arc<Node>, lime: Arc<Lime>) -> Router {
    let (cthun, mats) =
        (websocket(Cthun::new(node.clone()).into()), Arc::new(MatsSocket::new(node.clone())));
    // Some of LIME's clients cannot be given a path.
    let root = async |adapter: State<Arc<Lime>>, pass, request: Request| {
        if offers(request.headers(), "lime") {
            upgrade(adapter, pass, request).await
        } else {
            NOT_FOUND.into_response()
        }
    };
    Cthun::PATHS
        .into_iter()
        .fold(Router::new(), |routes, path| routes.route(path, cthun.clone()))
        .route("/channel", websocket(Channel::new(node.clone()).into()))
        .route("/", get(root).with_state(lime.clone()))
        .route("/lime", websocket(lime))
        .route(
            "/matssocket",
            get(mats_http::get).options(mats_http::preflight).with_state(mats.clone()),
        )
        .route(
            "/matssocket/close_session",
            post(mats_http::close_session).options(mats_http::preflight).with_state(mats),
        )
        .fallback(NOT_FOUND)
        .layer(middleware::from_fn_with_state(node.clone(), guard))
}

/// Every request here may cost a check of credentials, so each counts as an attempt to log in.
async fn guard(
    State(node): State<Arc<Node>>,
    Extension(pass): Extension<Arc<Pass>>,
    request: Request,
    next: Next,
) -> Response {
    // Only a browser sends an origin, and only a browser can be made to act for its user by another site.
    let (allowed, origin) = (&node.config.origins, request.headers().get(header::ORIGIN));
    let is_allowed = |origin: &HeaderValue| {
        allowed.iter().any(|allowed| origin.as_bytes().eq_ignore_ascii_case(allowed.as_bytes()))
    };
    if !allowed.is_empty() && !origin.is_none_or(is_allowed) {
        return (StatusCode::FORBIDDEN, "the origin is not one in allow-origin\n").into_response();
    }
    match node.admit_attempt(pass.ip) {
        Ok(()) => next.run(request).await,
        Err(refusal) => (
            status(refusal),
            [(header::RETRY_AFTER, refusal.retry_seconds)],
            format!("{refusal}\n"),
        )
            .into_response(),
    }
}

fn status(refusal: Refusal) -> StatusCode {
    if refusal.barrier.is_personal() {
        StatusCode::TOO_MANY_REQUESTS
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    }
}

async fn accept(node: Arc<Node>, mut listener: Listener, routes: Router) {
    loop {
        let accepted = listener.accept().await;
        // However many requests it makes, a socket has this long to become a WebSocket.
        let time = node.config.limits.get().login_time;
        node.sockets.spawn(timeout(time, serve(node.clone(), accepted, routes.clone(), time)));
    }
}

async fn serve(node: Arc<Node>, accepted: Accepted, routes: Router, time: Duration) -> Option<()> {
    let socket = accepted.identify().await?;
    match node.issue_pass(socket.ip) {
        Ok(pass) => {
            http::serve(socket.secure().await?, Extension(Arc::new(pass)).layer(routes), time).await
        }
        Err(refusal) => {
            let (status, seconds) = (status(refusal), refusal.retry_seconds);
            socket.turn_away(format!("HTTP/1.1 {status}\r\nretry-after: {seconds}\r\nconnection: close\r\n\r\n{refusal}\n").as_bytes());
        }
    }
    Some(())
}

fn websocket<A: Adapter>(adapter: Arc<A>) -> MethodRouter {
    get(upgrade::<A>).with_state(adapter)
}

async fn upgrade<A: Adapter>(
    State(adapter): State<Arc<A>>,
    Extension(pass): Extension<Arc<Pass>>,
    request: Request,
) -> Response {
    let mut response = match create_response_with_body(&request, Body::empty) {
        Ok(response) => response,
        Err(error) => {
            return (StatusCode::BAD_REQUEST, format!("expected a WebSocket upgrade: {error}\n"))
                .into_response();
        }
    };
    if let Some(name) = A::SUBPROTOCOL.filter(|name| offers(request.headers(), name)) {
        response
            .headers_mut()
            .insert(header::SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(name));
    }
    // Nothing comes in that could not be answered.
    if let Err(why) = adapter.node().links.both_roles() {
        return (StatusCode::SERVICE_UNAVAILABLE, [(header::RETRY_AFTER, "1")], format!("{why}\n"))
            .into_response();
    }
    adapter.node().sockets.spawn(start(adapter.clone(), pass, request));
    response
}

/// The driver gets a task of its own, so that nothing of the handshake's size outlives it.
async fn start<A: Adapter>(adapter: Arc<A>, pass: Arc<Pass>, mut request: Request) {
    let (upgrade, (request, _)) = (hyper::upgrade::on(&mut request), request.into_parts());
    let Ok(Ok(parts)) = upgrade.await.map(|upgraded| upgraded.downcast::<TokioIo<Stream>>()) else {
        return;
    };
    let node = adapter.node();
    let early_bytes = Bytes::copy_from_slice(&parts.read_buf);
    let session =
        adapter.open(&Handshake { request: &request, stream: parts.io.inner(), ip: pass.ip });
    let wire =
        Wire::new(parts.io.into_inner(), early_bytes, node.config.limits.get().login_frame_bytes);
    node.sockets.spawn(Driver::new(adapter.clone(), session, wire, pass).run());
}

const NOT_FOUND: (StatusCode, &str) = (
    StatusCode::NOT_FOUND,
    "not found: the protocols are at /channel, /cthun, /pcp, /pcp2, /lime and /matssocket\n",
);
