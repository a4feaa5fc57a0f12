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
mod range;
mod relay;
mod shutdown;
mod simulate;
mod transition;
mod tree_args;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

/// An Ethereum consensus client in which every validator votes in every slot, and blocks are final after two.
#[derive(Parser)]
#[command(
    name = "wonderboom",
    version,
    after_help = "Start with:\n  wonderboom devnet"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a local network and follow it
    #[command(
        after_help = "Examples:\n  wonderboom devnet --slot-seconds 2\n  wonderboom devnet --preset minimal --validators 256 --slot-seconds 2 --fork-epoch 4"
    )]
    Devnet(devnet::Args),
    /// Run a beacon node
    #[command(visible_alias = "bn")]
    #[command(
        after_help = "Example:\n  wonderboom bn --testnet-dir net --datadir bn --listen-address 127.0.1.1 --dashboard"
    )]
    BeaconNode(processes::BeaconNodeArgs),
    /// Run a validator client
    #[command(visible_alias = "vc")]
    #[command(
        after_help = "Example:\n  wonderboom vc --testnet-dir net --datadir vc --devnet-keys 0..1024 --gateway-token-file gw/api-token.txt --init-slashing-protection"
    )]
    ValidatorClient(processes::ValidatorClientArgs),
    /// Run a gateway
    #[command(visible_alias = "gw")]
    #[command(
        after_help = "Example:\n  wonderboom gw --testnet-dir net --datadir gw --listen-address 127.0.2.1 --boot-nodes 127.0.1.1:9000"
    )]
    Gateway(processes::GatewayArgs),
    /// Write a testnet directory, and keystores for its devnet keys
    #[command(
        after_help = "Example:\n  wonderboom genesis --testnet-dir net --validators 1024 --slot-seconds 2"
    )]
    Genesis(genesis::Args),
    /// Import or export signing history, in the format of EIP-3076
    #[command(subcommand)]
    #[command(
        after_help = "Example:\n  wonderboom slashing-protection export history.json --testnet-dir net --datadir vc"
    )]
    SlashingProtection(interchange::Command),
    /// Apply signed blocks to a state, checking their signatures and state roots
    #[command(
        after_help = "Example:\n  wonderboom transition --preset minimal --pre pre.ssz --out post.ssz block.ssz"
    )]
    Transition(transition::Args),
    /// Time one slot's aggregation, at any scale
    #[command(
        after_help = "Example:\n  wonderboom simulate --validators 65536 --participation 2/3"
    )]
    Simulate(simulate::Args),
    /// Find the best tree in the paper's cost model, and the load on each role
    #[command(after_help = "Example:\n  wonderboom plan --validators 1048576")]
    Plan(plan::Args),
    /// Compute the paper's censorship formulas
    #[command(after_help = "Example:\n  wonderboom analyze --faulty 1/3 --window 64")]
    Analyze(analyze::Args),
    /// Measure censorship by running adversaries against the real aggregator
    #[command(
        after_help = "Example:\n  wonderboom attack --validators 4096 --faulty 1/3 --attack combined --slots 100"
    )]
    Attack(attack::Args),
    /// Rerun the paper's experiments, and write JSON and SVG plots
    #[command(after_help = "Example:\n  wonderboom experiments --out results")]
    Experiments(experiments::Args),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  wonderboom completions bash > ~/.local/share/bash-completion/completions/wonderboom"
    )]
    Completions { shell: clap_complete::Shell },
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
        Command::Completions { shell } => {
            // Written straight to a closed pipe, it would panic.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "wonderboom", &mut script);
            Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
        }
    }
}

/// The runtime only moves bytes. Everything that takes time runs on the thread pool.
fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_in_the_help_are_valid() {
        let help = Vec::from_iter(
            Cli::command()
                .get_subcommands()
                .filter_map(|it| Some(it.get_after_help()?.to_string())),
        )
        .join("\n");
        let examples = Vec::from_iter(help.lines().filter(|line| line.starts_with("  wonderboom")));
        assert!(examples.len() > 10);
        for example in examples {
            let parsed =
                Cli::try_parse_from(example.split_whitespace().take_while(|word| *word != ">"));
            assert!(parsed.is_ok(), "{example}");
        }
    }
}
