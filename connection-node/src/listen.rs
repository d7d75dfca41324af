//! From an accepted socket to a running driver.
//!
//! The WebSocket upgrade is done by hand, because axum's own never gives the socket back, and a
//! connection can only drop its buffers if it owns its socket.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Extension, Router};
use bytes::Bytes;

use hyper_util::rt::TokioIo;

use tokio::time::timeout;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tower::Layer;
use trunkline_runtime::{Listener, Stream, http};

use crate::Node;
use crate::adapters::{Adapter, Channel, Cthun, Handshake};
use crate::driver::Driver;

use crate::wire::Wire;

pub(crate) async fn accept(node: Arc<Node>, mut listener: Listener) {
    let cthun = websocket(Cthun::new(node.clone()));
    let routes = Cthun::PATHS
        .into_iter()
        .fold(Router::new(), |routes, path| routes.route(path, cthun.clone()))
        .route("/channel", websocket(Channel::new(node.clone())))
        .fallback((
            StatusCode::NOT_FOUND,
            "not found: the protocols are at /channel, /cthun, /pcp and /pcp2\n",
        ));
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

fn websocket<A: Adapter>(adapter: A) -> MethodRouter {
    get(upgrade::<A>).with_state(Arc::new(adapter))
}

async fn upgrade<A: Adapter>(
    State(adapter): State<Arc<A>>,
    Extension(ip): Extension<IpAddr>,
    request: Request,
) -> Response {
    let response = match create_response_with_body(&request, Body::empty) {
        Ok(response) => response,
        Err(error) => {
            return (StatusCode::BAD_REQUEST, format!("expected a WebSocket upgrade: {error}\n"))
                .into_response();
        }
    };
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
    let session = adapter.open(&Handshake { request: &request, stream: parts.io.inner() });
    let wire = Wire::new(parts.io.into_inner(), early_bytes, node.config.limits.login_frame_bytes);
    node.sockets.spawn(Driver::new(adapter.clone(), session, wire, ip).run());
}
