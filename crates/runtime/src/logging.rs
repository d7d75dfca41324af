//! Logs, on standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::{ParseError, filter_fn};
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

/// Starts logging. `filter` is a level, or directives such as `info,trunkline_router=debug`.
pub fn start(filter: &str, format: Format) -> Result<(), ParseError> {
    let layer = tracing_subscriber::fmt::layer().with_writer(stderr);
    let layer = match format {
        Format::Text => layer.with_ansi(stderr().is_terminal()).boxed(),
        Format::Json => layer.json().flatten_event(true).boxed(),
    };
    // Below the level of a warning, libraries print whole frames and headers, keys included.
    let safe = filter_fn(|event| {
        event.target().starts_with("trunkline") || *event.level() <= tracing::Level::WARN
    });
    let subscriber = tracing_subscriber::registry()
        .with(layer.with_filter(safe).with_filter(EnvFilter::try_new(filter)?));
    // It fails only if logging has been started already.
    let _ = tracing::subscriber::set_global_default(subscriber);
    Ok(())
}
