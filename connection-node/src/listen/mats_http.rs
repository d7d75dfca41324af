//! MatsSocket's two plain HTTP requests: the pre-connect, and the close that a browser sends as it leaves.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use trunkline_proto::link::v1::ask;
use trunkline_protocols::TokenRefusal;

use crate::adapters::{Adapter, MatsSocket};
use crate::door::Pass;

/// A GET that is no upgrade checks the token, and passes on the cookies that the hook sets.
pub(super) async fn get(
    State(mats): State<Arc<MatsSocket>>,
    Extension(pass): Extension<Arc<Pass>>,
    request: Request,
) -> Response {
    if request.headers().contains_key(header::UPGRADE) {
        return super::upgrade(State(mats), Extension(pass), request).await;
    }
    let headers = request.into_parts().0.headers;
    let Some(token) = headers.get(header::AUTHORIZATION).and_then(|token| token.to_str().ok())
    else {
        return for_browser(
            &headers,
            (StatusCode::BAD_REQUEST, "expected a WebSocket upgrade, or an Authorization header\n"),
        );
    };
    let peer = mats.peer(&headers, pass.ip);
    match mats.node().config.tokens.check(&MatsSocket::showing(token, &peer, true)).await {
        Ok((_, cookies)) => for_browser(
            &headers,
            (
                StatusCode::NO_CONTENT,
                HeaderMap::from_iter(
                    cookies.into_iter().map(|cookie| (header::SET_COOKIE, cookie)),
                ),
            ),
        ),
        Err(refusal @ TokenRefusal::Unavailable) => {
            for_browser(&headers, (StatusCode::SERVICE_UNAVAILABLE, format!("{refusal}\n")))
        }
        Err(refusal) => for_browser(&headers, (StatusCode::UNAUTHORIZED, format!("{refusal}\n"))),
    }
}

pub(super) async fn preflight(headers: HeaderMap) -> Response {
    for_browser(
        &headers,
        (
            StatusCode::NO_CONTENT,
            [
                (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization"),
                (header::ACCESS_CONTROL_MAX_AGE, "86400"),
            ],
        ),
    )
}

/// The answer is the same whether or not the session exists.
pub(super) async fn close_session(
    State(mats): State<Arc<MatsSocket>>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let node = mats.node();
    let Some(id) = uri
        .query()
        .into_iter()
        .flat_map(|query| query.split('&'))
        .find_map(|pair| pair.strip_prefix("session_id="))
    else {
        return for_browser(&headers, (StatusCode::BAD_REQUEST, "expected ?session_id=\n"));
    };
    let end = async {
        if let Some(session) = node.store.find_session(id).await? {
            node.store.end_session(&session).await?;
            node.tell_relay(rand::random(), ask::Kind::Dismiss(session.to_string()));
        }
        Ok::<_, trunkline_store::StoreError>(())
    };
    for_browser(
        &headers,
        end.await.map_or(StatusCode::SERVICE_UNAVAILABLE, |()| StatusCode::NO_CONTENT),
    )
}

/// An origin that is not allowed has been refused before this.
fn for_browser(request: &HeaderMap, response: impl IntoResponse) -> Response {
    let mut response = response.into_response();
    let headers = response.headers_mut();
    headers.insert(header::VARY, HeaderValue::from_static("origin"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Some(origin) = request.get(header::ORIGIN) {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        headers.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
    }
    response
}
