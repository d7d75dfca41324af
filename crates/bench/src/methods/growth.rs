//! The time and the memory of one piece of work, to be compared with those of ten times as much.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use trunkline_client::api::ListPresenceRequest;

use super::Meter;
use super::traffic::Traffic;
use crate::audience::{Audience, Recipient, body};
use crate::machine::Server;
use crate::plan::{Flow, Method, Trial};
use crate::report::Figure;
use crate::systems::{Cluster, System};

pub(super) async fn measure(
    trial: &Trial,
    system: &dyn System,
    duration: Duration,
) -> Result<Vec<Figure>> {
    let peak = || system.servers().iter().map(Server::peak_memory_kib).sum::<Result<f64>>();
    let (before, cluster) =
        (peak()?, system.cluster().context("only Trunkline's growth is measured")?);
    let [cpu, _] = match trial.method {
        Method::Mailboxes(depth) => {
            let meter = Meter::start(system)?;
            fill_and_drain(trial, cluster, depth).await?;
            meter.per(trial.connections as u64, ["CPU to fill and drain one", ""])?
        }
        Method::Listings => {
            let _audience = Audience::gather(system, trial.connections).await?;
            let (meter, began, mut count) = (Meter::start(system)?, Instant::now(), 0);
            while began.elapsed() < duration {
                ensure!(list(cluster).await? == trial.connections, "a client was not listed");
                count += 1;
            }
            meter.per(count, ["CPU to list it", ""])?
        }
        _ => {
            let audience = Audience::gather(system, trial.connections).await?;
            let mut traffic =
                Traffic::new(system, &audience, trial.setup.flow, trial.body_bytes).await?;
            let meter = Meter::start(system)?;
            traffic.saturate(duration, u64::MAX).await?;
            meter.per(traffic.sent, ["CPU per send", ""])?
        }
    };
    Ok(vec![
        cpu,
        Figure { measure: "peak memory", unit: "MiB", value: (peak()? - before) / 1024.0 },
    ])
}

async fn fill_and_drain(trial: &Trial, cluster: &Cluster, depth: u32) -> Result<()> {
    let names: Vec<_> = (0..trial.connections).map(Cluster::agent_name).collect();
    let mut sends = cluster.sends(Flow::Stored, names.into(), Default::default()).await?;
    for sequence in 0..depth {
        let letter = |index| {
            (Recipient::One(index), body(Recipient::One(index), sequence, trial.body_bytes))
        };
        sends.publish_within(512, (0..trial.connections).map(letter).collect()).await?;
    }
    sends.publish_within(0, Vec::new()).await?;
    let audience = Audience::gather(cluster, trial.connections).await?;
    audience.progress.reaches(u64::from(depth) * trial.connections as u64).await?;
    cluster.settle().await
}

async fn list(cluster: &Cluster) -> Result<usize> {
    let (mut request, mut count) = (ListPresenceRequest::default(), 0);
    loop {
        let page = cluster.backends[0].relay().list_presence(request.clone()).await?.into_inner();
        (count, request.page_token) = (count + page.clients.len(), page.next_page_token);
        if request.page_token.is_empty() {
            return Ok(count);
        }
    }
}
