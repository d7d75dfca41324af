//! Measures Trunkline beside its peers, in one run, with one generator.
//!
//! The servers share one core and the generator has another. Deliveries are counted at the
//! receiver, and any that is lost, repeated, reordered or misrouted fails the run.

mod audience;
mod chart;
mod client;
mod crowd;
mod machine;
mod methods;
mod plan;
mod report;
mod systems;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};

use crate::machine::Machine;
use crate::plan::{Load, Scenario};
use crate::report::Report;
use crate::systems::{Contender, OwnCluster};

#[derive(Parser)]
#[command(about)]
struct Options {
    /// What to measure [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    scenarios: Vec<Scenario>,
    /// Whom to measure
    #[arg(long, value_enum, value_delimiter = ',', default_value = "trunkline,nats,nchan,floor")]
    systems: Vec<Contender>,
    /// How often to measure each, on fresh servers
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    #[command(flatten)]
    load: Load,
    #[command(flatten)]
    own: OwnCluster,
    /// Let servers and generator use every core, for a profile of contention
    #[arg(long)]
    unpinned: bool,
    /// Where results.json, results.md and results.svg are written
    #[arg(long, value_name = "FOLDER", default_value = "target/bench")]
    out: PathBuf,
    #[command(subcommand)]
    part: Option<Part>,
}

#[derive(Subcommand)]
enum Part {
    /// Make one table and chart of the JSON of several runs
    Merge { files: Vec<PathBuf> },
    #[command(hide = true)]
    Floor { clients: u16, feed: u16 },
    #[command(hide = true)]
    Crowd { first: usize, count: usize, urls: Vec<String> },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let _ = tokio_rustls::rustls::crypto::aws_lc_rs::default_provider().install_default();
    let mut report = Report::default();
    match options.part {
        Some(Part::Floor { clients, feed }) => return systems::serve_floor(clients, feed),
        Some(Part::Crowd { first, count, urls }) => {
            return crowd::serve(first..first + count, urls).await;
        }
        Some(Part::Merge { files }) => {
            for file in files {
                report.merge(
                    &fs::read_to_string(&file).with_context(|| file.display().to_string())?,
                )?;
            }
        }
        None => measure(&options, &mut report).await?,
    }
    print!("\n{report}");
    report.write(&options.out)
}

async fn measure(options: &Options, report: &mut Report) -> Result<()> {
    let machine = Machine::claim(!options.unpinned)?;
    let mut trials = Scenario::trials_of(&options.scenarios, &options.load);
    trials.retain(|trial| options.own.can_run(trial));
    for (number, trial) in (1..).zip(&trials) {
        // The systems take turns, so that a change in the machine's mood strikes all alike.
        for run in 1..=options.runs {
            for &contender in trial.contenders.iter().filter(|&contender| {
                options.systems.contains(contender) && options.own.admits(*contender)
            }) {
                eprint!("[{number}/{}] {}, {contender:?}, run {run}:", trials.len(), trial.name);
                let mut system = contender
                    .start(&machine, trial.setup, &options.own)
                    .await
                    .with_context(|| format!("starting {contender:?}"))?;
                for figure in
                    trial.measure(&mut *system, Duration::from_secs(options.load.seconds)).await?
                {
                    eprint!(" {:.2} {};", figure.value, figure.unit);
                    report.add(system.name(), &trial.name, figure);
                }
                eprintln!();
            }
        }
        // What has been measured outlasts a later failure.
        report.write(&options.out)?;
    }
    Ok(())
}
