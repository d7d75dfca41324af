//! What is measured.

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use tokio::time::sleep;

use crate::audience::{Audience, body};
use crate::machine::Server;
use crate::systems::{Publisher, Recipient, System};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Scenario {
    /// Memory per idle connection
    Memory,
    /// CPU per message to one client, saturated
    Unicast,
    /// CPU per delivery of messages to all clients, saturated
    Broadcast,
}

pub struct Load {
    pub connections: usize,
    pub idle_connections: usize,
    pub duration: Duration,
}

pub struct Figure {
    pub measure: &'static str,
    pub unit: &'static str,
    pub value: f64,
}

impl Scenario {
    pub async fn measure(self, system: &dyn System, load: &Load) -> Result<Vec<Figure>> {
        match self {
            Self::Memory => idle_memory(system, load.idle_connections).await,
            Self::Unicast => {
                let size = load.connections;
                let message = |number: u64| {
                    (Recipient::One(number as usize % size), (number as usize / size) as u32)
                };
                let traffic = Traffic { in_flight: 512, deliveries_each: 1, message: &message };
                traffic.measure(system, load, ["CPU per unicast message", "Unicast rate"]).await
            }
            Self::Broadcast => {
                let traffic = Traffic {
                    in_flight: 32,
                    deliveries_each: load.connections as u64,
                    message: &|number| (Recipient::All, number as u32),
                };
                traffic
                    .measure(system, load, ["CPU per broadcast delivery", "Broadcast rate"])
                    .await
            }
        }
    }
}

async fn idle_memory(system: &dyn System, connections: usize) -> Result<Vec<Figure>> {
    let holder = || system.connection_holder().memory_kib();
    let all = || system.servers().iter().map(Server::memory_kib).sum::<Result<f64>>();
    let before = (holder()?, all()?);
    let audience = Audience::gather(system, connections).await?;
    sleep(Duration::from_secs(5)).await;
    // Fails if any client has been dropped.
    audience.progress.reaches(0).await?;
    let each =
        |measure, growth: f64| Figure { measure, unit: "KiB", value: growth / connections as f64 };
    Ok(vec![
        each("Memory per idle connection, in the server that holds it", holder()? - before.0),
        each("Memory per idle connection, in all servers", all()? - before.1),
    ])
}

/// A closed loop: a message is in flight until its receivers have it.
struct Traffic<'a> {
    in_flight: u64,
    deliveries_each: u64,
    /// The recipient and the sequence number of the nth message.
    message: &'a dyn Fn(u64) -> (Recipient, u32),
}

impl Traffic<'_> {
    async fn measure(
        &self,
        system: &dyn System,
        load: &Load,
        [cpu_measure, rate_measure]: [&'static str; 2],
    ) -> Result<Vec<Figure>> {
        let audience = Audience::gather(system, load.connections).await?;
        let mut publisher = system.publisher(&audience).await?;
        let cpu = || system.servers().iter().map(Server::cpu).sum::<Result<Duration>>();

        let warmed_up = self.drive(&mut *publisher, &audience, 0, Duration::from_secs(1)).await?;
        let (began, cpu_before) = (Instant::now(), cpu()?);
        let sent = self.drive(&mut *publisher, &audience, warmed_up, load.duration).await?;
        let (elapsed, used) = (began.elapsed(), cpu()? - cpu_before);

        let deliveries = ((sent - warmed_up) * self.deliveries_each) as f64;
        Ok(vec![
            Figure {
                measure: cpu_measure,
                unit: "µs",
                value: used.as_secs_f64() * 1e6 / deliveries,
            },
            Figure {
                measure: rate_measure,
                unit: "thousand/s",
                value: deliveries / elapsed.as_secs_f64() / 1e3,
            },
        ])
    }

    /// Sends from message `sent` on, waits for all to arrive, and returns the new total.
    async fn drive(
        &self,
        publisher: &mut dyn Publisher,
        audience: &Audience,
        mut sent: u64,
        duration: Duration,
    ) -> Result<u64> {
        let (progress, end) = (&audience.progress, Instant::now() + duration);
        while Instant::now() < end {
            let allowed = progress.received() / self.deliveries_each + self.in_flight;
            let messages = (sent..allowed)
                .map(self.message)
                .map(|(recipient, sequence)| (recipient, body(recipient, sequence)));
            publisher.publish(messages.collect()).await?;
            sent = allowed;
            progress.reaches((sent + 1 - self.in_flight) * self.deliveries_each).await?;
        }
        progress.reaches(sent * self.deliveries_each).await?;
        Ok(sent)
    }
}
