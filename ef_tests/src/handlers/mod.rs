//! One module for each kind of vector.

mod bitmaps;
pub(crate) mod bls;
mod epoch_processing;
mod fork_choice;
mod fulu_fork_choice;
mod gossip;
mod operations;
mod rewards;
mod sanity;
mod shuffling;
mod ssz_static;
mod tree;

use anyhow::{Result, anyhow, bail};
use types::{Preset, with_preset};

use crate::case::Case;

/// Runs a case with the module for its runner and handler. An unknown one is an error.
pub(crate) fn run(preset: &str, runner: &str, case: &Case<'_>) -> Result<()> {
    if preset == "general" && runner == "bls" {
        return bls::run(case);
    }
    let preset = preset
        .parse()
        .map_err(|reason| anyhow!("{preset}: {reason}"))?;
    with_preset!(preset, P => run_in_preset::<P>(runner, case))
}

fn run_in_preset<P: Preset>(runner: &str, case: &Case<'_>) -> Result<()> {
    match (runner, case.handler) {
        ("operations", _) => operations::run::<P>(case),
        ("epoch_processing", _) => epoch_processing::run::<P>(case),
        ("sanity", "slots") => sanity::run_slots::<P>(case),
        ("sanity", "blocks") | ("finality" | "random" | "transition", _) => {
            sanity::run_blocks::<P>(case)
        }
        ("fork", "fork") => sanity::run_upgrade::<P>(case),
        ("fork_choice", _) if case.fork == "fulu" => fulu_fork_choice::run::<P>(case),
        ("fork_choice", _) => fork_choice::run::<P>(case),
        ("networking", handler) if handler.starts_with("gossip_") => gossip::run::<P>(case),
        ("tree", "fanout") => tree::run_fanout::<P>(case),
        ("tree", "assignment") => tree::run_assignment::<P>(case),
        ("tree", "selection") => tree::run_selection::<P>(case),
        ("bitmaps", "decode") => bitmaps::run(case),
        ("rewards", _) => rewards::run::<P>(case),
        ("shuffling", _) => shuffling::run::<P>(case),
        ("ssz_static", _) => ssz_static::run::<P>(case),
        (_, handler) => bail!("{runner}/{handler} is neither run nor listed as out of scope"),
    }
}
