//! What fork choice needs to know of a beacon state.

use bitmap::BitSet;
use state_processing::block::{get_aggregates_signers, get_attesting_indices};
use state_processing::epoch::process_justification_and_finalization;
use state_processing::{BlockError, State, last_slot_to_prove};
use types::{AttestationData, BeaconBlock, Gwei, Preset, Root, Slot};

use crate::{BlockSummary, Error, ForkChoice, JustifiedBalances};

impl BlockSummary {
    pub(crate) fn of<P: Preset>(
        root: Root,
        block: &BeaconBlock<P>,
        post_state: &State<P>,
    ) -> Result<Self, BlockError> {
        let (justified, finalized) = match &post_state.wonderboom {
            Some(votes) => (
                votes.get_latest_justified(),
                votes.finalized_slot_checkpoint,
            ),
            None => {
                let mut pulled_up = post_state.clone();
                process_justification_and_finalization(&mut pulled_up)?;
                (
                    pulled_up
                        .current_justified_checkpoint
                        .compute_slot_checkpoint::<P>(),
                    pulled_up
                        .finalized_checkpoint
                        .compute_slot_checkpoint::<P>(),
                )
            }
        };
        Ok(Self {
            root,
            parent: block.parent_root,
            slot: block.slot,
            justified,
            finalized,
        })
    }
}

/// Who signed each of the block's attestations.
pub(crate) fn attesters<P: Preset>(
    block: &BeaconBlock<P>,
    post_state: &State<P>,
) -> Result<Vec<(AttestationData, BitSet)>, BlockError> {
    let attestations = block.body.attestations.iter();
    attestations
        .map(|it| {
            Ok((
                it.data,
                BitSet::from_members(0, get_attesting_indices(post_state, it)?),
            ))
        })
        .collect()
}

impl ForkChoice {
    /// Takes in a valid block with its votes and slashings. Otherwise it is [`Self::on_block`].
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
        let inherited = self
            .tree
            .get(&block.parent_root)
            .map(|parent| parent.justified.slot);
        let abandoned = self.on_block(summary, timely)?;
        let last_chance = last_slot_to_prove::<P>(post_state.config(), summary.justified.slot);
        if post_state.wonderboom.is_some()
            && inherited.is_some_and(|inherited| inherited < summary.justified.slot)
            && last_chance < block.slot.saturating_add(P::SLOTS_PER_EPOCH / 4)
        {
            self.fragile.insert(root);
        }
        if current_slot > block.slot {
            self.arrivals.entry(root).or_insert(current_slot);
        }
        self.on_equivocation(post_state.slashed());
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
            .map(|active| validators.intersection(active).difference(self.slashed()));
        // Neither step can fail: the state has already summed all of its active validators.
        counted
            .and_then(|counted| self.get_stake(&counted))
            .unwrap_or(0)
    }

    /// A share of a slot's committee, as in Fulu. That committee is now everyone.
    fn proposer_boost(&self) -> Gwei {
        self.proposer_boost_among(self.get_total_active_balance())
    }

    /// If nobody is voting, it still breaks a tie.
    fn proposer_boost_among(&self, voting: Gwei) -> Gwei {
        (voting.saturating_mul(self.config().proposer_score_boost) / 100).max(1)
    }
}
