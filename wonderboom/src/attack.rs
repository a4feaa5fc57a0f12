//! `wonderboom attack`.

use std::sync::Mutex;
use std::thread;

use anyhow::{Result, anyhow};
use censorship::{Attack, Measurement, Scenario, Victims};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use serde::Serialize;
use tree::{Rule, Shape};

use crate::output::{OutputArgs, probability};
use crate::tree_args::ThreatArgs;

pub(crate) const RULES: [(&str, Rule); 3] = [
    ("largest-only", Rule::LargestOnly),
    ("paper", Rule::Paper),
    ("full", Rule::Full),
];

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    threat: ThreatArgs,
    /// What seats forward and proposers pack: largest-only, paper, or full (the node's)
    #[arg(long, default_value = "full", value_parser = parse_rule)]
    rule: (&'static str, Rule),
    /// The adversaries, with commas between [default: all but the controls: adaptive, crowd-region and slow-blocks]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = selection_parser())]
    attack: Vec<Option<Attack>>,
    /// one, or many: as many as the adversary can reach
    #[arg(long, default_value = "one", value_parser = parse_victims)]
    victims: Victims,
    /// The slots to measure
    #[arg(long, value_name = "N", default_value_t = 2048, value_parser = value_parser!(u64).range(1..=100_000_000))]
    slots: u64,
    /// Fixes the faulty validators, the trees and the draws
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Sign with BLS and not the stand-in. The result is the same, and far slower
    #[arg(long)]
    real_signatures: bool,
    #[command(flatten)]
    output: OutputArgs,
}

fn names() -> impl Iterator<Item = PossibleValue> {
    Attack::in_threat_model()
        .chain(Attack::CONTROLS)
        .map(|attack| PossibleValue::new(attack.name).help(attack.summary))
}

pub(crate) fn attack_parser() -> impl TypedValueParser<Value = Attack> {
    PossibleValuesParser::new(names()).try_map(|name| name.parse())
}

/// `all` is `None`.
fn selection_parser() -> impl TypedValueParser<Value = Option<Attack>> {
    PossibleValuesParser::new(names().chain([PossibleValue::new("all").hide(true)]))
        .map(|name| name.parse().ok())
}

fn parse_rule(text: &str) -> Result<(&'static str, Rule), &'static str> {
    RULES
        .into_iter()
        .find(|(name, _)| *name == text)
        .ok_or("the rules are largest-only, paper and full")
}

fn parse_victims(text: &str) -> Result<Victims, &'static str> {
    match text {
        "one" | "1" => Ok(Victims::One),
        "many" => Ok(Victims::Many),
        _ => Err("the victims are one or many"),
    }
}

#[derive(Serialize)]
struct Outcome {
    validators: u32,
    fanout: u64,
    depth: usize,
    window: u64,
    faulty: f64,
    rule: &'static str,
    victims: Victims,
    slots: u64,
    seed: u64,
    attacks: Vec<Measurement>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let Args {
        rule: (rule_name, rule),
        victims,
        slots,
        seed,
        real_signatures,
        ..
    } = *args;
    let ThreatArgs {
        tree,
        window,
        faulty,
    } = &args.threat;
    let validators = tree.validators as u32;
    let fanout = tree.fanout();
    let window = *window;
    let faulty = faulty.share();
    if faulty == 1.0 {
        crate::usage_error("with --faulty 1, no honest validator is left to be the victim".into());
    }
    let attacks = args
        .attack
        .iter()
        .copied()
        .collect::<Option<Vec<_>>>()
        .filter(|named| !named.is_empty());
    let scenario = |attack| Scenario {
        attack,
        rule,
        victims,
        validators,
        fanout,
        window,
        faulty,
        slots,
        seed,
        real_signatures,
    };
    let attacks = attacks.unwrap_or_else(|| Attack::in_threat_model().collect());
    let attacks = measure_all(&attacks.into_iter().map(scenario).collect::<Vec<_>>())?;
    let depth = Shape::new(validators, fanout).map_or(0, |shape| shape.depth());
    args.output.print(
        &Outcome {
            validators,
            fanout,
            depth,
            window,
            faulty,
            rule: rule_name,
            victims,
            slots,
            seed,
            attacks,
        },
        describe,
    )
}

/// One scenario on each core at a time. A slot's work is too small to be worth sharing between threads.
pub(crate) fn measure_all(scenarios: &[Scenario]) -> Result<Vec<Measurement>> {
    let queue = Mutex::new(scenarios.iter().enumerate());
    let work = || -> Result<Vec<_>> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
        let mut done = Vec::new();
        while let Some((place, scenario)) = queue.lock().ok().and_then(|mut queue| queue.next()) {
            say!(
                "Running {} of {}: {}, for {} slots",
                place + 1,
                scenarios.len(),
                scenario.attack.name,
                scenario.slots
            );
            done.push((place, pool.install(|| censorship::measure(scenario))?));
        }
        Ok(done)
    };
    let mut done = thread::scope(|scope| {
        let workers: Vec<_> = (0..rayon::current_num_threads())
            .map(|_| scope.spawn(work))
            .collect();
        workers
            .into_iter()
            .map(|worker| worker.join().map_err(|_| anyhow!("a run failed"))?)
            .collect::<Result<Vec<_>>>()
    })?
    .concat();
    done.sort_by_key(|(place, _)| *place);
    Ok(done
        .into_iter()
        .map(|(_, measurement)| measurement)
        .collect())
}

fn describe(outcome: &Outcome) -> String {
    let Outcome {
        validators,
        fanout,
        depth,
        window,
        faulty,
        rule,
        slots,
        ..
    } = outcome;
    let row = |it: &Measurement| {
        let [low, high] = it.interval;
        let lost = format!("{} of {}", it.windows_lost, it.windows);
        let justified = it
            .justified_share
            .map_or("-".into(), |share| format!("{:.0}%", share * 100.0));
        let loss = probability(it.modelled.window_loss_probability);
        let drift = probability(it.modelled.stake_drift_per_year);
        format!(
            "\n{:<22}{:>9.3}   {low:.3}-{high:.3}{lost:>20}{justified:>11}{loss:>15}{drift:>15}",
            it.name, it.inclusion_probability
        )
    };
    format!(
        "\n{validators} validators, fanout {fanout}, depth {depth}, {:.1}% faulty, k = {window}, rule {rule}, {}, {slots} slots\n\n\
         {:<22}inclusion  95% interval{:>20}  justified   window loss*  yearly drift*{}\n\n\
         * Modelled from the measured inclusion. The drift is the growth of the faulty share of the stake.",
        faulty * 100.0,
        if outcome.victims == Victims::One {
            "one victim"
        } else {
            "many victims"
        },
        "attack",
        "windows lost",
        outcome.attacks.iter().map(row).collect::<String>()
    )
}
