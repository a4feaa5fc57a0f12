//! What rolls over from one epoch to the next.

use std::sync::Arc;

use safe_arith::SafeArith;
use tree_hash::TreeHash;
use types::constants::MIN_SEED_LOOKAHEAD;
use types::{HistoricalSummary, List, Preset, Vector};

use crate::state::ring_entry_mut;
use crate::{State, StateError};

/// Whether the current epoch is the last in a period of this many epochs.
fn ends_period<P: Preset>(state: &State<P>, epochs: u64) -> Result<bool, StateError> {
    Ok(state.get_current_epoch().0.safe_add(1)?.safe_rem(epochs)? == 0)
}

/// Clears the Eth1 data votes at the end of a voting period.
pub fn process_eth1_data_reset<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    if ends_period(state, P::EPOCHS_PER_ETH1_VOTING_PERIOD)? {
        state.inner.eth1_data_votes = List::empty();
    }
    Ok(())
}

/// Keeps the ending epoch's effective balances, from which the next epoch's trees were drawn.
pub fn process_tree_weights<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let weights = state.compute_tree_weights()?;
    let kept = &mut state.wonderboom_mut()?.tree_weights;
    if !weights.iter().eq(kept.iter()) {
        *kept = weights;
    }
    Ok(())
}

/// Clears the next epoch's entry of slashed balances.
pub fn process_slashings_reset<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let next_epoch = state.get_current_epoch().safe_add(1)?;
    *ring_entry_mut(&mut state.inner.slashings, next_epoch.0)? = 0;
    Ok(())
}

/// Starts the next epoch's RANDAO mix from this epoch's.
pub fn process_randao_mixes_reset<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let epoch = state.get_current_epoch();
    *ring_entry_mut(&mut state.inner.randao_mixes, epoch.safe_add(1)?.0)? =
        state.get_randao_mix(epoch)?;
    Ok(())
}

/// Adds a summary of the block and state roots, each time that they have been filled.
pub fn process_historical_summaries_update<P: Preset>(
    state: &mut State<P>,
) -> Result<(), StateError> {
    if ends_period(
        state,
        P::SLOTS_PER_HISTORICAL_ROOT.safe_div(P::SLOTS_PER_EPOCH)?,
    )? {
        let state = &mut state.inner;
        state.apply_updates()?;
        state.historical_summaries.push(HistoricalSummary {
            block_summary_root: state.block_roots.tree_hash_root(),
            state_summary_root: state.state_roots.tree_hash_root(),
        })?;
    }
    Ok(())
}

/// Makes this epoch's participation flags the previous epoch's, and starts new ones.
pub fn process_participation_flag_updates<P: Preset>(
    state: &mut State<P>,
) -> Result<(), StateError> {
    let state = &mut state.inner;
    let empty = List::repeat(0, state.validators.len())?;
    state.previous_epoch_participation =
        std::mem::replace(&mut state.current_epoch_participation, empty);
    Ok(())
}

/// At the end of a period, moves to the next sync committee and draws the one after it.
pub fn process_sync_committee_updates<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    if ends_period(state, P::EPOCHS_PER_SYNC_COMMITTEE_PERIOD)? {
        let drawn = Arc::new(state.get_next_sync_committee()?);
        state.inner.current_sync_committee =
            std::mem::replace(&mut state.inner.next_sync_committee, drawn);
    }
    Ok(())
}

/// Drops this epoch's proposers from the lookahead, and draws those of the epoch after the next.
pub fn process_proposer_lookahead<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let drawn = state
        .get_beacon_proposer_indices(state.get_current_epoch().safe_add(MIN_SEED_LOOKAHEAD + 1)?)?;
    let kept = state.proposer_lookahead.iter().skip(drawn.len()).copied();
    state.inner.proposer_lookahead = Vector::try_from_iter(kept.chain(drawn))?;
    Ok(())
}
