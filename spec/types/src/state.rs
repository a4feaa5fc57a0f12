//! The beacon state.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_utils::quoted_u64;
use ssz_types::{BitVector, VariableList};
use typenum::{U4, U1024, U16777216, U134217728, U1099511627776};

use crate::forked::Added;
use crate::{
    BeaconBlockHeader, Checkpoint, DomainType, Epoch, Eth1Data, ExecutionPayloadHeader, Fork,
    ForkName, Gwei, PendingConsolidation, PendingDeposit, PendingPartialWithdrawal, Preset, Root,
    Slot, SlotCheckpoint, SlotVotes, SyncCommittee, Validator, ValidatorIndex, compute_domain,
    quoted_list,
};

/// An SSZ list as a persistent Merkle tree. Pending writes go in a B-tree, since milhouse's default
/// allocates up to the highest index written.
pub type List<T, N> = milhouse::List<T, N, BTreeMap<usize, T>>;
/// An SSZ vector, stored like a [`List`].
pub type Vector<T, N> = milhouse::Vector<T, N, BTreeMap<usize, T>>;
/// A list with an entry for each validator.
pub type RegistryList<T> = List<T, U1099511627776>;

containers! {
    /// The roots of `block_roots` and `state_roots` for one past period.
    #[derive(Copy)]
    pub struct HistoricalSummary {
        block_summary_root: Root,
        state_summary_root: Root,
    }
}

forked_container! {
    forks: ForkName;

    /// The beacon state, in any fork.
    ///
    /// Call [`BeaconState::apply_updates`] between writing to a list and hashing.
    pub struct BeaconState<P> {
        #[serde(with = "quoted_u64")]
        genesis_time: u64,
        genesis_validators_root: Root,
        slot: Slot,
        fork: Fork,
        latest_block_header: BeaconBlockHeader,
        block_roots: Vector<Root, P::SlotsPerHistoricalRoot>,
        state_roots: Vector<Root, P::SlotsPerHistoricalRoot>,
        historical_roots: List<Root, U16777216>,
        eth1_data: Eth1Data,
        eth1_data_votes: List<Eth1Data, P::SlotsPerEth1VotingPeriod>,
        #[serde(with = "quoted_u64")]
        eth1_deposit_index: u64,
        validators: RegistryList<Validator>,
        #[serde(with = "quoted_list")]
        balances: RegistryList<Gwei>,
        randao_mixes: Vector<Root, P::EpochsPerHistoricalVector>,
        #[serde(with = "quoted_list")]
        slashings: Vector<Gwei, P::EpochsPerSlashingsVector>,
        #[serde(with = "quoted_list")]
        previous_epoch_participation: RegistryList<u8>,
        #[serde(with = "quoted_list")]
        current_epoch_participation: RegistryList<u8>,
        justification_bits: BitVector<U4>,
        previous_justified_checkpoint: Checkpoint,
        current_justified_checkpoint: Checkpoint,
        finalized_checkpoint: Checkpoint,
        #[serde(with = "quoted_list")]
        inactivity_scores: RegistryList<u64>,
        current_sync_committee: Arc<SyncCommittee<P>>,
        next_sync_committee: Arc<SyncCommittee<P>>,
        latest_execution_payload_header: ExecutionPayloadHeader,
        #[serde(with = "quoted_u64")]
        next_withdrawal_index: u64,
        next_withdrawal_validator_index: ValidatorIndex,
        historical_summaries: List<HistoricalSummary, U16777216>,
        #[serde(with = "quoted_u64")]
        deposit_requests_start_index: u64,
        #[serde(with = "quoted_u64")]
        deposit_balance_to_consume: Gwei,
        #[serde(with = "quoted_u64")]
        exit_balance_to_consume: Gwei,
        earliest_exit_epoch: Epoch,
        #[serde(with = "quoted_u64")]
        consolidation_balance_to_consume: Gwei,
        earliest_consolidation_epoch: Epoch,
        pending_deposits: List<PendingDeposit, U134217728>,
        pending_partial_withdrawals:
            List<PendingPartialWithdrawal, P::PendingPartialWithdrawalsLimit>,
        pending_consolidations: List<PendingConsolidation, P::PendingConsolidationsLimit>,
        proposer_lookahead: Vector<ValidatorIndex, P::ProposerLookaheadSlots>,
    } extensions {
        /// The fields that Wonderboom appends; `None` under Fulu.
        wonderboom: WonderboomState<P> = Added::InFork(ForkName::Wonderboom),
    }

    /// The fields that Wonderboom appends to the state.
    pub struct WonderboomState<P> {
        /// The highest justified checkpoints, oldest first. Never empty.
        justified_slot_checkpoints: VariableList<SlotCheckpoint, P::JustifiedCheckpointsLimit>,
        /// The highest finalized checkpoint.
        finalized_slot_checkpoint: SlotCheckpoint,
        /// The votes of consecutive slots up to the one before the state's, as far back as a reward
        /// can depend on them. The [pending proof](Self::get_pending_proof) follows them, if there
        /// is one.
        slot_votes: List<SlotVotes, U1024>,
        /// The first epoch whose window rewards have not been paid.
        next_unsettled_epoch: Epoch,
        /// Effective balances, in increments, when the seed of this epoch's trees was fixed.
        #[serde(with = "quoted_list")]
        tree_weights: RegistryList<u16>,
    } extensions {
        /// The fields for regions; `None` unless the network has `WONDERBOOM_REGIONS`.
        regional: RegionalState = Added::WithRegions,
    }

    /// The fields that the state has only on a network with regions. Each list holds a [`Region`],
    /// as a number, by validator index. A validator past a list's end has none.
    pub struct RegionalState {
        /// The regions that are registered now.
        #[serde(with = "quoted_list")]
        regions: RegistryList<u32>,
        /// The regions as they stood when the seed of the next epoch's trees was fixed.
        #[serde(with = "quoted_list")]
        next_tree_regions: RegistryList<u32>,
        /// The regions in this epoch's trees.
        #[serde(with = "quoted_list")]
        tree_regions: RegistryList<u32>,
    } extensions {}
}

impl<P: Preset> BeaconState<P> {
    /// The fields for regions, on a network that has them and after the fork.
    pub fn regional(&self) -> Option<&RegionalState> {
        self.wonderboom.as_ref()?.regional.as_ref()
    }

    /// Moves pending writes into the trees of the lists.
    pub fn apply_updates(&mut self) -> Result<(), milhouse::Error> {
        self.block_roots.apply_updates()?;
        self.state_roots.apply_updates()?;
        self.historical_roots.apply_updates()?;
        self.eth1_data_votes.apply_updates()?;
        self.validators.apply_updates()?;
        self.balances.apply_updates()?;
        self.randao_mixes.apply_updates()?;
        self.slashings.apply_updates()?;
        self.previous_epoch_participation.apply_updates()?;
        self.current_epoch_participation.apply_updates()?;
        self.inactivity_scores.apply_updates()?;
        self.historical_summaries.apply_updates()?;
        self.pending_deposits.apply_updates()?;
        self.pending_partial_withdrawals.apply_updates()?;
        self.pending_consolidations.apply_updates()?;
        self.proposer_lookahead.apply_updates()?;
        if let Some(wonderboom) = &mut self.wonderboom {
            wonderboom.slot_votes.apply_updates()?;
            wonderboom.tree_weights.apply_updates()?;
            if let Some(regional) = &mut wonderboom.regional {
                regional.regions.apply_updates()?;
                regional.next_tree_regions.apply_updates()?;
                regional.tree_regions.apply_updates()?;
            }
        }
        Ok(())
    }

    /// The epoch of the state's slot.
    pub fn get_current_epoch(&self) -> Epoch {
        self.slot.epoch::<P>()
    }

    /// The epoch before the current one, or epoch 0 in epoch 0.
    pub fn get_previous_epoch(&self) -> Epoch {
        self.get_current_epoch().saturating_sub(1)
    }

    /// The signing domain for a message of `epoch`, by the fork versions in this state.
    pub fn get_domain(&self, domain_type: DomainType, epoch: Epoch) -> Root {
        let version = if epoch < self.fork.epoch {
            self.fork.previous_version
        } else {
            self.fork.current_version
        };
        compute_domain(domain_type, version, self.genesis_validators_root)
    }
}

impl<P: Preset> WonderboomState<P> {
    /// The latest justified checkpoint.
    pub fn get_latest_justified(&self) -> SlotCheckpoint {
        self.justified_slot_checkpoints
            .last()
            .copied()
            .unwrap_or_default()
    }

    /// Where `slot` is in `slot_votes`, if it is there.
    pub fn position_of(&self, slot: Slot) -> Option<usize> {
        let position = slot.0.checked_sub(self.slot_votes.get(0)?.slot.0)? as usize;
        let records = self
            .slot_votes
            .len()
            .saturating_sub(self.get_pending_proof().is_some().into());
        (position < records).then_some(position)
    }

    /// The carried votes for a closed slot so far, in `matching`. Its `included` has length zero.
    pub fn get_pending_proof(&self) -> Option<&SlotVotes> {
        let last = self.slot_votes.get(self.slot_votes.len().checked_sub(1)?)?;
        matches!(last.included.len(), 0).then_some(last)
    }

    /// The votes that the chain has included for `slot`, if the state still has that record.
    pub fn get_slot_votes(&self, slot: Slot) -> Option<&SlotVotes> {
        self.slot_votes.get(self.position_of(slot)?)
    }
}
