//! The `wonderboom` command.

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if nobody is reading.
macro_rules! say {
    ($($arguments:tt)*) => {
        _ = std::io::Write::write_fmt(&mut std::io::stderr(), format_args!("{}\n", format_args!($($arguments)*)))
    };
}

mod analyze;
mod attack;
mod byzantine;
mod devnet;
mod engine_args;
mod experiments;
mod fraction;
mod genesis;
mod interchange;
mod links;
mod output;
mod plan;
mod processes;
mod shutdown;
mod simulate;
mod transition;
mod tree_args;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// An Ethereum consensus client in which every validator votes in every slot, and blocks are final after two.
#[derive(Parser)]
#[command(name = "wonderboom", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a local network and follow it
    Devnet(devnet::Args),
    /// Run a beacon node
    #[command(visible_alias = "bn")]
    BeaconNode(processes::BeaconNodeArgs),
    /// Run a validator client
    #[command(visible_alias = "vc")]
    ValidatorClient(processes::ValidatorClientArgs),
    /// Run a gateway
    #[command(visible_alias = "gw")]
    Gateway(processes::GatewayArgs),
    /// Write a testnet directory, and keystores for its devnet keys
    Genesis(genesis::Args),
    /// Import or export signing history, in the format of EIP-3076
    #[command(subcommand)]
    SlashingProtection(interchange::Command),
    /// Apply signed blocks to a state, checking their signatures and state roots
    Transition(transition::Args),
    /// Time one slot's aggregation, at any scale
    Simulate(simulate::Args),
    /// Find the best tree in the paper's cost model, and the load on each role
    Plan(plan::Args),
    /// Compute the paper's censorship formulas
    Analyze(analyze::Args),
    /// Measure censorship by running adversaries against the real aggregator
    Attack(attack::Args),
    /// Rerun the paper's experiments, and write JSON and SVG plots
    Experiments(experiments::Args),
}

fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            say!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Devnet(args) => block_on(devnet::run(args)),
        Command::BeaconNode(args) => processes::beacon_node(args),
        Command::ValidatorClient(args) => processes::validator_client(args),
        Command::Gateway(args) => processes::gateway(args),
        Command::Genesis(args) => block_on(genesis::run(args)),
        Command::SlashingProtection(command) => interchange::run(&command),
        Command::Transition(args) => transition::run(&args),
        Command::Simulate(args) => simulate::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Analyze(args) => analyze::run(&args),
        Command::Attack(args) => attack::run(&args),
        Command::Experiments(args) => experiments::run(&args),
    }
}

/// The runtime only moves bytes. Everything that takes time runs on the thread pool.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()
}

fn block_on(job: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = runtime()?;
    let outcome = runtime.block_on(job);
    runtime.shutdown_timeout(Duration::from_secs(2));
    outcome
}

/// Ends the process as the argument parser does, for a fault that involves several flags.
fn usage_error(message: String) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, message + "\n").exit()
}
