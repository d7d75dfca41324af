//! Measures Trunkline beside a NATS cluster, in one run, with one generator.
//!
//! The servers share one core and the generator has another. Deliveries are counted at the
//! receiver, and any that is lost, repeated, reordered or misrouted fails the run.

mod audience;
mod machine;
mod report;
mod scenarios;
mod systems;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;

use crate::machine::Machine;
use crate::report::Report;
use crate::scenarios::{Load, Scenario};
use crate::systems::Contender;

#[derive(Parser)]
#[command(about)]
struct Options {
    /// What to measure
    #[arg(long, value_enum, value_delimiter = ',', default_value = "memory,unicast,broadcast")]
    scenarios: Vec<Scenario>,
    /// Whom to measure
    #[arg(long, value_enum, value_delimiter = ',', default_value = "trunkline,nats")]
    systems: Vec<Contender>,
    /// How often to measure each, on fresh servers
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Connections under load
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..))]
    connections: u32,
    /// Connections when memory is measured
    #[arg(long, default_value_t = 15_000, value_parser = clap::value_parser!(u32).range(1..))]
    idle_connections: u32,
    /// How long each load lasts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Also write the results here
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let machine = Machine::claim()?;
    let load = Load {
        connections: options.connections as usize,
        idle_connections: options.idle_connections as usize,
        duration: Duration::from_secs(options.seconds),
    };

    let mut report = Report::default();
    for &scenario in &options.scenarios {
        // The systems take turns, so that a change in the machine's mood strikes all alike.
        for run in 1..=options.runs {
            for &contender in &options.systems {
                eprint!("{scenario:?}, {contender:?}, run {run} of {}:", options.runs);
                let system = contender
                    .start(&machine)
                    .await
                    .with_context(|| format!("starting {contender:?}"))?;
                for figure in scenario.measure(&*system, &load).await? {
                    eprint!(" {:.2} {};", figure.value, figure.unit);
                    report.add(system.name(), figure);
                }
                eprintln!();
            }
        }
    }
    print!("\n{report}");
    if let Some(path) = options.json {
        std::fs::write(&path, report.to_json()?)
            .with_context(|| format!("writing {}", path.display()))?;
    }
    Ok(())
}
