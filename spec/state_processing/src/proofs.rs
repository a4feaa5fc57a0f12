//! Carried votes: the proof of a checkpoint that another branch has justified.
//!
//! Votes for a closed slot are *carried*. They add up in the state's pending proof, and do nothing
//! but justify. Implements "Carried votes" in `spec/wonderboom/beacon-chain.md`.

use types::{BitSet, Config, Preset, Slot, SlotCheckpoint, SlotVotes, VoteData, WonderboomState};

use crate::error::require;
use crate::{BlockError, State, StateError};

/// Whether votes with this data are for a closed slot, on a network that allows those.
pub(crate) fn is_carried<P: Preset>(state: &State<P>, data: &VoteData) -> bool {
    state.config.wonderboom_carried_votes
        && data.target.slot.saturating_add(P::SLOTS_PER_EPOCH) < state.slot
}

/// The last slot whose state can justify `slot`. Justifying a slot also sets its epoch's
/// checkpoint, so `block_roots` must reach back to that.
fn get_last_remembering_slot<P: Preset>(slot: Slot) -> Slot {
    slot.epoch::<P>()
        .saturating_start_slot::<P>()
        .saturating_add(P::SLOTS_PER_HISTORICAL_ROOT)
}

/// The last slot whose block can hold votes that justify `slot`.
pub fn last_slot_to_prove<P: Preset>(config: &Config, slot: Slot) -> Slot {
    if config.wonderboom_carried_votes {
        get_last_remembering_slot::<P>(slot)
    } else {
        slot.saturating_add(P::SLOTS_PER_EPOCH)
    }
}

/// Whether a proof could still justify `slot` in a state at `now`.
pub(crate) fn is_provable<P: Preset>(votes: &WonderboomState<P>, now: Slot, slot: Slot) -> bool {
    slot > votes.get_latest_justified().slot && now <= get_last_remembering_slot::<P>(slot)
}

fn check_carried_target<P: Preset>(
    state: &State<P>,
    checkpoint: SlotCheckpoint,
) -> Result<(), BlockError> {
    let target = checkpoint.slot;
    let justified = state.wonderboom()?.get_latest_justified().slot;
    require(
        target > justified,
        BlockError::CarriedTargetNotAhead { target, justified },
    )?;
    require(
        state.slot <= get_last_remembering_slot::<P>(target),
        BlockError::CarriedTargetForgotten { target },
    )?;
    require(
        checkpoint == state.get_slot_checkpoint(target)?,
        BlockError::CarriedTargetNotOnChain(checkpoint),
    )
}

/// Whether votes with this data can go in a block at the state's slot as carried votes.
pub(crate) fn validate_carried_data<P: Preset>(
    state: &State<P>,
    data: &VoteData,
) -> Result<(), BlockError> {
    let votes = state.wonderboom()?;
    let target = data.target.slot;
    require(
        target.epoch::<P>() >= state.fork.epoch,
        BlockError::VoteBeforeFork { target },
    )?;
    check_carried_target(state, data.target)?;
    let from = data.source.slot;
    require(
        from < target,
        BlockError::VoteSourceNotBeforeTarget { from, target },
    )?;
    let is_justified = votes.justified_slot_checkpoints.contains(&data.source);
    require(
        is_justified,
        BlockError::VoteSourceNotJustified(data.source),
    )
}

/// The voters of the pending proof, if it is for `data`; otherwise nobody.
pub(crate) fn get_carried_voters<P: Preset>(
    state: &State<P>,
    data: &VoteData,
) -> Result<BitSet, StateError> {
    let mut voters = BitSet::empty(state.validators.len());
    if let Some(proof) = state.wonderboom()?.get_pending_proof()
        && proof.source == data.source
        && proof.slot == data.target.slot
    {
        voters.union_with(&proof.matching);
    }
    Ok(voters)
}

/// Adds `signers` to the pending proof. A proof for other data is replaced.
pub(crate) fn record_carried_votes<P: Preset>(
    state: &mut State<P>,
    data: &VoteData,
    signers: &BitSet,
) -> Result<(), StateError> {
    let mut matching = get_carried_voters(state, data)?;
    matching.union_with(signers);
    let proof = SlotVotes {
        slot: data.target.slot,
        source: data.source,
        included: BitSet::empty(0),
        matching,
    };
    replace_pending_proof(state.wonderboom_mut()?, proof)?;
    Ok(())
}

/// Puts `entry` last in `slot_votes`, in place of the pending proof if there is one. Returns that
/// proof.
pub(crate) fn replace_pending_proof<P: Preset>(
    votes: &mut WonderboomState<P>,
    entry: SlotVotes,
) -> Result<Option<SlotVotes>, StateError> {
    let position = votes
        .get_pending_proof()
        .map(|_| votes.slot_votes.len().saturating_sub(1));
    if let Some(proof) = position.and_then(|position| votes.slot_votes.get_mut(position)) {
        return Ok(Some(std::mem::replace(proof, entry)));
    }
    votes.slot_votes.push(entry)?;
    Ok(None)
}

/// The checkpoint that the pending proof justifies, if it is complete. This is the test in the
/// specification's `process_pending_proof`; `process_slot_finality` stores the result.
pub(crate) fn get_proven_checkpoint<P: Preset>(
    state: &State<P>,
) -> Result<Option<SlotCheckpoint>, StateError> {
    let votes = state.wonderboom()?;
    if let Some(proof) = votes.get_pending_proof()
        && is_provable(votes, state.slot, proof.slot)
        && state.is_quorum(&proof.matching, true)?
    {
        return Ok(Some(state.get_slot_checkpoint(proof.slot)?));
    }
    Ok(None)
}
