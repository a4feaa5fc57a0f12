use anyhow::{Result, ensure};
use state_processing::{process_slots, state_transition};
use types::{Preset, SignedBeaconBlock};

use crate::case::Case;

pub(super) fn run_slots<P: Preset>(case: &Case<'_>) -> Result<()> {
    let slots = case.yaml("slots")?;
    case.meta()?;
    case.check_transition::<P>(["pre", "post"], |state| {
        Ok(process_slots(state, state.slot.saturating_add(slots))?)
    })
}

pub(super) fn run_blocks<P: Preset>(case: &Case<'_>) -> Result<()> {
    let meta = case.meta()?;
    let blocks: Vec<SignedBeaconBlock<P>> =
        (0..meta.blocks_count).map(|number| case.ssz(&format!("blocks_{number}"))).collect::<Result<_>>()?;
    ensure!(!blocks.is_empty(), "the case has no blocks");
    case.check_transition(["pre", "post"], |state| {
        Ok(blocks.iter().try_for_each(|block| state_transition(state, block, meta.signatures()))?)
    })
}
