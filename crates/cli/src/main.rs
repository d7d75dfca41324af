//! The `trunkline` binary: settings and subcommands.

mod demo;
mod dev;
mod doctor;
mod listen;
mod output;
mod reload;
mod remote;
mod serve;
mod settings;
mod tools;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::CommandFactory;
use settings::Command;

/// A message makes a few dozen small allocations, on which the system allocator spends an eighth of the CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let command = match settings::load() {
        Ok(command) => command,
        Err(error) => return error.report(),
    };
    // Where it shares a core with a node, breaking in for each small request costs both of them more
    // than the requests do. This must come before the runtime starts its threads.
    if let Command::Router(_) = command {
        trunkline_runtime::process::wake_without_preempting();
    }
    match run(command) {
        Ok(code) => code,
        // Whoever was reading has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[tokio::main]
async fn run(command: Command) -> anyhow::Result<ExitCode> {
    trunkline_runtime::tls::install_provider();

    match command {
        Command::Dev(settings) => dev::run(settings).await,
        Command::Router(settings) => serve::router(settings).await,
        Command::Node(settings) => serve::node(settings).await,
        Command::Remote(command) => return remote::run(&command).await,
        Command::Doctor(settings) => return doctor::run(&settings).await,
        Command::Listen(settings) => listen::run(settings).await,
        Command::Token(settings) => tools::token(&settings),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "trunkline", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Secrets(settings) => tools::secrets(&settings),
        Command::Certs(settings) => tools::certs(&settings),
        Command::Health(settings) => tools::health(&settings).await,
    }
    .map(|()| ExitCode::SUCCESS)
}
