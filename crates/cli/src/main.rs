//! The `trunkline` binary: settings and subcommands.

mod account;
mod dev;
mod reload;
mod serve;
mod settings;
mod tools;

use std::process::ExitCode;

use settings::Command;

/// A message makes a few dozen small allocations, on which the system allocator spends an eighth of the CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let command = match settings::load() {
        Ok(command) => command,
        Err(error) => return error.report(),
    };
    match run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

#[tokio::main]
async fn run(command: Command) -> anyhow::Result<()> {
    trunkline_runtime::tls::install_provider();

    match command {
        Command::Dev(settings) => dev::run(settings).await,
        Command::Router(settings) => serve::router(settings).await,
        Command::Node(settings) => serve::node(settings).await,
        Command::Account(settings) => account::run(settings).await,
        Command::Secrets(settings) => tools::secrets(&settings),
        Command::Certs(settings) => tools::certs(&settings),
        Command::Health(settings) => tools::health(&settings).await,
    }
}
