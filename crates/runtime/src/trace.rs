//! Distributed traces.
//!
//! A sampled message carries a W3C `traceparent` among its headers, through links and the store
//! alike. No span is made for any other message: it costs one look at its headers.

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use parking_lot::Mutex;
pub use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

pub const TRACEPARENT: &str = "traceparent";
/// The `tracing` target of the spans that are exported.
pub const TARGET: &str = "trunkline::trace";

type Headers = BTreeMap<String, String>;

/// Set if spans are exported.
static SAMPLING: OnceLock<Sampling> = OnceLock::new();

struct Sampling {
    ratio: f64,
    /// When the current second began, and how many spans it has had.
    budget: Mutex<(Instant, u32)>,
}

pub(crate) fn enable(ratio: f64) {
    SAMPLING.get_or_init(|| Sampling { ratio, budget: Mutex::new((Instant::now(), 0)) });
}

/// Permission to make a span, and its place in a trace.
pub struct Parent(Context);

impl Parent {
    /// The parent that a `traceparent` names, if that is sampled.
    pub fn named(traceparent: &str) -> Option<Self> {
        let is_sampled =
            traceparent.as_bytes().get(54).is_some_and(|flags| b"13579bdf".contains(flags));
        let sampling = SAMPLING.get().filter(|_| is_sampled)?;
        let context = TraceContextPropagator::new()
            .extract(&HashMap::from([(TRACEPARENT.to_owned(), traceparent.to_owned())]));
        let is_valid = context.span().span_context().is_valid();
        (is_valid && sampling.spend()).then_some(Self(context))
    }

    pub fn of(headers: &Headers) -> Option<Self> {
        Self::named(headers.get(TRACEPARENT)?)
    }

    /// Where a message enters: the trace that it came with, or by chance a new one.
    pub fn at_entry(traceparent: Option<&str>) -> Option<Self> {
        match traceparent {
            Some(traceparent) => Self::named(traceparent),
            None => SAMPLING
                .get()
                .filter(|sampling| rand::random_bool(sampling.ratio) && sampling.spend())
                .map(|_| Self(Context::new())),
        }
    }

    pub fn adopt(self, span: Span) -> Span {
        // It fails only for a span that has been entered, or that no layer wants.
        let _ = span.set_parent(self.0);
        span
    }
}

/// Makes a span under a [`Parent`]. The rest is as for `tracing::info_span!`.
#[macro_export]
macro_rules! span_under {
    ($parent:expr, $($rest:tt)+) => {
        $parent.adopt(tracing::info_span!(target: $crate::trace::TARGET, parent: None, $($rest)+))
    };
}

/// Makes the span the parent of whatever happens to the message next, and returns that header.
pub fn pass_on(span: &Span, headers: &mut Headers) -> Option<String> {
    let mut carrier = HashMap::new();
    TraceContextPropagator::new().inject_context(&span.context(), &mut carrier);
    carrier
        .remove(TRACEPARENT)
        .inspect(|value| drop(headers.insert(TRACEPARENT.to_owned(), value.clone())))
}

impl Sampling {
    fn spend(&self) -> bool {
        let (began, spent) = &mut *self.budget.lock();
        if began.elapsed() >= Duration::from_secs(1) {
            (*began, *spent) = (Instant::now(), 0);
        }
        *spent = spent.saturating_add(1);
        *spent <= SPANS_PER_SECOND
    }
}

/// One traced broadcast must not become a million spans.
const SPANS_PER_SECOND: u32 = 2000;
