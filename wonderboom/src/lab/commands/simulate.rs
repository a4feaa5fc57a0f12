//! `wonderboom simulate`: timing one slot's aggregation.

use anyhow::Result;
use clap::value_parser;
use simulator::{Engine, Links, Options, SlotTimes, ValidatorSet};

use crate::args::fraction::Fraction;
use crate::lab::args::TreeArgs;
use crate::lab::loopback_links::LoopbackLinks;
use crate::lab::output::OutputArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    tree: TreeArgs,
    /// The share that sends a valid vote. The rest, and as many representatives, send wrong
    /// signatures
    #[arg(long, value_name = "FRACTION", default_value = "2/3")]
    participation: Fraction,
    /// Threads for the timed work [default: one per core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Added to the total for each hop
    #[arg(long, value_name = "MS", default_value_t = 100)]
    latency_ms: u64,
    /// tuned (the node's code), paper (its Algorithms 1 to 3) or ethereum (today's scheme in one
    /// slot)
    #[arg(long, default_value = "tuned", value_parser = parse_engine)]
    engine: Engine,
    /// Fixes the keys and the messages
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The number of slots to take the median of
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    runs: u16,
    /// Send each role's messages over real gateway links on loopback, and add the time that takes
    #[arg(long)]
    links: bool,
    #[command(flatten)]
    output: OutputArgs,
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
        present: args.participation.of(args.tree.validators) as usize,
        fanout: args.tree.fanout(),
        threads: args
            .threads
            .map_or_else(rayon::current_num_threads, usize::from),
        latency_ms: args.latency_ms,
        seed: args.seed,
        runs: args.runs.into(),
    };
    if options.present == 0 {
        crate::args::usage_error("with this --participation, no validator votes".into());
    }
    say!("Deriving {} keys", args.tree.validators);
    let validator_set = ValidatorSet::new(args.tree.validators as usize, args.seed)?;
    let links = args.links.then(LoopbackLinks::open).transpose()?;
    let links = links.as_ref().map(|links| links as &dyn Links);
    let times = simulator::simulate(&validator_set, &options, links, |step| say!("{step}"))?;
    args.output.print(
        &SimulationResults {
            times,
            peak_memory_mib: peak_memory_mib(),
        },
        |results| {
            let memory = results
                .peak_memory_mib
                .map(|mib| format!("\n{mib} MiB of memory at the peak"));
            describe(&results.times, &options) + &memory.unwrap_or_default()
        },
    )
}

#[derive(serde::Serialize)]
struct SimulationResults {
    #[serde(flatten)]
    times: SlotTimes,
    peak_memory_mib: Option<u64>,
}

/// The peak memory of the whole process, which includes generating the messages. `None` except on
/// Linux.
fn peak_memory_mib() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? / 1024)
}

fn describe(times: &SlotTimes, options: &Options) -> String {
    let SlotTimes {
        validators,
        fanout,
        depth,
        included,
        pairing_checks,
        key_additions,
        ..
    } = times;
    let hops = format!("with {depth} hops of {} ms", options.latency_ms);
    let roles = times
        .roles
        .iter()
        .map(|role| (role.name.as_str(), role.compute_ms));
    let links = Some(("over real links", times.transfer_ms)).filter(|(_, ms)| *ms > 0.0);
    let rows = roles
        .chain([("all roles", times.compute_ms)])
        .chain(links)
        .chain([
            (hops.as_str(), times.total_ms),
            ("before the slot", times.prepare_ms),
        ]);
    format!(
        "\n{validators} validators, fanout {fanout}, depth {depth}, {} threads\n\n{}\n\
         {included} of {} valid votes included, with {pairing_checks} pairing checks and {key_additions} key additions",
        options.threads,
        rows.map(|(name, ms)| format!("  {name:<26}{ms:>9.1} ms\n"))
            .collect::<String>(),
        options.present
    )
}
