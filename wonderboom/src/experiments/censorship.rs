//! Every attack under every rule, and what the results mean for the window.

use anyhow::{Context, Result};
use censorship::*;
use serde_json::json;
use tree::Rule;
use types::{Config, Mainnet, Preset, PresetName};

use super::Args;
use super::figure::{Basis, Figure, Series};
use crate::attack::{RULES, measure_all};
use crate::genesis::default_fanout;

const FAULTY: f64 = 1.0 / 3.0;
const WINDOW: u64 = 16;
/// The paper's resilience with its window of 64.
const TARGET: f64 = 0.998;
const LOSS: &str = "probability of a lost window (1 - resilience)";

fn scenario(args: &Args, attack: Attack, rule: Rule, victims: Victims) -> Scenario {
    let (validators, fanout) = (args.validators as u32, default_fanout(args.validators));
    Scenario {
        attack,
        rule,
        victims,
        validators,
        fanout,
        window: WINDOW,
        faulty: FAULTY,
        slots: args.slots,
        seed: args.seed,
        real_signatures: false,
    }
}

fn analysis(args: &Args) -> Result<Analysis> {
    let (validators, fanout) = (args.validators as u32, default_fanout(args.validators));
    Analysis::new(Parameters {
        validators,
        fanout,
        window: WINDOW,
        faulty: FAULTY,
        target: TARGET,
        yearly_reward: 0.0,
    })
}

/// That any leaf group loses a window of `k`, as in the paper's measure of resilience.
fn curve(name: String, inclusion_probability: f64, leaf_groups: u32) -> Series {
    let point = |k| (k as f64, any_of(window_loss(inclusion_probability, k), leaf_groups.into()));
    Series::new(name, Basis::Modelled, (1..=192).map(point))
}

pub(super) fn attacks(args: &Args) -> Result<Vec<Figure>> {
    let attacks: Vec<_> =
        Attack::ALL.into_iter().chain(Attack::CONTROLS.into_iter().filter(Attack::is_adaptive)).collect();
    let (mut figures, mut worst) = (Vec::new(), [1.0; RULES.len()]);
    for (victims, name, words) in
        [(Victims::One, "one", "one victim"), (Victims::Many, "many", "as many victims as it can reach")]
    {
        let scenarios = RULES
            .iter()
            .flat_map(|(_, rule)| attacks.iter().map(|attack| scenario(args, *attack, *rule, victims)));
        let measured = measure_all(&scenarios.collect::<Vec<_>>())?;
        let (mut series, mut details) = (Vec::new(), serde_json::Map::new());
        for ((((rule, _), measured), worst), offset) in
            RULES.iter().zip(measured.chunks(attacks.len())).zip(&mut worst).zip([-0.15, 0.0, 0.15])
        {
            *worst = measured
                .iter()
                .take(Attack::ALL.len())
                .map(|it| it.inclusion_probability)
                .fold(*worst, f64::min);
            let points = measured
                .iter()
                .rev()
                .zip(0..)
                .map(|(it, row)| (it.inclusion_probability, f64::from(row) + offset));
            series.push(Series::new(*rule, Basis::Measured, points));
            details.insert((*rule).into(), json!(measured));
        }
        figures.push(Figure {
            name: format!("attacks-{name}"),
            title: format!("Each adversary against {words}"),
            method: format!("{} validators, a third faulty, {} slots each. The JSON has the intervals, and the windows of {WINDOW} slots lost.", args.validators, args.slots),
            x_label: "probability that a victim's vote is included",
            categories: attacks.iter().rev().map(|attack| attack.name).collect(),
            series,
            details: details.into(),
            ..Figure::default()
        });
    }

    let (analysis, [_, paper, full]) = (analysis(args)?, worst);
    let ethereum = (1..=192).map(|k| (k as f64, ethereum_loss(FAULTY, k)));
    figures.push(Figure {
        name: "resilience".into(),
        title: "Resilience against the window k".into(),
        method: "From each rule's lowest measured inclusion p, if slots are independent: for any leaf group here, and for one validator in Ethereum.".into(),
        x_label: "k, in slots",
        y_label: LOSS,
        logarithmic: [false, true],
        series: vec![
            curve(format!("full, p = {full:.3}"), full, analysis.leaf_groups),
            curve(format!("paper, p = {paper:.3}"), paper, analysis.leaf_groups),
            curve(format!("Lemma 2, p = {:.3}", analysis.inclusion_probability), analysis.inclusion_probability, analysis.leaf_groups),
            Series::new("Ethereum", Basis::Modelled, ethereum),
        ],
        details: json!({"target": TARGET, "smallest_window": {
            "full": smallest_window(full, analysis.leaf_groups, TARGET),
            "paper": smallest_window(paper, analysis.leaf_groups, TARGET),
            "lemma_2": analysis.smallest_window,
        }}),
        ..Figure::default()
    });
    Ok(figures)
}

pub(super) fn regions(args: &Args) -> Result<Vec<Figure>> {
    let [random, regional] =
        model_latencies(args.validators as u32, default_fanout(args.validators), args.seed)?;
    let crowding =
        Attack::CONTROLS.into_iter().find(Attack::crowds_a_region).context("no attack crowds a region")?;
    let measured = measure_all(
        &[Attack::STRONGEST, crowding].map(|attack| scenario(args, attack, Rule::Full, Victims::Many)),
    )?;
    let [plain, crowded] =
        [measured.first(), measured.last()].map(|it| it.map_or(0.0, |it| it.inclusion_probability));

    // A victim that is left out for long enough is noticed at its epoch's end, and leaves an epoch later.
    let captivity =
        Config::devnet(PresetName::Mainnet).wonderboom_region_patience + 2 * Mainnet::SLOTS_PER_EPOCH;
    let groups = analysis(args)?.leaf_groups;
    let windows = json!({
        "random_placement": smallest_window(plain, groups, TARGET),
        "crowded_region": smallest_window(crowded, groups, TARGET),
        "captured_region": smallest_window(plain, groups, TARGET).map(|k| k + captivity),
    });
    say!(
        "Latency with random placement: {random:.1?}\nLatency with regions: {regional:.1?}\nThe smallest k for resilience {TARGET}: {windows}"
    );
    let mut captured = curve("captured, then placed at random".into(), plain, groups);
    captured.points.iter_mut().for_each(|(k, _)| *k += captivity as f64);
    Ok(vec![Figure {
        name: "regions".into(),
        title: "What a crowded region costs".into(),
        method: format!(
            "From measured inclusion p. On a model of twelve cities, regions cut a vote's first hop from {:.0} ms to {:.0} ms.",
            random.vote_ms, regional.vote_ms
        ),
        x_label: "k, in slots",
        y_label: LOSS,
        logarithmic: [false, true],
        series: vec![
            curve(format!("random, p = {plain:.3}"), plain, groups),
            curve(format!("crowded, p = {crowded:.3}"), crowded, groups),
            captured,
        ],
        details: json!({"modelled_latency": {"random": random, "regional": regional}, "measured": measured, "target": TARGET, "modelled_smallest_window": windows}),
        ..Figure::default()
    }])
}
