//! The API over HTTP and JSON, and the console that uses it. `openapi.json` describes the routes.

mod bodies;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;
use tonic::{Code, Status};
use trunkline_model::{Limits, Outcome};
use trunkline_proto::ToJson;
use trunkline_proto::v1::relay_server::Relay;
use trunkline_proto::v1::{ListPresenceRequest, ReadMailboxRequest};
use trunkline_runtime::admin::page;
use trunkline_runtime::trace::TRACEPARENT;

use super::{Api, inspect, invalid};
use crate::keys::Access;
use crate::{Right, Router};

impl Router {
    /// For the admin port.
    pub fn http_routes(self: &Arc<Self>) -> axum::Router {
        let (get, post) = (MethodFilter::GET, MethodFilter::POST);
        axum::Router::new()
            .route("/v1/send", route(post, send))
            .route("/v1/call", route(post, call))
            .route("/v1/disconnect", route(post, disconnect))
            .route("/v1/presence", route(get, presence))
            .route("/v1/mailbox", route(get, mailbox))
            .route("/v1/overview", route(get, overview))
            .with_state(self.clone())
            .route("/openapi.json", page("application/json", include_str!("openapi.json")))
            .route("/", page("text/html", include_str!("../../../console/index.html")))
            .route("/console.css", page("text/css", include_str!("../../../console/console.css")))
            .route(
                "/console.js",
                page("text/javascript", include_str!("../../../console/console.js")),
            )
            .route("/chart.js", page("text/javascript", include_str!("../../../console/chart.js")))
    }
}

/// A request whose key is known.
struct Asked {
    api: Api,
    access: Access,
    request: Request,
}

async fn send(mut asked: Asked) -> Result<Value, Status> {
    let (send, wait) = asked.body::<bodies::Send>().await?.into_request()?;
    Ok(asked.api.send(asked.as_grpc(send, wait)).await?.get_ref().to_json())
}

async fn call(mut asked: Asked) -> Result<Value, Status> {
    let (call, wait) = asked.body::<bodies::Call>().await?.into_request()?;
    Ok(asked.api.call(asked.as_grpc(call, wait)).await?.get_ref().to_json())
}

async fn disconnect(mut asked: Asked) -> Result<Value, Status> {
    let request = asked.body::<bodies::Disconnect>().await?.into();
    Ok(asked.api.disconnect(asked.as_grpc(request, None)).await?.get_ref().to_json())
}

async fn presence(asked: Asked) -> Result<Value, Status> {
    let [pattern, page_size, page_token] = asked.query(["pattern", "page_size", "page_token"])?;
    let request =
        ListPresenceRequest { pattern, page_size: number("page_size", &page_size)?, page_token };
    Ok(asked.api.list_presence(asked.as_grpc(request, None)).await?.get_ref().to_json())
}

async fn mailbox(asked: Asked) -> Result<Value, Status> {
    let [address, limit] = asked.query(["address", "limit"])?;
    let request = ReadMailboxRequest { address, limit: number("limit", &limit)? };
    Ok(asked.api.read_mailbox(asked.as_grpc(request, None)).await?.get_ref().to_json())
}

/// What needs no store is still shown while the store is away.
async fn overview(Asked { api: Api(router), access, .. }: Asked) -> Result<Value, Status> {
    access.require(Right::Admin)?;
    let outcomes: HashMap<_, _> =
        Outcome::ALL.map(|outcome| (outcome.name(), router.metrics.outcome(outcome).get())).into();
    let spools = inspect::spools(&router).await.ok().to_json();
    Ok(
        json!({ "router": router.id, "nodes": inspect::nodes(&router).to_json(), "spools": spools, "outcomes": outcomes, "send_seconds": router.metrics.send_times() }),
    )
}

impl Asked {
    async fn body<T: DeserializeOwned>(&mut self) -> Result<T, Status> {
        // Room for a body that is escaped throughout, and for its targets.
        let limit = (6 * self.api.0.config.limits.get().body_bytes + (8 << 20))
            .min(2 * Limits::BODY_CEILING);
        let read = axum::body::to_bytes(std::mem::take(self.request.body_mut()), limit);
        let bytes = timeout(BODY_TIME, read)
            .await
            .map_err(|_| invalid("the request", "it came too slowly"))?;
        let bytes = bytes.map_err(|_| {
            Status::out_of_range(format!(
                "the request is cut short, or over {limit} bytes (max-body)"
            ))
        })?;
        serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes))
            .map_err(|error| invalid("the request", error))
    }

    /// One that is absent is empty.
    fn query<const N: usize>(&self, names: [&str; N]) -> Result<[String; N], Status> {
        let query = self.request.uri().query().unwrap_or_default();
        let mut given: HashMap<_, _> =
            form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        let values = names.map(|name| given.remove(name).unwrap_or_default());
        given.keys().next().map_or(Ok(values), |unknown| {
            Err(invalid(unknown, format!("expected one of {}", names.join(", "))))
        })
    }

    fn as_grpc<T>(&self, message: T, wait: Option<Duration>) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.extensions_mut().insert(self.access.clone());
        if let Some(wait) = wait {
            request.set_timeout(wait);
        }
        if let Some(parent) = self
            .request
            .headers()
            .get(TRACEPARENT)
            .and_then(|value| value.as_bytes().try_into().ok())
        {
            request.metadata_mut().insert(TRACEPARENT, parent);
        }
        request
    }
}

fn route<F: Future<Output = Result<Value, Status>> + Send + 'static>(
    method: MethodFilter,
    answer: fn(Asked) -> F,
) -> MethodRouter<Arc<Router>> {
    on(method, move |State(router): State<Arc<Router>>, request: Request| async move {
        match authorize(&router, request.headers()) {
            Ok(access) => respond(answer(Asked { api: Api(router), access, request }).await),
            Err(status) => respond(Err(status)),
        }
    })
}

/// Without a key, any site could have its visitor's browser call this port: directly, or under a name of
/// its own that it points at loopback.
fn authorize(router: &Router, headers: &HeaderMap) -> Result<Access, Status> {
    let text =
        |name| headers.get(name).map(|value: &HeaderValue| value.to_str().unwrap_or_default());
    let is_local = |host: &str| {
        host.parse::<Authority>().is_ok_and(|authority| {
            let name = authority.host().trim_matches(['[', ']']);
            name.eq_ignore_ascii_case("localhost")
                || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
        })
    };
    let is_own = text(header::HOST).is_none_or(is_local)
        && text(header::ORIGIN).is_none_or(|origin| {
            origin.strip_prefix("http://").is_some_and(|origin| Some(origin) == text(header::HOST))
        });
    if router.is_open() && !is_own {
        return Err(Status::permission_denied(
            "with no API key set, a foreign Origin or Host is refused",
        ));
    }
    router.authorize(headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes))
}

fn respond(result: Result<Value, Status>) -> Response {
    let (status, body) = match result {
        Ok(body) => (StatusCode::OK, body),
        Err(status) => {
            let (http, code) = match status.code() {
                Code::InvalidArgument => (StatusCode::BAD_REQUEST, "invalid_argument"),
                Code::Unauthenticated => (StatusCode::UNAUTHORIZED, "unauthenticated"),
                Code::PermissionDenied => (StatusCode::FORBIDDEN, "permission_denied"),
                Code::NotFound => (StatusCode::NOT_FOUND, "not_found"),
                Code::FailedPrecondition => (StatusCode::CONFLICT, "failed_precondition"),
                Code::OutOfRange => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
                Code::Unavailable => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
                Code::DeadlineExceeded => (StatusCode::GATEWAY_TIMEOUT, "deadline_exceeded"),
                _ => (StatusCode::BAD_GATEWAY, "unknown"),
            };
            (http, json!({ "error": { "code": code, "message": status.message() } }))
        }
    };
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    let challenge =
        (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
    (status, headers, challenge, format!("{body}\n")).into_response()
}

fn number(name: &str, text: &str) -> Result<u32, Status> {
    if text.is_empty() {
        Ok(0)
    } else {
        text.parse().map_err(|_| invalid(name, "expected a whole number"))
    }
}

const BODY_TIME: Duration = Duration::from_secs(30);
