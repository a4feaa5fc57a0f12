//! Fulu's justification and finalization, an epoch at a time.

use ssz_types::BitVector;
use types::constants::EFFECTIVE_BALANCE_INCREMENT;
use types::{Epoch, Preset};

use super::rewards::get_unslashed_participating_indices;
use crate::block::TIMELY_TARGET;
use crate::{State, StateError};

/// Under Fulu, justifies and finalizes by the attestations of the last two epochs. After the fork,
/// it only updates `previous_justified_checkpoint`.
pub fn process_justification_and_finalization<P: Preset>(
    state: &mut State<P>,
) -> Result<(), StateError> {
    if state.wonderboom.is_some() {
        // Blocks move the other two checkpoints; attestations no longer justify.
        state.inner.previous_justified_checkpoint = state.current_justified_checkpoint;
        return Ok(());
    }
    if state.get_current_epoch() <= Epoch(1) {
        return Ok(());
    }
    weigh_justification_and_finalization(state)
}

fn weigh_justification_and_finalization<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let epoch = state.get_current_epoch();
    let old_previous = state.previous_justified_checkpoint;
    let old_current = state.current_justified_checkpoint;

    state.inner.previous_justified_checkpoint = old_current;
    let mut bits = state
        .justification_bits
        .as_slice()
        .first()
        .map_or(0, |bits| bits << 1 & 0b1111);
    for (target, bit) in [(state.get_previous_epoch(), 0b10), (epoch, 0b01)] {
        let stake = state.get_stake(&get_unslashed_participating_indices(
            state,
            TIMELY_TARGET,
            target,
        )?)?;
        if state
            .epoch_cache
            .is_supermajority(stake.max(EFFECTIVE_BALANCE_INCREMENT))?
        {
            state.inner.current_justified_checkpoint = state.get_checkpoint(target)?;
            bits |= bit;
        }
    }
    state.inner.justification_bits = BitVector::from_bytes([bits].as_slice().into())
        .map_err(|_| StateError::Inconsistent("the justification bits do not fit"))?;

    // Each rule gives the epochs that must be justified, as bits; the checkpoint that it finalizes;
    // and how many epochs back that must lie.
    let rules = [
        (0b1110, old_previous, 3),
        (0b0110, old_previous, 2),
        (0b0111, old_current, 2),
        (0b0011, old_current, 1),
    ];
    for (needed, source, distance) in rules {
        if bits & needed == needed && source.epoch.safe_add(distance)? == epoch {
            state.inner.finalized_checkpoint = source;
        }
    }
    Ok(())
}
