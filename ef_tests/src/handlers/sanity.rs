//! `sanity`, `finality`, `random`, `transition` and `fork`: whole slots, blocks and the upgrade.

use anyhow::{Context, Result, ensure};
use state_processing::{process_slots, state_transition, upgrade_to_wonderboom};
use types::{Preset, SignedBeaconBlock};

use crate::case::Case;

pub(super) fn run_slots<P: Preset>(case: &Case<'_>) -> Result<()> {
    let slots = case.yaml("slots")?;
    case.check_transition::<P>(["pre", "post"], |state| {
        Ok(process_slots(state, state.slot.saturating_add(slots))?)
    })
}

pub(super) fn run_blocks<P: Preset>(case: &Case<'_>) -> Result<()> {
    let meta = case.meta()?;
    let blocks: Vec<SignedBeaconBlock<P>> = (0..meta.blocks_count)
        .map(|number| case.ssz(&format!("blocks_{number}")))
        .collect::<Result<_>>()?;
    let (last, earlier) = blocks.split_last().context("the case has no blocks")?;
    let mut applied_earlier = false;
    case.check_transition(["pre", "post"], |state| {
        earlier
            .iter()
            .try_for_each(|block| state_transition(state, block, meta.signatures()))?;
        applied_earlier = true;
        Ok(state_transition(state, last, meta.signatures())?)
    })?;
    // In Wonderboom's cases only the last block may be invalid. Some official cases differ.
    ensure!(
        applied_earlier || case.fork != "wonderboom",
        "a block before the last was refused"
    );
    Ok(())
}

pub(super) fn run_upgrade<P: Preset>(case: &Case<'_>) -> Result<()> {
    case.check_transition::<P>(["pre", "post"], |state| Ok(upgrade_to_wonderboom(state)?))
}
