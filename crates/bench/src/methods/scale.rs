//! More clients than one process can hold.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Meter;
use crate::audience::{Recipient, body};
use crate::crowd::Crowd;
use crate::plan::{Flow, Trial};
use crate::report::Figure;
use crate::systems::{Sends, System};

pub(super) async fn measure(
    trial: &Trial,
    system: &mut dyn System,
    duration: Duration,
) -> Result<Vec<Figure>> {
    let (cluster, size) =
        (system.cluster().context("only Trunkline's scale is measured")?, trial.connections);
    let (mut crowd, names) = Crowd::gather(&cluster.urls, size).await?;
    let mut rounds = Rounds {
        sends: cluster.sends(Flow::Unicast, names.into(), Default::default()).await?,
        trial,
        done: 0,
    };
    rounds.reach_all(&mut crowd, Duration::ZERO).await?;
    let (meter, before) = (Meter::start(system)?, rounds.done);
    rounds.reach_all(&mut crowd, duration).await?;
    let [cpu, _] =
        meter.per(u64::from(rounds.done - before) * size as u64, ["CPU per message", ""])?;

    let (killed_at, its_clients) = (Instant::now(), size.div_ceil(trial.setup.nodes));
    system.servers_mut()[0].kill();
    crowd.until(|tally| tally.logins == (size + its_clients) as u64).await?;
    let recovery = Figure {
        measure: "until a dead node's clients are all back",
        unit: "s",
        value: killed_at.elapsed().as_secs_f64(),
    };
    rounds.reach_all(&mut crowd, Duration::ZERO).await?;
    Ok(vec![cpu, recovery])
}

struct Rounds<'a> {
    sends: Sends,
    trial: &'a Trial,
    done: u32,
}

impl Rounds<'_> {
    /// Sends to each client in turn, once and then for as long as it is told, and waits for all to arrive.
    async fn reach_all(&mut self, crowd: &mut Crowd, duration: Duration) -> Result<()> {
        let (began, size) = (Instant::now(), self.trial.connections);
        loop {
            let message = |index| {
                (
                    Recipient::One(index),
                    body(Recipient::One(index), self.done, self.trial.body_bytes),
                )
            };
            for first in (0..size).step_by(128) {
                self.sends
                    .publish_within(512, (first..size.min(first + 128)).map(message).collect())
                    .await?;
            }
            self.done += 1;
            crowd.until(|tally| tally.received == u64::from(self.done) * size as u64).await?;
            if began.elapsed() >= duration {
                return Ok(());
            }
        }
    }
}
