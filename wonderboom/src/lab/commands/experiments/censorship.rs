//! Every attack under every rule, and what the results mean for the window.

use anyhow::{Context, Result};
use censorship::{
    Analysis, Attack, Measurement, Parameters, Scenario, Victims, WindowModel, any_of,
    ethereum_loss, model_latencies,
};
use serde_json::json;
use tree::lab::Rule;
use types::{Config, Mainnet, Preset, PresetName};

use super::Args;
use super::figure::{Figure, Provenance, SMALLEST_POWER, Series};
use crate::args::network::default_fanout;
use crate::lab::scenarios::{RULES, measure_all};

const FAULTY: f64 = 1.0 / 3.0;
const WINDOW: u64 = 16;
/// The paper's resilience with its window of 64.
const TARGET: f64 = 0.998;
const LOSS: &str = "probability of a lost window (1 - resilience)";

fn scenario(args: &Args, attack: Attack, rule: Rule, victims: Victims) -> Scenario {
    let validators = args.validators as u32;
    let fanout = default_fanout(args.validators);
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
    let validators = args.validators as u32;
    let fanout = default_fanout(args.validators);
    Analysis::new(Parameters {
        validators,
        fanout,
        window: WINDOW,
        faulty: FAULTY,
        target: TARGET,
        yearly_reward: 0.0,
    })
}

/// For each window length `k`, the probability that any of `victims` loses a window. With the
/// number of leaf groups, that is one minus the paper's resilience.
fn curve(name: String, model: &WindowModel, victims: u32) -> Series {
    let points = (1..=192).map(|k| (k as f64, any_of(model.window_loss(k), victims.into())));
    Series::new(
        name,
        Provenance::Modelled,
        points.take_while(|(_, loss)| loss.log10() >= SMALLEST_POWER),
    )
}

/// Measures every attack under every rule, and plots the inclusion and the resilience.
pub(super) fn attacks(args: &Args) -> Result<Vec<Figure>> {
    let attacks: Vec<_> = Attack::ALL
        .into_iter()
        .chain(
            Attack::CONTROLS
                .into_iter()
                .filter(|attack| !attack.crowds_a_region()),
        )
        .collect();
    let mut figures = Vec::new();
    let mut worst = RULES.map(|_| None::<Measurement>);
    for (victims, name, words) in [
        (Victims::One, "one", "one victim"),
        (Victims::Many, "many", "as many victims as it can reach"),
    ] {
        let scenarios = RULES.iter().flat_map(|(_, rule)| {
            attacks
                .iter()
                .map(|attack| scenario(args, *attack, *rule, victims))
        });
        let measured = measure_all(&scenarios.collect::<Vec<_>>())?;
        let mut series = Vec::new();
        let mut details = serde_json::Map::new();
        for ((((rule, _), measured), worst), offset) in RULES
            .iter()
            .zip(measured.chunks(attacks.len()))
            .zip(&mut worst)
            .zip([-0.15, 0.0, 0.15])
        {
            let loss = |it: &Measurement| it.modelled.window_loss_probability;
            let candidates = measured
                .iter()
                .take(Attack::ALL.len())
                .cloned()
                .chain(worst.take());
            *worst = candidates.max_by(|a, b| loss(a).total_cmp(&loss(b)));
            let points = measured
                .iter()
                .rev()
                .zip(0..)
                .map(|(it, row)| (it.inclusion_probability, f64::from(row) + offset));
            series.push(Series::new(*rule, Provenance::Measured, points));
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

    let [_, paper, full] = worst;
    let paper = paper.context("no attack was run")?;
    let full = full.context("no attack was run")?;
    figures.extend(resilience(&analysis(args)?, &paper, &full));
    Ok(figures)
}

/// `paper` and `full` are each rule's worst result.
fn resilience(analysis: &Analysis, paper: &Measurement, full: &Measurement) -> [Figure; 2] {
    let groups = analysis.leaf_groups;
    let lemma_2 = WindowModel::independent(analysis.inclusion_probability);
    let full_name = format!("full, p = {:.3}", full.inclusion_probability);
    let paper_name = format!("paper, p = {:.3}", paper.inclusion_probability);
    let ethereum = |name, loss: fn([f64; 2]) -> f64| {
        Series::new(
            name,
            Provenance::Modelled,
            (1..=192).map(|k| (k as f64, loss(ethereum_loss(FAULTY, k)))),
        )
    };
    let summary = |it: &Measurement, window| {
        json!({
            "worst_attack": it.name,
            "window": window,
            "window_loss_probability": it.modelled.windows.window_loss(window),
            "smallest_window": it.modelled.windows.smallest_window(groups, TARGET),
        })
    };
    let against_k = || Figure {
        x_label: "k, in slots",
        y_label: LOSS,
        logarithmic: [false, true],
        ..Figure::default()
    };
    let resilience = Figure {
        name: "resilience".into(),
        title: "Resilience against the window k".into(),
        method: "From each rule's worst measured inclusion p: for any leaf group here, and for one validator in Ethereum.".into(),
        series: vec![
            curve(full_name.clone(), &full.modelled.windows, groups),
            curve(paper_name.clone(), &paper.modelled.windows, groups),
            curve(format!("Lemma 2, p = {:.3}", analysis.inclusion_probability), &lemma_2, groups),
            ethereum("Ethereum, next block", |[once, _]| once),
            ethereum("Ethereum, any of 32", |[_, late]| late),
        ],
        details: json!({
            "target": TARGET,
            "full": summary(full, WINDOW),
            "paper": summary(paper, 64),
            "lemma_2": {"window": 64, "window_loss_probability": lemma_2.window_loss(64), "smallest_window": analysis.smallest_window},
        }),
        ..against_k()
    };

    let mut series = Vec::new();
    for (name, it) in [(full_name, full), (paper_name, paper)] {
        let measured = (1..)
            .map(f64::from)
            .zip(it.sliding_window_loss.iter().copied());
        let modelled = (1..=WINDOW).map(|k| (k as f64, it.modelled.windows.window_loss(k)));
        series.extend([
            Series::new(&name, Provenance::Measured, measured),
            Series::new(name, Provenance::Modelled, modelled),
        ]);
    }
    let windows = Figure {
        name: "windows".into(),
        title: "The model of lost windows, against the windows that were lost".into(),
        method: "Sliding windows of one validator, under each rule's worst attack. The model is fitted at k = 1 alone.".into(),
        series,
        ..against_k()
    };
    [resilience, windows]
}

/// Plots what a crowded region costs in resilience, beside the latency that regions save.
pub(super) fn regions(args: &Args) -> Result<Vec<Figure>> {
    let [random, regional] = model_latencies(
        args.validators as u32,
        default_fanout(args.validators),
        args.seed,
    )?;
    let crowding = Attack::CONTROLS
        .into_iter()
        .find(Attack::crowds_a_region)
        .context("no attack crowds a region")?;
    let measured = measure_all(
        &[Attack::STRONGEST, crowding]
            .map(|attack| scenario(args, attack, Rule::Full, Victims::Many)),
    )?;
    let plain = measured.first().context("no attack was run")?;
    let crowded = measured.last().context("no attack was run")?;

    // A victim that is left out for long enough is noticed at its epoch's end, and returns to
    // random placement an epoch later.
    let slots_until_release = Config::devnet(PresetName::Mainnet).wonderboom_region_patience
        + 2 * Mainnet::SLOTS_PER_EPOCH;
    let groups = analysis(args)?.leaf_groups;
    let smallest = |it: &Measurement| it.modelled.windows.smallest_window(groups, TARGET);
    let windows = json!({
        "random_placement": smallest(plain),
        "crowded_region": smallest(crowded),
        "captured_region": smallest(plain).map(|k| k + slots_until_release),
    });
    say!(
        "Latency with random placement: {random:.1?}\nLatency with regions: {regional:.1?}\nThe smallest k for resilience {TARGET}: {windows}"
    );
    let mut captured = curve(
        "captured, then at random".into(),
        &plain.modelled.windows,
        groups,
    );
    for (k, _) in &mut captured.points {
        *k += slots_until_release as f64;
    }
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
            curve(
                format!("random, p = {:.3}", plain.inclusion_probability),
                &plain.modelled.windows,
                groups,
            ),
            curve(
                format!("crowded, p = {:.3}", crowded.inclusion_probability),
                &crowded.modelled.windows,
                groups,
            ),
            captured,
        ],
        details: json!({"modelled_latency": {"random": random, "regional": regional}, "measured": measured, "target": TARGET, "modelled_smallest_window": windows}),
        ..Figure::default()
    }])
}
