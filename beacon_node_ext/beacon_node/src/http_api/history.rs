//! Finds the states that answer questions about past epochs.

use std::sync::Arc;

use api::server::{ApiError, ApiResult};
use types::{Epoch, Preset, Root, Slot, SlotCheckpoint};

use super::{ChainState, classify};
use crate::chain::BeaconChainView;

fn last_slot_of<P: Preset>(epoch: Epoch) -> Slot {
    let next = epoch.saturating_add(1).saturating_start_slot::<P>();
    next.saturating_sub(1)
}

/// The first epoch of this epoch's sync committee period.
pub(super) fn sync_period_start<P: Preset>(epoch: Epoch) -> Epoch {
    epoch.saturating_sub(epoch.0 % P::EPOCHS_PER_SYNC_COMMITTEE_PERIOD)
}

impl<P: Preset> BeaconChainView<P> {
    /// The post-state of block `root`, or a 404 if it is before this node's history.
    pub(super) fn stored_state(&self, root: Root) -> ApiResult<Arc<ChainState<P>>> {
        if self.store().slot_of(root)?.is_none() {
            return Err(ApiError::not_found(format!(
                "block {root} is before this node's history"
            )));
        }
        self.state_after(root).map_err(classify)
    }

    /// The last block up to the end of `epoch`, on the branch of `descendant`.
    pub(super) fn last_block_up_to(
        &self,
        epoch: Epoch,
        descendant: &ChainState<P>,
    ) -> ApiResult<Root> {
        let slot = last_slot_of::<P>(epoch);
        Ok(match descendant.get_block_root_at_slot(slot) {
            Ok(root) => root,
            Err(_) => self.latest_block(slot).map_err(classify)?.root,
        })
    }

    /// A state in `epoch`, with all of that epoch's blocks on the branch of `descendant`.
    pub(super) fn state_in(
        &self,
        epoch: Epoch,
        descendant: &ChainState<P>,
    ) -> ApiResult<Arc<ChainState<P>>> {
        let root = self.last_block_up_to(epoch, descendant)?;
        let mut state = self.stored_state(root)?;
        let first_slot = epoch.saturating_start_slot::<P>();
        if state.slot >= first_slot {
            return Ok(state);
        }
        // The head's advances are cached, and count from the latest of them.
        if root == self.head().root {
            return self.state_within_limit(first_slot);
        }
        let block = SlotCheckpoint {
            slot: state.slot,
            root,
        };
        self.check_advance_from(block, first_slot)?;
        state_processing::process_slots(Arc::make_mut(&mut state), first_slot)?;
        Ok(state)
    }

    /// The slot of the canonical state with this root, among those that the head state remembers.
    pub(super) fn slot_with_state(&self, root: Root) -> Option<Slot> {
        let head = &self.head_state;
        let remembered = head.slot.0.saturating_sub(P::SLOTS_PER_HISTORICAL_ROOT)..head.slot.0;
        let has_root = |slot: &u64| {
            let position = slot % P::SLOTS_PER_HISTORICAL_ROOT;
            head.state_roots.get(position as usize) == Some(&root)
        };
        remembered.rev().find(has_root).map(Slot)
    }
}
