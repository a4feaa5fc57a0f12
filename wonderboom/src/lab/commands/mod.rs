//! The commands that study the protocol. None of them needs a network.

mod analyze;
mod attack;
mod experiments;
mod plan;
mod simulate;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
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
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Simulate(args) => simulate::run(&args),
            Self::Plan(args) => plan::run(&args),
            Self::Analyze(args) => analyze::run(&args),
            Self::Attack(args) => attack::run(&args),
            Self::Experiments(args) => experiments::run(&args),
        }
    }
}
