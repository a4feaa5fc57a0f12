//! What fork choice needs to know of a beacon state.

use bitmap::BitSet;
use state_processing::{State, StateError};
use types::{Gwei, Preset, Root};

use crate::{BlockSummary, Scale};

impl BlockSummary {
    /// `state` is the post-state of the block with this root.
    pub fn new<P: Preset>(root: Root, state: &State<P>) -> Result<Self, StateError> {
        let (header, votes) = (&state.latest_block_header, state.votes()?);
        let (justified, finalized) = (votes.justified(), votes.finalized_slot_checkpoint);
        Ok(Self { root, parent: header.parent_root, slot: header.slot, justified, finalized })
    }
}

impl<P: Preset> Scale for State<P> {
    fn weigh(&self, validators: &BitSet) -> Gwei {
        let counted = self
            .active_at(self.current_epoch())
            .map(|active| validators.intersection(active).difference(self.slashed()));
        // Neither step can fail: the state has already summed all of its active validators.
        counted.and_then(|counted| self.stake_of(&counted)).unwrap_or(0)
    }

    /// A share of a slot's committee, as in Fulu. That committee is now everyone.
    fn proposer_boost(&self) -> Gwei {
        self.get_total_active_balance().saturating_mul(self.config().proposer_score_boost) / 100
    }
}
