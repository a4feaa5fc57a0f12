//! `wonderboom plan`: the best fanout in the paper's cost model, and the load on each role.

use anyhow::Result;
use clap::value_parser;
use simulator::{FanoutEstimate, Plan, RoleLoad, UnitCosts};

use crate::args::network::parse_validators;
use crate::lab::output::OutputArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The number of validators
    #[arg(long, value_name = "N", default_value_t = 1 << 20, value_parser = parse_validators)]
    validators: u64,
    /// The cores of each seat
    #[arg(long, visible_alias = "threads", value_name = "N", default_value_t = 4, value_parser = value_parser!(u64).range(1..=1024))]
    cores: u64,
    /// The time for one hop
    #[arg(long, value_name = "MS", default_value_t = 100, value_parser = value_parser!(u64).range(..=3_600_000))]
    latency_ms: u64,
    /// Time the unit costs on this machine [default: the costs that nodes choose a fanout by]
    #[arg(long)]
    measure: bool,
    #[command(flatten)]
    output: OutputArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let costs = if args.measure {
        UnitCosts::measure()?
    } else {
        UnitCosts::default()
    };
    args.output.print(
        &Plan::new(args.validators as u32, args.cores, args.latency_ms, costs)?,
        |plan| describe(plan, args),
    )
}

/// The powers of two, and the best fanout of each depth.
pub(crate) fn notable_fanouts(plan: &Plan) -> impl Iterator<Item = &FanoutEstimate> {
    let is_best_of_depth = |candidate: &FanoutEstimate| {
        plan.fanouts
            .iter()
            .all(|other| other.depth != candidate.depth || other.total_ms >= candidate.total_ms)
    };
    plan.fanouts
        .iter()
        .filter(move |candidate| candidate.fanout.is_power_of_two() || is_best_of_depth(candidate))
}

fn describe(plan: &Plan, args: &Args) -> String {
    let row = |estimate: &FanoutEstimate| {
        let FanoutEstimate {
            fanout,
            depth,
            widths,
            total_ms,
            ..
        } = estimate;
        let shown = widths
            .iter()
            .take(5)
            .map(u32::to_string)
            .chain(widths.get(5).map(|_| "...".into()));
        let widths = shown.collect::<Vec<_>>().join(" > ");
        format!(
            "{} {fanout:>6}{depth:>7}{total_ms:>10.0} ms   {widths}\n",
            if *fanout == plan.best.fanout {
                '*'
            } else {
                ' '
            }
        )
    };
    let load = |role: &RoleLoad| {
        let RoleLoad {
            name,
            bytes_in,
            bytes_out,
            connections,
            ..
        } = role;
        format!("  {name:<24}{bytes_in:>10}{bytes_out:>11}{connections:>13}\n")
    };
    let UnitCosts {
        verify_ns,
        add_key_ns,
        add_signature_ns,
    } = plan.costs;
    format!(
        "{} validators, {} cores, {} ms per hop\n\
         Unit costs, {}: verify {verify_ns} ns, add a key {add_key_ns} ns, add a signature {add_signature_ns} ns\n\n  \
         fanout  depth     modelled   committees\n{}\n\
         With fanout {}, for one seat in one slot:\n\n  {:<24}  bytes in  bytes out  connections\n{}\n\
         The top level and the proposer use gossip, which is counted once. The proposer's figure is its bitmap budget.",
        plan.validators,
        args.cores,
        args.latency_ms,
        if args.measure {
            "measured here"
        } else {
            "as configured"
        },
        notable_fanouts(plan).map(row).collect::<String>(),
        plan.best.fanout,
        "role",
        plan.roles.iter().map(load).collect::<String>(),
    )
}
