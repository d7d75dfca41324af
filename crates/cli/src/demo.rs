//! What `dev` adds for trying things out: two services, and a page that uses one.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::routing::get;
use serde_json::json;
use tokio::time::sleep;
use trunkline_client::api::event::Kind;
use trunkline_client::api::{Outcome, Verdict};
use trunkline_client::{Backend, Status};
use trunkline_runtime::admin::page;

/// `echo` replies with what it is sent, and `chat` publishes it to the topic of that name.
pub const SERVICES: [&str; 2] = ["echo", "chat"];

pub fn pages(client_port: u16) -> Router {
    Router::new()
        .route("/demo", page("text/html", include_str!("../demo/index.html")))
        .route("/demo/demo.css", page("text/css", include_str!("../demo/demo.css")))
        .route("/demo/demo.js", page("text/javascript", include_str!("../demo/demo.js")))
        .route("/demo/port", get(client_port.to_string()))
        .route(
            "/clients/js/channel.js",
            page("text/javascript", include_str!("../../../clients/js/channel.js")),
        )
}

pub async fn keep_serving(backend: &Backend, service: &str) -> Infallible {
    loop {
        let Err(status) = serve(backend, service).await;
        tracing::debug!(%status, "the {service} service lost its call");
        sleep(Duration::from_millis(250)).await;
    }
}

async fn serve(backend: &Backend, service: &str) -> Result<Infallible, Status> {
    let mut consumer = backend.consume(service, 0).await?;
    loop {
        let event = consumer.next().await?;
        let deliveries = match &event.kind {
            Some(Kind::Message(message)) if service == "echo" => {
                backend.reply(&event, message.body.clone()).await?.deliveries
            }
            Some(Kind::Message(message)) => {
                let line =
                    json!({ "from": event.client, "text": String::from_utf8_lossy(&message.body) });
                backend.send("topic://chat", service, line.to_string()).await?.deliveries
            }
            _ => Vec::new(),
        };
        let must_retry =
            matches!(&deliveries[..], [only] if only.outcome() == Outcome::Unavailable);
        consumer
            .settle(&event, if must_retry { Verdict::Retry } else { Verdict::Accept }, "")
            .await?;
    }
}
