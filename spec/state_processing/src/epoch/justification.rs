//! Fulu's justification and finalization, an epoch at a time.

use ssz_types::BitVector;
use types::constants::EFFECTIVE_BALANCE_INCREMENT;
use types::*;

use super::rewards::get_unslashed_participating_indices;
use crate::block::TIMELY_TARGET;
use crate::{State, StateError};

pub fn process_justification_and_finalization<P: Preset>(
    state: &mut State<P>,
) -> Result<(), StateError> {
    let old_previous = state.previous_justified_checkpoint;
    let old_current = state.current_justified_checkpoint;
    if state.wonderboom.is_some() {
        // Blocks move the other two checkpoints; attestations no longer justify.
        state.inner.previous_justified_checkpoint = old_current;
        return Ok(());
    }
    let epoch = state.get_current_epoch();
    if epoch <= Epoch(1) {
        return Ok(());
    }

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
            .stakes
            .is_supermajority(stake.max(EFFECTIVE_BALANCE_INCREMENT))?
        {
            state.inner.current_justified_checkpoint = state.get_checkpoint(target)?;
            bits |= bit;
        }
    }
    state.inner.justification_bits = BitVector::from_bytes([bits].as_slice().into())
        .map_err(|_| StateError::Inconsistent("the justification bits do not fit"))?;

    // Each rule: the epochs that must be justified, the source, and how far back it lies.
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
