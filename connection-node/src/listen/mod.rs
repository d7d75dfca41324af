//! From an accepted socket to a running driver.
//!
//! The WebSocket upgrade is done by hand, because axum's own never gives the socket back, and a
//! connection can only drop its buffers if it owns its socket.

mod lime_tcp;
mod mats_http;

use std::net::IpAddr;
use std::sync::Arc;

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
use trunkline_runtime::{Listener, Stream, http};

use crate::Node;
use crate::adapters::{Adapter, Channel, Cthun, Handshake, Lime, MatsSocket, offers};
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
    let root = async |adapter: State<Arc<Lime>>, ip, request: Request| {
        if offers(request.headers(), "lime") {
            upgrade(adapter, ip, request).await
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
        .layer(middleware::from_fn_with_state(node.clone(), check_origin))
}

/// Only a browser sends an origin, and only a browser can be made to act for its user by another site.
async fn check_origin(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    let (allowed, origin) = (&node.config.origins, request.headers().get(header::ORIGIN));
    if origin.is_some_and(|origin| {
        !allowed.is_empty()
            && !allowed
                .iter()
                .any(|allowed| origin.as_bytes().eq_ignore_ascii_case(allowed.as_bytes()))
    }) {
        return (StatusCode::FORBIDDEN, "the origin is not one in allow-origin\n").into_response();
    }
    next.run(request).await
}

async fn accept(node: Arc<Node>, mut listener: Listener, routes: Router) {
    loop {
        let (accepted, routes) = (listener.accept().await, routes.clone());
        // However many requests it makes, a socket has this long to become a WebSocket.
        let time = node.config.limits.login_time;
        node.sockets.spawn(timeout(time, async move {
            if let Some((stream, ip)) = accepted.establish().await {
                http::serve(stream, Extension(ip).layer(routes), time).await;
            }
        }));
    }
}

fn websocket<A: Adapter>(adapter: Arc<A>) -> MethodRouter {
    get(upgrade::<A>).with_state(adapter)
}

async fn upgrade<A: Adapter>(
    State(adapter): State<Arc<A>>,
    Extension(ip): Extension<IpAddr>,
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
    adapter.node().sockets.spawn(start(adapter.clone(), ip, request));
    response
}

/// The driver gets a task of its own, so that nothing of the handshake's size outlives it.
async fn start<A: Adapter>(adapter: Arc<A>, ip: IpAddr, mut request: Request) {
    let (upgrade, (request, _)) = (hyper::upgrade::on(&mut request), request.into_parts());
    let Ok(Ok(parts)) = upgrade.await.map(|upgraded| upgraded.downcast::<TokioIo<Stream>>()) else {
        return;
    };
    let node = adapter.node();
    let early_bytes = Bytes::copy_from_slice(&parts.read_buf);
    let session = adapter.open(&Handshake { request: &request, stream: parts.io.inner(), ip });
    let wire = Wire::new(parts.io.into_inner(), early_bytes, node.config.limits.login_frame_bytes);
    node.sockets.spawn(Driver::new(adapter.clone(), session, wire, ip).run());
}

const NOT_FOUND: (StatusCode, &str) = (
    StatusCode::NOT_FOUND,
    "not found: the protocols are at /channel, /cthun, /pcp, /pcp2, /lime and /matssocket\n",
);
