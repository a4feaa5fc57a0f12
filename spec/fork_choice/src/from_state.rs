//! What fork choice needs to know of a beacon state.

use bitmap::BitSet;
use state_processing::block::{get_aggregates_signers, get_attesting_indices};
use state_processing::epoch::process_justification_and_finalization;
use state_processing::{BlockError, State, last_slot_to_prove};
use types::{AttestationData, BeaconBlock, Gwei, Preset, Root, Slot, SlotCheckpoint};

use crate::{BlockSummary, Error, ForkChoice, JustifiedBalances};

impl BlockSummary {
    pub(crate) fn of<P: Preset>(
        root: Root,
        block: &BeaconBlock<P>,
        post_state: &State<P>,
    ) -> Result<Self, BlockError> {
        let (justified, finalized) = get_held_checkpoints(post_state)?;
        Ok(Self {
            root,
            parent: block.parent_root,
            slot: block.slot,
            justified,
            finalized,
        })
    }
}

/// The justified and the finalized checkpoint that a state holds. For a Fulu state they are the
/// unrealized ones, which the end of its epoch would give.
fn get_held_checkpoints<P: Preset>(
    state: &State<P>,
) -> Result<(SlotCheckpoint, SlotCheckpoint), BlockError> {
    if let Some(votes) = &state.wonderboom {
        return Ok((
            votes.get_latest_justified(),
            votes.finalized_slot_checkpoint,
        ));
    }
    let mut pulled_up = state.clone();
    process_justification_and_finalization(&mut pulled_up)?;
    let justified = pulled_up
        .current_justified_checkpoint
        .compute_slot_checkpoint::<P>();
    let finalized = pulled_up
        .finalized_checkpoint
        .compute_slot_checkpoint::<P>();
    Ok((justified, finalized))
}

/// Whether a block justifies more than its parent, whose justified checkpoint is `inherited`, and
/// other branches have under a quarter of an epoch left to prove that.
fn is_fragile<P: Preset>(
    block: &BlockSummary,
    inherited: SlotCheckpoint,
    post_state: &State<P>,
) -> bool {
    let last_chance = last_slot_to_prove::<P>(post_state.config(), block.justified.slot);
    post_state.wonderboom.is_some()
        && inherited.slot < block.justified.slot
        && last_chance < block.slot.saturating_add(P::SLOTS_PER_EPOCH / 4)
}

/// Who signed each of the block's attestations.
pub(crate) fn attesters<P: Preset>(
    block: &BeaconBlock<P>,
    post_state: &State<P>,
) -> Result<Vec<(AttestationData, BitSet)>, BlockError> {
    let attestations = block.body.attestations.iter();
    attestations
        .map(|attestation| {
            let attesters = get_attesting_indices(post_state, attestation)?;
            Ok((attestation.data, BitSet::from_members(0, attesters)))
        })
        .collect()
}

impl ForkChoice {
    /// [`Self::on_block`] for a whole valid block: it also counts the block's votes and
    /// attestations, and stops counting the validators that it slashes.
    pub fn on_executed_block<P: Preset>(
        &mut self,
        root: Root,
        block: &BeaconBlock<P>,
        post_state: &State<P>,
        timely: bool,
        current_slot: Slot,
    ) -> Result<Vec<BlockSummary>, Error> {
        let aggregates = block
            .body
            .wonderboom
            .as_ref()
            .map_or(&[][..], |body| &body.vote_aggregates);
        let signers = get_aggregates_signers(post_state, aggregates)?;
        let attesters = attesters(block, post_state)?;
        let summary = BlockSummary::of(root, block, post_state)?;
        let inherited = self.get_held_justified(block.parent_root);
        let abandoned = self.on_block(summary, timely)?;
        if inherited.is_some_and(|inherited| is_fragile(&summary, inherited, post_state)) {
            self.fragile.insert(root);
        }
        if current_slot > block.slot {
            self.arrivals.entry(root).or_insert(current_slot);
        }
        self.on_equivocation(post_state.get_slashed_indices());
        for (data, attesters) in attesters {
            self.count_attestations(data.beacon_block_root, &attesters);
        }
        for (aggregate, signers) in aggregates.iter().zip(&signers) {
            self.on_vote_data(aggregate.data, signers, current_slot.max(block.slot));
        }
        Ok(abandoned)
    }
}

impl<P: Preset> JustifiedBalances for State<P> {
    fn weigh(&self, validators: &BitSet) -> Gwei {
        let counted = self
            .get_active_validator_indices(self.get_current_epoch())
            .map(|active| {
                validators
                    .intersection(active)
                    .difference(self.get_slashed_indices())
            });
        // Neither step can fail: the state has already summed all of its active validators.
        counted
            .and_then(|counted| self.get_stake(&counted))
            .unwrap_or(0)
    }

    /// A share of a slot's committee, as in Fulu. After the fork, that committee is all active
    /// validators.
    fn proposer_boost(&self) -> Gwei {
        self.proposer_boost_among(self.get_total_active_balance())
    }

    /// At least one Gwei, so that it breaks a tie even if nobody is voting.
    fn proposer_boost_among(&self, voting: Gwei) -> Gwei {
        (voting.saturating_mul(self.config().proposer_score_boost) / 100).max(1)
    }
}
