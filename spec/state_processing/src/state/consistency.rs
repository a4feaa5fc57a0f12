//! The invariants that a state from outside must have before the transition can rely on them.

use types::{BeaconState, Preset, SlotVotes};

use crate::StateError;
use crate::error::require;

pub(super) fn check_consistency<P: Preset>(state: &BeaconState<P>) -> Result<(), StateError> {
    let lengths = [
        state.balances.len(),
        state.previous_epoch_participation.len(),
        state.current_epoch_participation.len(),
        state.inactivity_scores.len(),
    ];
    let registry_fits = lengths.iter().all(|len| *len == state.validators.len());
    require(
        registry_fits,
        StateError::Inconsistent("its per-validator lists differ in length"),
    )?;
    let Some(votes) = &state.wonderboom else {
        return Ok(());
    };

    let justified = &votes.justified_slot_checkpoints;
    let sorted = !justified.is_empty() && justified.is_sorted_by(|a, b| a.slot < b.slot);
    require(
        sorted,
        StateError::Inconsistent("its justified checkpoints are missing or out of order"),
    )?;
    let first_unsettled = votes.next_unsettled_epoch.start_slot::<P>()?;
    let first = votes
        .slot_votes
        .get(0)
        .map_or(state.slot, |record| record.slot);
    let records = votes
        .slot_votes
        .len()
        .saturating_sub(votes.get_pending_proof().is_some().into());
    let end = first.safe_add(records as u64)?;
    // During epoch processing, the state's own slot has its record too.
    let is_whole = first <= first_unsettled
        && (end == state.slot || end == state.slot.safe_add(1)?)
        && votes
            .slot_votes
            .iter()
            .take(records)
            .map(|record| record.slot.0)
            .eq(first.0..end.0);
    let is_closed = |proof: &SlotVotes| proof.slot.saturating_add(P::SLOTS_PER_EPOCH) < state.slot;
    require(
        votes
            .get_pending_proof()
            .is_none_or(|proof| records > 0 && is_closed(proof)),
        StateError::Inconsistent("its pending proof is not for a closed slot"),
    )?;
    require(
        is_whole,
        StateError::Inconsistent(
            "its vote records do not run from the first unsettled slot to its own",
        ),
    )
}
