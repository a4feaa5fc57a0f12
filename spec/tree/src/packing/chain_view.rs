//! What packing needs to know of the chain that a block is built on.

use state_processing::State;
use state_processing::block::{get_bitmap_budget, is_matching, validate_vote_data};
use types::{BitSet, Preset, Slot, VoteData};

/// The chain that a block is being built on. A node uses [`StateView`].
pub trait ChainView {
    /// The block's slot.
    fn slot(&self) -> Slot;

    /// The bytes that the block's bitmaps may take.
    fn budget(&self) -> usize;

    /// The validators that could vote in a slot.
    fn active(&self, slot: Slot) -> Option<&BitSet>;

    /// The votes that the chain has for `data`; `None` if the block cannot include `data`, that is,
    /// if the specification's `is_includable` is false.
    fn included(&self, data: &VoteData) -> Option<Included<'_>>;
}

/// What the chain already has for a `VoteData`.
pub struct Included<'a> {
    /// The validators whose vote would add nothing: the chain's share of the specification's
    /// `get_counted_voters`.
    pub validators: &'a BitSet,
    /// Whether votes with this data can justify: the specification's `is_matching`.
    pub matching: bool,
}

/// The [`ChainView`] of a beacon state.
pub struct StateView<'a, P: Preset> {
    /// The parent's post-state, advanced to the block's slot.
    pub state: &'a State<P>,
    /// The bytes of bitmaps in the block's other operations.
    pub spent: usize,
}

impl<P: Preset> ChainView for StateView<'_, P> {
    fn slot(&self) -> Slot {
        self.state.slot
    }

    fn budget(&self) -> usize {
        get_bitmap_budget(self.state.validators.len()).saturating_sub(self.spent)
    }

    fn active(&self, slot: Slot) -> Option<&BitSet> {
        self.state
            .get_active_validator_indices(slot.epoch::<P>())
            .ok()
    }

    fn included(&self, data: &VoteData) -> Option<Included<'_>> {
        validate_vote_data(self.state, data).ok()?;
        let record = self
            .state
            .wonderboom()
            .ok()?
            .get_slot_votes(data.target.slot)?;
        let matching = is_matching(self.state, data).ok()?;
        // A matching vote can complete a quorum even if its signer has another vote included.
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
