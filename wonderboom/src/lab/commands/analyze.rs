//! `wonderboom analyze`: the paper's censorship formulas.

use anyhow::Result;
use censorship::{Analysis, Parameters};

use crate::args::fraction::Fraction;
use crate::lab::args::ThreatArgs;
use crate::lab::output::{OutputArgs, probability};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    threat: ThreatArgs,
    /// The resilience for which to find the smallest window
    #[arg(long, value_name = "FRACTION", default_value = "0.998")]
    target: Fraction,
    /// What a validator earns in a year, in dollars
    #[arg(long, value_name = "AMOUNT", default_value_t = 2465)]
    yearly_reward: u32,
    #[command(flatten)]
    output: OutputArgs,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let Args {
        threat,
        target,
        yearly_reward,
        output,
    } = args;
    let analysis = Analysis::new(Parameters {
        validators: threat.tree.validators as u32,
        fanout: threat.tree.fanout(),
        window: threat.window,
        faulty: threat.faulty.share(),
        target: target.share(),
        yearly_reward: (*yearly_reward).into(),
    })?;
    output.print(&analysis, describe)
}

fn describe(analysis: &Analysis) -> String {
    let Parameters {
        validators,
        fanout,
        window,
        faulty,
        target,
        ..
    } = analysis.parameters;
    let count =
        |count: Option<u64>, unit| count.map_or("none".into(), |count| format!("{count} {unit}"));
    let committees = [
        (
            "a committee of 128 is two-thirds faulty",
            probability(analysis.committee_supermajority_probability),
        ),
        (
            "no honest representative, if secret",
            probability(analysis.no_honest_secret_representative_probability),
        ),
        (
            "no honest representative, of exactly 16",
            probability(analysis.no_honest_public_representative_probability),
        ),
        (
            "that happens in Ethereum on a given day",
            probability(analysis.daily_representative_censorship_probability),
        ),
        (
            "such committees in a day",
            format!("{:.3}", analysis.daily_censored_committees),
        ),
        (
            "Lemma 1: the largest can be displaced",
            probability(analysis.lemma_1_probability),
        ),
        (
            "the same with two faulty voters, not three",
            probability(analysis.displacement_probability),
        ),
    ];
    let windows = [
        (
            "Lemma 2: a vote is included in a slot",
            probability(analysis.inclusion_probability),
        ),
        (
            "with an honest aggregate out of the draw",
            probability(analysis.errata_inclusion_probability),
        ),
        (
            "with a draw among all 16",
            probability(analysis.uniform_draw_inclusion_probability),
        ),
        (
            "a validator loses a window",
            probability(analysis.window_loss_probability),
        ),
        (
            "some leaf group does",
            probability(analysis.censorship_probability),
        ),
        (
            "resilience: no leaf group does",
            probability(analysis.resilience),
        ),
        (
            "the smallest window for the target",
            count(analysis.smallest_window, "slots"),
        ),
    ];
    let ethereum = [
        (
            "the window",
            count(Some(analysis.ethereum_epochs), "epochs"),
        ),
        (
            "resilience, with one chance in an epoch",
            probability(analysis.ethereum_resilience),
        ),
        (
            "resilience, with late inclusion",
            probability(analysis.ethereum_resilience_with_late_inclusion),
        ),
        (
            "the window that is as resilient",
            count(analysis.ethereum_equivalent_epochs, "epochs"),
        ),
        (
            "the smallest window for the target",
            count(analysis.ethereum_smallest_epochs, "epochs"),
        ),
        (
            "yearly loss of an honest validator",
            format!("${:.2}", analysis.yearly_loss),
        ),
        (
            "yearly loss of them all",
            format!("${:.0}", analysis.yearly_loss_of_all_honest),
        ),
    ];
    let section = |(title, rows): (&str, [(&str, String); 7])| {
        format!(
            "\n\n{title}{}",
            rows.map(|(name, value)| format!("\n  {name:<46}{value}"))
                .concat()
        )
    };
    format!(
        "{validators} validators, {:.1}% faulty, fanout {fanout}, depth {}, {} leaf groups, k = {window}, target {target}{}",
        faulty * 100.0,
        analysis.depth,
        analysis.leaf_groups,
        [
            ("Committees", committees),
            ("The paper's rule", windows),
            ("Ethereum", ethereum)
        ]
        .map(section)
        .concat()
    )
}
