//! `wonderboom attack`: measuring censorship with the attack harness.

use anyhow::Result;
use censorship::{Attack, Measurement, Scenario, Victims};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use serde::Serialize;
use tree::Shape;
use tree::lab::Rule;

use crate::lab::args::{ThreatArgs, attack_names};
use crate::lab::output::{OutputArgs, probability};
use crate::lab::scenarios::{RULES, measure_all};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    threat: ThreatArgs,
    /// What seats forward and proposers pack: largest-only, paper, or full (the node's)
    #[arg(long, default_value = "full", value_parser = parse_rule)]
    rule: (&'static str, Rule),
    /// The adversaries, with commas between [default: all but the controls: adaptive, crowd-region
    /// and slow-blocks]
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
    /// Sign with BLS and not with fake signatures. The result is the same, and far slower
    #[arg(long)]
    real_signatures: bool,
    #[command(flatten)]
    output: OutputArgs,
}

/// Parses an attack's name, or `all` as `None`.
fn selection_parser() -> impl TypedValueParser<Value = Option<Attack>> {
    PossibleValuesParser::new(attack_names().chain([PossibleValue::new("all").hide(true)]))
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
struct AttackResults {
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
        crate::args::usage_error(
            "with --faulty 1, no honest validator is left to be the victim".into(),
        );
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
        &AttackResults {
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

fn describe(results: &AttackResults) -> String {
    let AttackResults {
        validators,
        fanout,
        depth,
        window,
        faulty,
        rule,
        slots,
        ..
    } = results;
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
        if results.victims == Victims::One {
            "one victim"
        } else {
            "many victims"
        },
        "attack",
        "windows lost",
        results.attacks.iter().map(row).collect::<String>()
    )
}
