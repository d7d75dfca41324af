//! Where logs and spans go: standard error, and an OTLP collector.

use std::io::{IsTerminal, stderr};
use std::time::Duration;

use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{ExporterBuildError, SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, Sampler, SdkTracerProvider,
};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::{ParseError, filter_fn};
use tracing_subscriber::prelude::*;

use crate::trace;

pub struct TelemetryConfig {
    /// A level, or directives such as `info,trunkline_router=debug`.
    pub log_filter: String,
    pub log_format: LogFormat,
    /// The URL of a collector's gRPC port.
    pub otlp_endpoint: Option<String>,
    /// The share, from 0 to 1, of messages that begin a trace if they come with none.
    pub trace_ratio: f64,
    pub service_name: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

pub struct Telemetry(Option<SdkTracerProvider>);

impl Telemetry {
    /// Call it once, inside the runtime.
    pub fn start(config: &TelemetryConfig) -> Result<Self, TelemetryError> {
        let logs = tracing_subscriber::fmt::layer().with_writer(stderr);
        let logs = match config.log_format {
            LogFormat::Text => logs.with_ansi(stderr().is_terminal()).boxed(),
            LogFormat::Json => logs.json().flatten_event(true).boxed(),
        };
        // Below the level of a warning, libraries print whole frames and headers, keys included.
        let is_safe = filter_fn(|what| {
            what.is_event()
                && (what.target().starts_with("trunkline") || *what.level() <= tracing::Level::WARN)
        });
        let logs = logs.with_filter(is_safe).with_filter(EnvFilter::try_new(&config.log_filter)?);

        let provider = config
            .otlp_endpoint
            .as_deref()
            .map(|endpoint| provider(endpoint, config.service_name))
            .transpose()?;
        let spans = provider.as_ref().map(|provider| {
            trace::enable(config.trace_ratio);
            let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("trunkline"));
            let layer = layer
                .with_location(false)
                .with_target(false)
                .with_threads(false)
                .with_tracked_inactivity(false);
            layer.with_filter(filter_fn(|what| what.target() == trace::TARGET))
        });
        // It fails only if this has been called before.
        let _ = tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(logs).with(spans),
        );
        Ok(Self(provider))
    }

    /// Exports the last spans, if the collector is quick.
    pub async fn finish(self) {
        if let Some(provider) = self.0 {
            let _ =
                tokio::task::spawn_blocking(move || provider.shutdown_with_timeout(EXPORT_TIME))
                    .await;
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum TelemetryError {
    #[error("invalid --log: {0}")]
    Filter(#[from] ParseError),
    #[error("invalid --otlp-endpoint: {0}")]
    Exporter(#[from] ExporterBuildError),
}

fn provider(
    endpoint: &str,
    service_name: &'static str,
) -> Result<SdkTracerProvider, ExporterBuildError> {
    let exporter = SpanExporter::builder()
        .with_tonic()
        .with_endpoint(endpoint)
        .with_timeout(EXPORT_TIME)
        .build()?;
    let batches =
        BatchConfigBuilder::default().with_scheduled_delay(Duration::from_secs(1)).build();
    Ok(SdkTracerProvider::builder()
        .with_span_processor(
            BatchSpanProcessor::builder(exporter).with_batch_config(batches).build(),
        )
        // The choice has been made by the time that there is a span.
        .with_sampler(Sampler::AlwaysOn)
        .with_resource(Resource::builder().with_service_name(service_name).build())
        .build())
}

const EXPORT_TIME: Duration = Duration::from_secs(3);
