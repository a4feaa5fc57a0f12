//! The outer loop of the transition: empty slots, then a block.
//!
//! These functions work on a state of either fork: see "Crossing the fork" in
//! `spec/wonderboom/fork.md`.

use std::sync::Arc;

use tree_hash::TreeHash;
use types::{BitSet, Preset, SignedBeaconBlock, Slot, SlotVotes};

use crate::error::require;
use crate::state::ring_entry_mut;
use crate::{BlockError, Signatures, State, StateError, block, epoch, proofs, upgrade};

/// Advances the state to the block's slot, and applies the block. Across the fork, this is what
/// `fork.md` calls `apply_block`.
pub fn state_transition<P: Preset>(
    state: &mut State<P>,
    block: &SignedBeaconBlock<P>,
    signatures: Signatures,
) -> Result<(), BlockError> {
    process_slots(state, block.message.slot)?;
    apply_block(state, block, signatures)
}

/// Applies a block to a state at its slot. Checks its state root, and its signatures if they are
/// being collected.
pub fn apply_block<P: Preset>(
    state: &mut State<P>,
    signed_block: &SignedBeaconBlock<P>,
    mut signatures: Signatures,
) -> Result<(), BlockError> {
    let block = &signed_block.message;
    block::verify_block_signature(state, signed_block, &mut signatures)?;
    block::process_block(state, block, &mut signatures)?;
    let (verified, computed) = rayon::join(|| signatures.verify(), || state.root());
    let claimed = block.state_root;
    let computed = computed?;
    verified?;
    require(
        claimed == computed,
        BlockError::WrongStateRoot { claimed, computed },
    )
}

/// Advances the state through empty slots to a later `slot`, with epoch processing and the fork's
/// upgrade on the way. Across the fork, this is what `fork.md` calls `advance_state`.
#[inline(never)]
pub fn process_slots<P: Preset>(state: &mut State<P>, slot: Slot) -> Result<(), StateError> {
    require(
        state.slot < slot,
        StateError::SlotNotAhead {
            state: state.slot,
            wanted: slot,
        },
    )?;
    while state.slot < slot {
        process_slot(state)?;
        let next = state.slot.safe_add(1)?;
        if next.epoch::<P>() == state.get_current_epoch() {
            state.inner.slot = next;
            continue;
        }
        epoch::process_epoch(state)?;
        state.inner.slot = next;
        state.inner.apply_updates()?;
        state.epoch_cache = Arc::new(state.epoch_cache.next(&state.inner, &state.pubkeys)?);
        if state.wonderboom.is_none()
            && state.get_current_epoch() == state.config.wonderboom_fork_epoch
        {
            upgrade::upgrade_to_wonderboom(state)?;
        }
    }
    Ok(state.inner.apply_updates()?)
}

/// Ends the state's slot: stores its roots and, after the fork, starts its record of votes.
fn process_slot<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let state_root = state.root()?;
    let state = &mut state.inner;
    *ring_entry_mut(&mut state.state_roots, state.slot.0)? = state_root;
    if state.latest_block_header.state_root.is_zero() {
        state.latest_block_header.state_root = state_root;
    }
    *ring_entry_mut(&mut state.block_roots, state.slot.0)? =
        state.latest_block_header.tree_hash_root();
    if let Some(votes) = &mut state.wonderboom {
        require(
            votes.get_slot_votes(state.slot).is_none(),
            StateError::Inconsistent("its slot has ended already"),
        )?;
        let nobody = BitSet::empty(state.validators.len());
        let source = votes.get_latest_justified();
        let record = SlotVotes {
            slot: state.slot,
            source,
            included: nobody.clone(),
            matching: nobody,
        };
        if let Some(proof) = proofs::replace_pending_proof(votes, record)?
            && proofs::is_provable(votes, state.slot, proof.slot)
        {
            votes.slot_votes.push(proof)?;
        }
    }
    Ok(())
}
