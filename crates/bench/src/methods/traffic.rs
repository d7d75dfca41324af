//! Messages, as fast as they go or at a set rate.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use tokio::time::interval;

use super::Meter;
use crate::audience::{Audience, Recipient, body};
use crate::plan::{Flow, Trial};
use crate::report::Figure;
use crate::systems::{Publisher, System};

pub(super) async fn saturated(
    trial: &Trial,
    system: &dyn System,
    audience: &Audience,
    duration: Duration,
) -> Result<Vec<Figure>> {
    let mut traffic = Traffic::new(system, audience, trial.setup.flow, trial.body_bytes).await?;
    traffic.saturate(WARM_UP, u64::MAX).await?;
    system.settle().await?;
    let (meter, before) = (Meter::start(system)?, audience.progress.received());
    traffic.saturate(duration, u64::MAX).await?;
    system.settle().await?;
    meter.per(audience.progress.received() - before, ["CPU", "rate"]).map(Vec::from)
}

/// Ten messages each millisecond. Latency runs from a message's making, so it leaves out any lateness of
/// the generator's own.
pub(super) async fn paced(
    trial: &Trial,
    system: &dyn System,
    duration: Duration,
) -> Result<Vec<Figure>> {
    let audience = Audience::gather(system, trial.connections).await?;
    let mut traffic = Traffic::new(system, &audience, Flow::Unicast, trial.body_bytes).await?;
    let mut pace = async |duration: Duration| {
        let mut ticks = interval(Duration::from_millis(1));
        for _ in 0..duration.as_millis() {
            ticks.tick().await;
            traffic.send(10).await?;
        }
        audience.progress.reaches(traffic.sent).await
    };
    pace(WARM_UP).await?;
    *audience.progress.latencies.lock() = Some(Histogram::new(3)?);
    let meter = Meter::start(system)?;
    pace(duration).await?;
    let latencies = audience.progress.latencies.lock().take().context("no latencies")?;
    let quantile = |measure, quantile| Figure {
        measure,
        unit: "ms",
        value: latencies.value_at_quantile(quantile) as f64 / 1e3,
    };
    let [cpu, _] = meter.per(latencies.len(), ["CPU", ""])?;
    Ok(vec![quantile("median latency", 0.5), quantile("99th percentile", 0.99), cpu])
}

/// A closed loop: a message is in flight until its receivers have it.
pub(super) struct Traffic<'a> {
    audience: &'a Audience,
    publisher: Box<dyn Publisher>,
    is_for_all: bool,
    body_bytes: usize,
    pub(super) in_flight: u64,
    pub(super) sent: u64,
}

impl<'a> Traffic<'a> {
    pub(super) async fn new(
        system: &dyn System,
        audience: &'a Audience,
        flow: Flow,
        body_bytes: usize,
    ) -> Result<Self> {
        let in_flight = match flow {
            Flow::Broadcast => 32,
            Flow::Listed => 1,
            Flow::Unary => 64,
            _ => 512,
        };
        let (publisher, is_for_all) = (
            system.publisher(flow, audience).await?,
            matches!(flow, Flow::Broadcast | Flow::Listed),
        );
        Ok(Self {
            audience,
            publisher,
            is_for_all,
            body_bytes,
            in_flight,
            sent: audience.progress.received(),
        })
    }

    /// Sends for so long, or up to this total, and waits for all to arrive.
    pub(super) async fn saturate(&mut self, duration: Duration, total: u64) -> Result<()> {
        let (progress, began) = (&self.audience.progress, Instant::now());
        let each = if self.is_for_all { self.audience.names.len() as u64 } else { 1 };
        while began.elapsed() < duration && self.sent < total {
            self.send((progress.received() / each + self.in_flight).min(total) - self.sent).await?;
            progress.reaches((self.sent + 1).saturating_sub(self.in_flight) * each).await?;
        }
        progress.reaches(self.sent * each).await
    }

    async fn send(&mut self, count: u64) -> Result<()> {
        let size = self.audience.names.len() as u64;
        let message = |number: u64| {
            let (recipient, sequence) = if self.is_for_all {
                (Recipient::All, number)
            } else {
                (Recipient::One((number % size) as usize), number / size)
            };
            (recipient, body(recipient, sequence as u32, self.body_bytes))
        };
        let messages = (self.sent..self.sent + count).map(message).collect();
        self.sent += count;
        self.publisher.publish(messages).await
    }
}

const WARM_UP: Duration = Duration::from_secs(1);
