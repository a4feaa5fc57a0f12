//! `wonderboom simulate`.

use std::io::{self, Write};

use anyhow::Result;
use clap::value_parser;
use simulator::{Engine, Options, Outcome, World};

use crate::fraction::Fraction;
use crate::genesis::{default_fanout, parse_fanout, parse_validators};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The number of validators
    #[arg(long, value_name = "N", default_value_t = 1 << 20, value_parser = parse_validators)]
    validators: u64,
    /// The share that sends a valid vote. The rest, and as many representatives, send wrong signatures
    #[arg(long, value_name = "FRACTION", default_value = "2/3")]
    participation: Fraction,
    /// A multiple of 16 from 32 to 4096, or `auto` for the paper's cost model
    /// [default: the smallest power of two that keeps the depth within 4]
    #[arg(long, value_name = "M", value_parser = parse_fanout)]
    fanout: Option<u64>,
    /// Threads for the timed work [default: one per core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Added to the total for each hop
    #[arg(long, value_name = "MS", default_value_t = 100)]
    latency_ms: u64,
    /// tuned (the node's code), paper (its Algorithms 1 to 3) or ethereum (today's scheme in one slot)
    #[arg(long, default_value = "tuned", value_parser = parse_engine)]
    engine: Engine,
    /// Fixes the keys and the messages
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The number of slots to take the median of
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    runs: u16,
    /// Print JSON, and nothing else on standard output
    #[arg(long)]
    json: bool,
}

fn parse_engine(text: &str) -> Result<Engine, &'static str> {
    match text {
        "tuned" => Ok(Engine::Tuned),
        "paper" => Ok(Engine::Paper),
        "ethereum" => Ok(Engine::Ethereum),
        _ => Err("the engines are tuned, paper and ethereum"),
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let options = Options {
        engine: args.engine,
        present: args.participation.of(args.validators) as usize,
        fanout: args.fanout.unwrap_or_else(|| default_fanout(args.validators)),
        threads: args.threads.map_or_else(rayon::current_num_threads, usize::from),
        latency_ms: args.latency_ms,
        seed: args.seed,
        runs: args.runs.into(),
    };
    if options.present == 0 {
        crate::usage_error("with this --participation, no validator votes".into());
    }
    say!("Deriving {} keys", args.validators);
    let outcome = simulator::simulate(&World::new(args.validators as usize, args.seed)?, &options, |step| {
        say!("{step}")
    })?;
    let text = if args.json { serde_json::to_string(&outcome)? } else { describe(&outcome, &options) };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn describe(outcome: &Outcome, options: &Options) -> String {
    let Outcome { validators, fanout, depth, included, pairing_checks, key_additions, .. } = outcome;
    let hops = format!("with {depth} hops of {} ms", options.latency_ms);
    let roles = outcome.roles.iter().map(|role| (role.name.as_str(), role.compute_ms));
    let times = roles.chain([
        ("all roles", outcome.compute_ms),
        (&hops, outcome.total_ms),
        ("before the slot", outcome.prepare_ms),
    ]);
    format!(
        "\n{validators} validators, fanout {fanout}, depth {depth}, {} threads\n\n{}\n\
         {included} of {} valid votes included, with {pairing_checks} pairing checks and {key_additions} key additions",
        options.threads,
        times.map(|(name, ms)| format!("  {name:<26}{ms:>9.1} ms\n")).collect::<String>(),
        options.present
    )
}
