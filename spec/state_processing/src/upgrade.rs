//! The change from Fulu to Wonderboom.
//!
//! Implements "Upgrading the state" in `spec/wonderboom/fork.md`.

use types::{Fork, List, Preset, RegionalState, WonderboomState};

use crate::{State, StateError};

/// Adds Wonderboom's fields to a Fulu state. `process_slots` calls it at the first slot of the fork
/// epoch, after Fulu's epoch processing.
pub fn upgrade_to_wonderboom<P: Preset>(state: &mut State<P>) -> Result<(), StateError> {
    let epoch = state.get_current_epoch();
    state.inner.wonderboom = Some(WonderboomState {
        justified_slot_checkpoints: vec![
            state
                .current_justified_checkpoint
                .compute_slot_checkpoint::<P>(),
        ]
        .try_into()?,
        finalized_slot_checkpoint: state.finalized_checkpoint.compute_slot_checkpoint::<P>(),
        slot_votes: List::empty(),
        next_unsettled_epoch: epoch,
        tree_weights: state.compute_tree_weights()?,
        regional: state.config.wonderboom_regions.then(RegionalState::default),
    });
    let previous_version = state.fork.current_version;
    let current_version = state.config.wonderboom_fork_version;
    state.inner.fork = Fork {
        previous_version,
        current_version,
        epoch,
    };
    Ok(())
}
