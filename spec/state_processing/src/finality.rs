//! Casper FFG with a checkpoint in every slot.
//!
//! Implements "Finality" in `spec/wonderboom/beacon-chain.md`.

use std::collections::BTreeMap;

use types::{Preset, Slot, SlotCheckpoint};

use crate::proofs::get_proven_checkpoint;
use crate::{State, StateError};

/// Justifies the target of a complete pending proof. Then counts the votes of every open slot
/// again, so that the order in which they were included cannot matter.
pub(crate) fn process_slot_finality<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let votes = state.wonderboom()?;
    let mut justified: BTreeMap<Slot, SlotCheckpoint> = votes
        .justified_slot_checkpoints
        .iter()
        .map(|checkpoint| (checkpoint.slot, *checkpoint))
        .collect();
    if let Some(checkpoint) = get_proven_checkpoint(state)? {
        justified.insert(checkpoint.slot, checkpoint);
    }
    let mut finalized = votes.finalized_slot_checkpoint;

    // Oldest first: finalizing a source depends only on the slots before the target, which have
    // been counted by then.
    for record in get_open_slots(state).filter_map(|slot| votes.get_slot_votes(slot)) {
        let source = record.source;
        let target = record.slot;
        let is_unbroken = || {
            justified.range(source.slot..target).count() as u64
                == target.0.saturating_sub(source.slot.0)
        };
        let would_finalize = finalized.slot < source.slot && source.slot < target && is_unbroken();
        // Counting stake is the costly part, so it is skipped where a quorum would change nothing.
        if !would_finalize && justified.contains_key(&target) {
            continue;
        }
        if state.is_quorum(&record.matching, false)? {
            justified.insert(target, state.get_slot_checkpoint(target)?);
            if would_finalize {
                finalized = source;
            }
        }
    }

    let surplus = justified
        .len()
        .saturating_sub(P::JUSTIFIED_CHECKPOINTS_LIMIT as usize);
    let kept: Vec<_> = justified.into_values().skip(surplus).collect();
    let votes = state.wonderboom_mut()?;
    votes.justified_slot_checkpoints = kept.try_into()?;
    votes.finalized_slot_checkpoint = finalized;
    update_epoch_checkpoints(state)
}

/// The slots whose votes a block at the state's slot can include, oldest first. Unlike the
/// specification's, it may reach before the fork, where there are no vote records.
fn get_open_slots<P: Preset>(state: &State<P>) -> impl Iterator<Item = Slot> {
    (state.slot.saturating_sub(P::SLOTS_PER_EPOCH).0..state.slot.0).map(Slot)
}

/// Moves Fulu's epoch checkpoints up to the epochs of the slot checkpoints. An epoch's checkpoint
/// is an ancestor of every slot checkpoint in that epoch.
fn update_epoch_checkpoints<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let votes = state.wonderboom()?;
    let justified = votes.get_latest_justified().slot.epoch::<P>();
    let finalized = votes.finalized_slot_checkpoint.slot.epoch::<P>();
    if justified > state.current_justified_checkpoint.epoch {
        state.inner.current_justified_checkpoint = state.get_checkpoint(justified)?;
    }
    if finalized > state.finalized_checkpoint.epoch {
        state.inner.finalized_checkpoint = state.get_checkpoint(finalized)?;
    }
    Ok(())
}
