//! What fork choice needs to know of a beacon state.

use bitmap::BitSet;
use state_processing::block::get_vote_signers;
use state_processing::{BlockError, State};
use types::{BeaconBlock, Gwei, Preset, Root, Slot};

use crate::{BlockSummary, Error, ForkChoice, Scale};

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
        let votes = post_state.votes().map_err(BlockError::from)?;
        let aggregates = block.body.wonderboom.as_ref().map_or(&[][..], |body| &body.vote_aggregates);
        let signers = get_vote_signers(post_state, aggregates)?;
        let (justified, finalized) = (votes.justified(), votes.finalized_slot_checkpoint);
        let abandoned = self.on_block(
            BlockSummary { root, parent: block.parent_root, slot: block.slot, justified, finalized },
            timely,
        )?;
        self.on_equivocation(post_state.slashed());
        for (aggregate, signers) in aggregates.iter().zip(&signers) {
            self.on_votes(aggregate.data.target, signers, current_slot.max(block.slot));
        }
        Ok(abandoned)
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
