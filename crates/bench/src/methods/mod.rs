//! How each kind of figure is taken.

mod growth;
mod memory;
mod scale;
mod traffic;

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::time::interval;

use crate::audience::{Audience, Order};
use crate::machine::Server;
use crate::plan::{Method, Trial};
use crate::report::Figure;
use crate::systems::System;

impl Trial {
    pub async fn measure(
        &self,
        system: &mut dyn System,
        duration: Duration,
    ) -> Result<Vec<Figure>> {
        let mut figures = match self.method {
            Method::Memory => memory::measure(self, system).await,
            Method::Saturated => {
                traffic::saturated(
                    self,
                    system,
                    &Audience::gather(system, self.connections).await?,
                    duration,
                )
                .await
            }
            Method::Paced => traffic::paced(self, system, duration).await,
            Method::Logins => {
                logins(self, system, ["CPU", "rate"]).await.map(|(_, figures)| figures.into())
            }
            Method::LoginsAndTraffic => {
                let (audience, [login, _]) = logins(self, system, ["CPU per login", ""]).await?;
                let message =
                    traffic::saturated(self, system, &audience, duration).await?.swap_remove(0);
                Ok(vec![login, Figure { measure: "CPU per message", ..message }])
            }
            Method::Idle => idle(self, system).await,
            Method::Sends | Method::Mailboxes(_) | Method::Listings => {
                growth::measure(self, system, duration).await
            }
            Method::Scale => scale::measure(self, system, duration).await,
        }?;
        // Nothing is known of the servers of a cluster that was not started here.
        figures.retain(|figure| !system.servers().is_empty() || figure.unit != "µs");
        Ok(figures)
    }
}

/// The time, and the CPU of all the servers, from some moment on.
struct Meter<'a> {
    servers: &'a [Server],
    began: Instant,
    cpu: Duration,
}

impl<'a> Meter<'a> {
    fn start(system: &'a dyn System) -> Result<Self> {
        let servers = system.servers();
        Ok(Self {
            servers,
            cpu: servers.iter().map(Server::cpu).sum::<Result<_>>()?,
            began: Instant::now(),
        })
    }

    fn used(&self) -> Result<Duration> {
        Ok(self.servers.iter().map(Server::cpu).sum::<Result<Duration>>()? - self.cpu)
    }

    /// The CPU for each of so many things, and their rate.
    fn per(&self, count: u64, [cpu, rate]: [&'static str; 2]) -> Result<[Figure; 2]> {
        Ok([
            Figure {
                measure: cpu,
                unit: "µs",
                value: self.used()?.as_secs_f64() * 1e6 / count as f64,
            },
            Figure {
                measure: rate,
                unit: "k/s",
                value: count as f64 / self.began.elapsed().as_secs_f64() / 1e3,
            },
        ])
    }
}

async fn logins(
    trial: &Trial,
    system: &dyn System,
    measures: [&'static str; 2],
) -> Result<(Audience, [Figure; 2])> {
    let meter = Meter::start(system)?;
    let audience = Audience::gather(system, trial.connections).await?;
    Ok((audience, meter.per(trial.connections as u64, measures)?))
}

/// A third of the clients ping, evenly over 10 s.
async fn idle(trial: &Trial, system: &dyn System) -> Result<Vec<Figure>> {
    let audience = Audience::gather(system, trial.connections).await?;
    let (meter, mut ticks) =
        (Meter::start(system)?, interval(Duration::from_secs(30) / trial.connections as u32));
    for client in audience.orders.iter().step_by(3) {
        ticks.tick().await;
        client.send(Order::Ping)?;
    }
    audience.progress.reaches(0).await?;
    Ok(vec![Figure {
        measure: "CPU",
        unit: "%",
        value: 100.0 * meter.used()?.div_duration_f64(meter.began.elapsed()),
    }])
}
