//! Shorthand for declaring Prometheus metrics.

use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Metric;
pub use prometheus_client::registry::Registry;

/// Metrics that differ in one label, whose values are few and known in advance.
pub type Labelled<M> = Family<[(&'static str, &'static str); 1], M>;

/// Registers a new metric, and returns a handle to it.
pub fn register<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}
