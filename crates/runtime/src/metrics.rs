//! Shorthand for declaring Prometheus metrics, and their text form.

use std::collections::HashSet;
use std::fmt;

use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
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

/// Every series exists from the start, so that its first increase is not lost to `rate`.
pub fn labelled<M>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: impl IntoIterator<Item = &'static str>,
) -> Labelled<M>
where
    M: Default,
    Labelled<M>: Metric + Clone + Default,
{
    let family: Labelled<M> = register(registry, name, help);
    values.into_iter().for_each(|value| drop(family.get_or_create(&[(label, value)])));
    family
}

pub fn histogram(registry: &mut Registry, name: &str, help: &str, buckets: &[f64]) -> Histogram {
    let histogram = Histogram::new(buckets.iter().copied());
    registry.register(name, help, histogram.clone());
    histogram
}

pub const LATENCY_BUCKETS: &[f64] = &[
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];

/// Prometheus's classic format, which every tool reads. The library writes OpenMetrics, which
/// differs here only in leaving `_total` off a counter's comments.
pub(crate) fn to_text(registry: &Registry) -> Result<String, fmt::Error> {
    let mut open_metrics = String::new();
    encode_registry(&mut open_metrics, registry)?;
    let counters: HashSet<_> = open_metrics
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"))
        .collect();
    let classic = |line: &str| match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", kind, name, rest] if counters.contains(name) => {
            format!("# {kind} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    };
    Ok(open_metrics.lines().map(classic).collect())
}
