//! Former names of released items. Each forwards to the current name.

use types::{BitSet, Epoch, Gwei, Preset, Slot, WonderboomState};

use crate::{Committees, State, StateError};

impl<P: Preset> State<P> {
    /// The former name of [`Self::wonderboom`].
    #[deprecated(note = "use `wonderboom`")]
    pub fn votes(&self) -> Result<&WonderboomState<P>, StateError> {
        self.wonderboom()
    }

    /// The former name of [`Self::get_slashed_indices`].
    #[deprecated(note = "use `get_slashed_indices`")]
    pub fn slashed(&self) -> &BitSet {
        self.get_slashed_indices()
    }

    /// The former name of [`Self::get_stake`].
    #[deprecated(note = "use `get_stake`")]
    pub fn stake_of(&self, validators: &BitSet) -> Result<Gwei, StateError> {
        self.get_stake(validators)
    }

    /// The former name of [`Self::get_active_validator_indices`].
    #[deprecated(note = "use `get_active_validator_indices`")]
    pub fn active_at(&self, epoch: Epoch) -> Result<&BitSet, StateError> {
        self.get_active_validator_indices(epoch)
    }
}

impl Committees {
    /// The former name of [`Self::get_committee_count_per_slot`].
    #[deprecated(note = "use `get_committee_count_per_slot`")]
    pub fn per_slot(&self) -> u64 {
        self.get_committee_count_per_slot()
    }

    /// The former name of [`Self::get_beacon_committee`].
    #[deprecated(note = "use `get_beacon_committee`")]
    pub fn get(&self, slot: Slot, index: u64) -> Option<&[usize]> {
        self.get_beacon_committee(slot, index)
    }
}

/// Re-exported by [`crate::block`].
pub(crate) mod block {
    use types::{BitSet, Gwei, Preset, ValidatorIndex, VoteAggregate, VoteData};

    use crate::{BlockError, State, StateError};

    /// The former name of [`crate::block::get_bitmap_budget`].
    #[deprecated(note = "use `get_bitmap_budget`")]
    pub fn bitmap_budget(validators: usize) -> usize {
        crate::block::get_bitmap_budget(validators)
    }

    /// The former name of [`crate::block::get_aggregates_signers`].
    #[deprecated(note = "use `get_aggregates_signers`")]
    pub fn get_vote_signers<P: Preset>(
        state: &State<P>,
        aggregates: &[VoteAggregate],
    ) -> Result<Vec<BitSet>, BlockError> {
        crate::block::get_aggregates_signers(state, aggregates)
    }

    /// The former name of [`crate::block::is_matching`].
    #[deprecated(note = "use `is_matching`")]
    pub fn is_matching_vote<P: Preset>(
        state: &State<P>,
        data: &VoteData,
    ) -> Result<bool, StateError> {
        crate::block::is_matching(state, data)
    }

    /// The former name of [`crate::block::get_sync_committee_rewards`].
    #[deprecated(note = "use `get_sync_committee_rewards`")]
    pub fn get_sync_committee_stakes<P: Preset>(
        state: &State<P>,
    ) -> Result<(Vec<ValidatorIndex>, Gwei), StateError> {
        crate::block::get_sync_committee_rewards(state)
    }
}

/// Re-exported by [`crate::epoch`].
pub(crate) mod epoch {
    use types::{Epoch, Preset};

    use crate::epoch::RewardsBreakdown;
    use crate::{State, StateError};

    /// The former name of [`RewardsBreakdown`].
    #[deprecated(note = "use `RewardsBreakdown`")]
    pub type Settlement = RewardsBreakdown;

    /// The former name of [`crate::epoch::get_rewards_breakdown`].
    #[deprecated(note = "use `get_rewards_breakdown`")]
    pub fn get_settlement<P: Preset>(
        state: &State<P>,
        epoch: Epoch,
    ) -> Result<RewardsBreakdown, StateError> {
        crate::epoch::get_rewards_breakdown(state, epoch)
    }
}
