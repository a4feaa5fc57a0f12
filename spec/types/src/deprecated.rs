//! Former names of released items. Each forwards to the current name.

use crate::{
    BeaconState, Checkpoint, Config, Epoch, GatewayRecord, Gwei, Preset, Region, Root, Slot,
    SlotCheckpoint, SlotVotes, Validator, Version, VoteData, WonderboomBody, WonderboomState,
};

impl<P: Preset> BeaconState<P> {
    /// The former name of [`Self::get_current_epoch`].
    #[deprecated(note = "use `get_current_epoch`")]
    pub fn current_epoch(&self) -> Epoch {
        self.get_current_epoch()
    }

    /// The former name of [`Self::get_previous_epoch`].
    #[deprecated(note = "use `get_previous_epoch`")]
    pub fn previous_epoch(&self) -> Epoch {
        self.get_previous_epoch()
    }
}

impl<P: Preset> WonderboomState<P> {
    /// The former name of [`Self::get_latest_justified`].
    #[deprecated(note = "use `get_latest_justified`")]
    pub fn justified(&self) -> SlotCheckpoint {
        self.get_latest_justified()
    }

    /// The former name of [`Self::get_slot_votes`].
    #[deprecated(note = "use `get_slot_votes`")]
    pub fn votes_at(&self, slot: Slot) -> Option<&SlotVotes> {
        self.get_slot_votes(slot)
    }
}

impl<P: Preset> WonderboomBody<P> {
    /// The former name of [`Self::count_bitmap_bytes`].
    #[deprecated(note = "use `count_bitmap_bytes`")]
    pub fn bitmap_bytes(&self) -> usize {
        self.count_bitmap_bytes()
    }
}

impl Checkpoint {
    /// The former name of [`Self::compute_slot_checkpoint`].
    #[deprecated(note = "use `compute_slot_checkpoint`")]
    pub fn as_slot<P: Preset>(self) -> SlotCheckpoint {
        self.compute_slot_checkpoint::<P>()
    }
}

impl Validator {
    /// The former name of [`Self::is_active_validator`].
    #[deprecated(note = "use `is_active_validator`")]
    pub fn is_active(&self, epoch: Epoch) -> bool {
        self.is_active_validator(epoch)
    }

    /// The former name of [`Self::is_slashable_validator`].
    #[deprecated(note = "use `is_slashable_validator`")]
    pub fn is_slashable(&self, epoch: Epoch) -> bool {
        self.is_slashable_validator(epoch)
    }

    /// The former name of [`Self::get_max_effective_balance`].
    #[deprecated(note = "use `get_max_effective_balance`")]
    pub fn max_effective_balance(&self) -> Gwei {
        self.get_max_effective_balance()
    }
}

impl VoteData {
    /// The former name of [`Self::is_slashable_vote_data`].
    #[deprecated(note = "use `is_slashable_vote_data`")]
    pub fn is_slashable_with(&self, other: &Self) -> bool {
        self.is_slashable_vote_data(other)
    }
}

impl Region {
    /// The former name of [`Self::get_prefix`].
    #[deprecated(note = "use `get_prefix`")]
    pub fn prefix(self, depth: usize) -> Option<Self> {
        self.get_prefix(depth)
    }

    /// The former name of [`Self::is_well_formed_region`].
    #[deprecated(note = "use `is_well_formed_region`")]
    pub fn is_well_formed(self) -> bool {
        self.is_well_formed_region()
    }
}

impl Config {
    /// The former name of [`Self::compute_fork_version`].
    #[deprecated(note = "use `compute_fork_version`")]
    pub fn fork_version_at(&self, epoch: Epoch) -> Version {
        self.compute_fork_version(epoch)
    }
}

impl GatewayRecord {
    /// The former name of [`Self::compute_record_root`].
    #[deprecated(note = "use `compute_record_root`")]
    pub fn signing_root(&self, domain: Root) -> Root {
        self.compute_record_root(domain)
    }
}
