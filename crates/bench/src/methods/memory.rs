//! Memory per connection.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::traffic::Traffic;
use crate::audience::Audience;
use crate::machine::{Role, Server};
use crate::plan::{Flow, Protocol, Trial};
use crate::report::Figure;
use crate::systems::System;

pub(super) async fn measure(trial: &Trial, system: &dyn System) -> Result<Vec<Figure>> {
    let held_by = |role| {
        system
            .servers()
            .iter()
            .filter(|server| server.role == role)
            .map(Server::memory_kib)
            .sum::<Result<f64>>()
    };
    let read =
        || anyhow::Ok([held_by(Role::Holder)?, held_by(Role::Entry)?, held_by(Role::Store)?]);
    let before = read()?;
    let audience = Audience::gather(system, trial.connections).await?;
    let growth = async || {
        sleep(Duration::from_secs(5)).await;
        // Fails if any client has been dropped.
        audience.progress.reaches(0).await?;
        let after = read()?;
        anyhow::Ok([0, 1, 2].map(|role| (after[role] - before[role]) / trial.connections as f64))
    };
    let (figure, [holder, entry, store]) =
        (|measure, value| Figure { measure, unit: "KiB", value }, growth().await?);
    let mut figures = vec![figure("idle", holder)];
    if trial.setup.protocol == Protocol::Channel {
        figures.extend(
            [
                figure("idle, in the server that messages enter at", entry),
                figure("idle, in Redis", store),
            ]
            .into_iter()
            .filter(|figure| figure.value != 0.0),
        );
    }
    if system.cluster().is_some() {
        for (round, flow) in (1..).zip([Flow::Unicast, Flow::Inbound]) {
            let mut traffic = Traffic::new(system, &audience, flow, 64 * 1024).await?;
            traffic.in_flight = 32;
            traffic.saturate(Duration::MAX, round * trial.connections as u64).await?;
        }
        figures.push(figure("after 64 KiB each way", growth().await?[0]));
    }
    Ok(figures)
}
