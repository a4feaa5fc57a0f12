//! Casper FFG with a checkpoint in every slot.

use std::collections::BTreeMap;

use types::*;

use crate::proofs::get_proven_checkpoint;
use crate::{State, StateError};

/// Judges every open slot and link again, so the order in which votes were included cannot matter.
/// The pending proof is judged first.
pub(crate) fn process_slot_finality<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let votes = state.wonderboom()?;
    let mut justified: BTreeMap<Slot, Root> = votes
        .justified_slot_checkpoints
        .iter()
        .chain(&get_proven_checkpoint(state)?)
        .map(|checkpoint| (checkpoint.slot, checkpoint.root))
        .collect();
    let mut finalized = votes.finalized_slot_checkpoint;

    // Oldest first: a link looks only at slots before its target, and those are judged by then.
    let open_slots = state.slot.saturating_sub(P::SLOTS_PER_EPOCH).0..state.slot.0;
    for record in open_slots.filter_map(|slot| votes.get_slot_votes(Slot(slot))) {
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
        if state.is_quorum(&record.matching)? {
            justified.insert(target, state.get_block_root_at_slot(target)?);
            finalized = if would_finalize { source } else { finalized };
        }
    }

    let surplus = justified
        .len()
        .saturating_sub(P::JUSTIFIED_CHECKPOINTS_LIMIT as usize);
    let kept: Vec<_> = justified
        .into_iter()
        .skip(surplus)
        .map(|(slot, root)| SlotCheckpoint { slot, root })
        .collect();
    let votes = state.wonderboom_mut()?;
    votes.justified_slot_checkpoints = kept.try_into()?;
    votes.finalized_slot_checkpoint = finalized;
    derive_epoch_checkpoints(state)
}

/// An epoch's checkpoint is an ancestor of every slot checkpoint in that epoch.
fn derive_epoch_checkpoints<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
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
