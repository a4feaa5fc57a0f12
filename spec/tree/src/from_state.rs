//! What the tree and the packer need to know of a beacon state.

use state_processing::State;
use state_processing::block::{bitmap_budget, is_matching_vote, validate_vote_data};
use types::{BitSet, DomainType, Epoch, Preset, Slot, VoteData};

use crate::{BasisError, ChainView, Included, TreeBasis};

impl TreeBasis {
    /// The basis for the state's current or next epoch.
    pub fn of_state<P: Preset>(state: &State<P>, epoch: Epoch) -> Result<Self, BasisError> {
        let seed = state.get_seed(epoch, DomainType::Vote)?;
        let members = state.tree_members(epoch)?;
        Ok(
            Self::new(seed, P::SHUFFLE_ROUND_COUNT as u8, &members, state.config())?
                .with_regions(state.tree_regions(epoch)?),
        )
    }
}

/// A block's parent state, advanced to the block's slot.
pub struct StateView<'a, P: Preset> {
    pub state: &'a State<P>,
    /// The bytes of bitmaps in the block's other operations.
    pub spent: usize,
}

impl<P: Preset> ChainView for StateView<'_, P> {
    fn slot(&self) -> Slot {
        self.state.slot
    }

    fn budget(&self) -> usize {
        bitmap_budget(self.state.validators.len()).saturating_sub(self.spent)
    }

    fn active(&self, slot: Slot) -> Option<&BitSet> {
        self.state.active_at(slot.epoch::<P>()).ok()
    }

    fn included(&self, data: &VoteData) -> Option<Included<'_>> {
        validate_vote_data(self.state, data).ok()?;
        let record = self.state.votes().ok()?.votes_at(data.target.slot)?;
        let matching = is_matching_vote(self.state, data).ok()?;
        // A matching vote can complete a quorum even if its signer has another one in.
        Some(Included {
            validators: if matching {
                &record.matching
            } else {
                &record.included
            },
            matching,
        })
    }
}
