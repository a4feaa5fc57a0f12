//! `wonderboom analyze`.

use anyhow::Result;
use censorship::{Analysis, Parameters};

use crate::fraction::Fraction;
use crate::output::{OutputArgs, probability};
use crate::tree_args::ThreatArgs;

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

pub(crate) fn run(
    Args {
        threat,
        target,
        yearly_reward,
        output,
    }: &Args,
) -> Result<()> {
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

fn describe(it: &Analysis) -> String {
    let Parameters {
        validators,
        fanout,
        window,
        faulty,
        target,
        ..
    } = it.parameters;
    let count =
        |count: Option<u64>, unit| count.map_or("none".into(), |count| format!("{count} {unit}"));
    let committees = [
        (
            "a committee of 128 is two-thirds faulty",
            probability(it.committee_supermajority_probability),
        ),
        (
            "no honest representative, if secret",
            probability(it.no_honest_secret_representative_probability),
        ),
        (
            "no honest representative, of exactly 16",
            probability(it.no_honest_public_representative_probability),
        ),
        (
            "that happens in Ethereum on a given day",
            probability(it.daily_representative_censorship_probability),
        ),
        (
            "such committees in a day",
            format!("{:.3}", it.daily_censored_committees),
        ),
        (
            "Lemma 1: the largest can be displaced",
            probability(it.lemma_1_probability),
        ),
        (
            "the same with two faulty voters, not three",
            probability(it.displacement_probability),
        ),
    ];
    let windows = [
        (
            "Lemma 2: a vote is included in a slot",
            probability(it.inclusion_probability),
        ),
        (
            "with an honest aggregate out of the draw",
            probability(it.errata_inclusion_probability),
        ),
        (
            "with a draw among all 16",
            probability(it.uniform_draw_inclusion_probability),
        ),
        (
            "a validator loses a window",
            probability(it.window_loss_probability),
        ),
        (
            "some leaf group does",
            probability(it.censorship_probability),
        ),
        ("resilience: no leaf group does", probability(it.resilience)),
        (
            "the smallest window for the target",
            count(it.smallest_window, "slots"),
        ),
    ];
    let ethereum = [
        ("the window", count(Some(it.ethereum_epochs), "epochs")),
        (
            "resilience, with one chance in an epoch",
            probability(it.ethereum_resilience),
        ),
        (
            "resilience, with late inclusion",
            probability(it.ethereum_resilience_with_late_inclusion),
        ),
        (
            "the window that is as resilient",
            count(it.ethereum_equivalent_epochs, "epochs"),
        ),
        (
            "the smallest window for the target",
            count(it.ethereum_smallest_epochs, "epochs"),
        ),
        (
            "yearly loss of an honest validator",
            format!("${:.2}", it.yearly_loss),
        ),
        (
            "yearly loss of them all",
            format!("${:.0}", it.yearly_loss_of_all_honest),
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
        it.depth,
        it.leaf_groups,
        [
            ("Committees", committees),
            ("The paper's rule", windows),
            ("Ethereum", ethereum)
        ]
        .map(section)
        .concat()
    )
}
