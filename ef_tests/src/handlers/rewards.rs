//! `rewards`: each validator's rewards and penalties for an epoch, under Fulu or under windows.

use anyhow::{Result, ensure};
use state_processing::epoch::{Delta, Deltas, get_attestation_deltas, get_window_deltas};
use types::{Gwei, Preset};

use crate::case::Case;

#[derive(PartialEq, ssz_derive::Decode)]
struct Expected {
    rewards: Vec<Gwei>,
    penalties: Vec<Gwei>,
}

pub(super) fn run<P: Preset>(case: &Case<'_>) -> Result<()> {
    let state = case.state::<P>("pre")?;
    let deltas = match case.meta()?.epoch {
        Some(epoch) => get_window_deltas(&state, epoch)?,
        None => get_attestation_deltas(&state)?,
    };
    let check = |file: &str, part: fn(&Deltas) -> Delta| {
        let (rewards, penalties) = deltas
            .iter()
            .map(part)
            .map(|delta| (delta.reward, delta.penalty))
            .unzip();
        ensure!(
            case.ssz::<Expected>(file)? == Expected { rewards, penalties },
            "the {file} differ"
        );
        Ok(())
    };
    check("source_deltas", |deltas| deltas.flags[0])?;
    check("target_deltas", |deltas| deltas.flags[1])?;
    check("head_deltas", |deltas| deltas.flags[2])?;
    check("inactivity_penalty_deltas", |deltas| Delta {
        reward: 0,
        penalty: deltas.inactivity_penalty,
    })
}
