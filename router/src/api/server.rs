//! Serving the API: transport settings, keys, health and reflection.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::{Request, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use trunkline_model::Limits;
use trunkline_proto::v1::{self, relay_server};
use trunkline_runtime::Listener;
use trunkline_runtime::admin::Readiness;

use super::Api;
use crate::Router;

pub(crate) async fn serve(router: Arc<Router>, listener: Listener) {
    if let Err(error) = try_serve(router, listener).await {
        tracing::error!(%error, "the API listener failed");
    }
}

async fn try_serve(
    router: Arc<Router>,
    listener: Listener,
) -> Result<(), Box<dyn Error + Send + Sync>> {
    let gate = router.clone();
    let relay = relay_server::RelayServer::new(Api(router.clone()))
        .max_decoding_message_size(REQUEST_BYTES);
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // The pings find a backend that is frozen or cut off, whose events must go to another.
    let served = Server::builder()
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(4 * WINDOW_BYTES)
        .max_connection_age(router.config.max_connection_age)
        .http2_keepalive_interval(Some(PING_TIME))
        .http2_keepalive_timeout(Some(2 * PING_TIME))
        .add_service(InterceptedService::new(relay, move |request| authorize(&gate, request)))
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .serve_with_incoming_shutdown(listener.into_stream(), router.closing_api.cancelled());
    tokio::select! {
        biased;
        never = report_health(&router, reporter) => match never {},
        served = served => Ok(served?),
    }
}

fn authorize(router: &Router, mut request: Request<()>) -> Result<Request<()>, Status> {
    let access =
        router.authorize(request.metadata().get("authorization").map(|value| value.as_bytes()))?;
    request.extensions_mut().insert(access);
    Ok(request)
}

/// Keeps gRPC's health in step with `/readyz`.
async fn report_health(router: &Router, reporter: HealthReporter) -> std::convert::Infallible {
    let mut reported = None;
    loop {
        let status = if router.readiness().is_ok() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        if reported.replace(status) != Some(status) {
            reporter.set_service_status("", status).await;
            reporter.set_service_status(relay_server::SERVICE_NAME, status).await;
        }
        sleep(HEALTH_TICK).await;
    }
}

/// Well over the largest body, so that one too large is REJECTED alone and does not end its stream.
const REQUEST_BYTES: usize = Limits::BODY_CEILING + 32 * 1024 * 1024;
const WINDOW_BYTES: u32 = 2 * 1024 * 1024;
const PING_TIME: Duration = Duration::from_secs(3);
const HEALTH_TICK: Duration = Duration::from_millis(100);
