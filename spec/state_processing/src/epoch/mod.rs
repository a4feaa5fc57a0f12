//! Epoch processing. The steps are public so that the conformance vectors can run them alone.
//!
//! Implements "Epoch processing" in
//! [Fulu](https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/beacon-chain.md) and
//! in `spec/wonderboom/beacon-chain.md`.

mod breakdown;
mod justification;
mod queues;
mod registry;
mod resets;
mod rewards;
mod windows;

pub use breakdown::{
    RewardsBreakdown, SlotCoverage, get_coverage, get_rewards_breakdown, get_window_deltas,
};
pub use justification::process_justification_and_finalization;
pub use queues::{process_pending_consolidations, process_pending_deposits};
pub use registry::{
    process_effective_balance_updates, process_registry_updates, process_slashings,
};
pub use resets::*;
pub use rewards::{
    Delta, Deltas, get_attestation_deltas, process_inactivity_updates,
    process_rewards_and_penalties,
};
use types::Preset;
pub use windows::{get_settlement_slot, process_window_rewards};

pub use crate::deprecated::epoch::*;
pub use crate::regions::process_region_updates;
use crate::{State, StateError};

/// Runs all steps at the end of an epoch.
///
/// The state is left at the epoch's last slot, with caches for that epoch. Only `process_slots` can
/// take it further.
#[inline(never)]
pub fn process_epoch<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let forked = state.wonderboom.is_some();
    process_justification_and_finalization(state)?;
    // The attestations of the last Fulu epoch are paid at the end of the fork epoch.
    if !forked || state.get_current_epoch() == state.fork.epoch {
        process_inactivity_updates(state)?;
        process_rewards_and_penalties(state)?;
    }
    if forked {
        process_window_rewards(state)?;
    }
    process_registry_updates(state)?;
    process_slashings(state)?;
    process_eth1_data_reset(state)?;
    process_pending_deposits(state)?;
    process_pending_consolidations(state)?;
    if forked {
        process_tree_weights(state)?;
    }
    if state.regional().is_some() {
        process_region_updates(state)?;
    }
    process_effective_balance_updates(state)?;
    process_slashings_reset(state)?;
    process_randao_mixes_reset(state)?;
    process_historical_summaries_update(state)?;
    process_participation_flag_updates(state)?;
    process_sync_committee_updates(state)?;
    process_proposer_lookahead(state)
}
