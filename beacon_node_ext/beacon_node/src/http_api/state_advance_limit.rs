//! Limits how far an API request can make the node advance a state through empty slots.

use std::sync::Arc;

use api::server::{ApiError, ApiResult};
use types::{Preset, Slot, SlotCheckpoint};

use super::{ChainState, classify};
use crate::chain::BeaconChainView;

/// The limit on epochs times validators: 32 epoch transitions of 2^20 validators.
const MAX_WORK: u64 = 32 << 20;
/// A smaller registry counts as this size, since an epoch's slots have a fixed cost too.
const MIN_VALIDATORS: u64 = 1 << 14;

fn max_epochs(validators: usize) -> u64 {
    (MAX_WORK / MIN_VALIDATORS.max(validators as u64)).max(2)
}

impl<P: Preset> BeaconChainView<P> {
    /// Fails if `slot` is too far after `block` or, for the head, after its latest cached advance.
    pub(super) fn check_advance_from(&self, block: SlotCheckpoint, slot: Slot) -> ApiResult<()> {
        let is_head = block.root == self.head().root;
        let advanced = is_head.then(|| self.advanced(block.root, slot)).flatten();
        let from = advanced.map_or(block.slot, |state| state.slot);
        let limit = max_epochs(self.head_state.validators.len());
        if slot.epoch::<P>() <= from.epoch::<P>().saturating_add(limit) {
            return Ok(());
        }
        let reason = format!(
            "slot {slot} is over {limit} epochs after the block at slot {}",
            block.slot
        );
        Err(if is_head {
            ApiError::unavailable(reason)
        } else {
            ApiError::bad_request(reason)
        })
    }

    /// Fails if the canonical state at `slot` would take too long an advance.
    pub(crate) fn check_state_advance(&self, slot: Slot) -> ApiResult<()> {
        self.check_advance_from(self.latest_block(slot).map_err(classify)?, slot)
    }

    /// The canonical state at `slot`, if the advance to it is within the limit.
    pub(super) fn state_within_limit(&self, slot: Slot) -> ApiResult<Arc<ChainState<P>>> {
        self.check_state_advance(slot)?;
        self.state_at(slot).map_err(classify)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_epochs_crossed_fall_as_the_registry_grows() {
        assert_eq!(
            [0, 1 << 14, 1 << 20, 1 << 40].map(max_epochs),
            [2048, 2048, 32, 2]
        );
    }
}
