//! `wonderboom experiments`: the paper's figures, and a few more, as JSON and SVG.

mod censorship;
mod figure;
mod speed;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::value_parser;

use crate::args::network::parse_validators;
use crate::args::range::MAX_VALIDATORS;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write the files
    #[arg(long, value_name = "DIR", default_value = "experiments")]
    out: PathBuf,
    /// What to run, with commas between. The default is the paper's three experiments
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "cores,participation,ethereum"
    )]
    study: Vec<Study>,
    /// The smallest network. The paper's experiments go up to two and a half times as many
    #[arg(long, value_name = "N", default_value_t = 1 << 20, value_parser = parse_validators)]
    validators: u64,
    /// The number of slots that each time is the median of
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    runs: u16,
    /// The slots for which each attack is measured
    #[arg(long, value_name = "N", default_value_t = 2048, value_parser = value_parser!(u64).range(1..=100_000_000))]
    slots: u64,
    /// Fixes the keys, the messages and the draws
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Study {
    /// At 2/3 participation, by validators and cores
    Cores,
    /// By participation and cores
    Participation,
    /// Against Ethereum's scheme in one slot
    Ethereum,
    /// The cost model's choice against the measured best
    Fanouts,
    /// Every attack under every rule, and resilience against k
    Censorship,
    /// The latency that regions save, and the k that they cost
    Regions,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if !(2..=MAX_VALIDATORS * 2 / 5).contains(&args.validators) {
        crate::args::usage_error(format!(
            "--validators must be from 2 to {}",
            MAX_VALIDATORS * 2 / 5
        ));
    }
    fs::create_dir_all(&args.out)
        .with_context(|| format!("cannot create {}", args.out.display()))?;
    let mut bench = speed::Bench::new(args);
    for study in &args.study {
        let figures = match study {
            Study::Cores => bench.cores(),
            Study::Participation => bench.participation(),
            Study::Ethereum => bench.ethereum(),
            Study::Fanouts => bench.fanouts(),
            Study::Censorship => censorship::attacks(args),
            Study::Regions => censorship::regions(args),
        };
        for figure in figures? {
            figure.write(&args.out)?;
        }
    }
    Ok(())
}
