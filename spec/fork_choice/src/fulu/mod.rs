//! Fulu's fork choice: LMD-GHOST over blocks, with a checkpoint in every epoch.
//!
//! Implements [the fork choice of
//! Fulu](https://github.com/ethereum/consensus-specs/blob/master/specs/fulu/fork-choice.md), most
//! of which it inherits from Phase 0. A checkpoint is held as its epoch's first slot. Unlike the
//! specification's store, this one prunes what finality cuts off.

mod proposer_head;

use std::collections::HashMap;
use std::marker::PhantomData;

use bitmap::BitSet;
use state_processing::State;
use types::{
    AttestationData, BeaconBlock, Checkpoint, Epoch, Gwei, Preset, Root, Slot, SlotCheckpoint,
    ValidatorIndex,
};

use crate::from_state::attesters;
use crate::votes::LatestVotes;
use crate::{BlockSummary, BlockTree, Error, ForkChoice};

/// The fork choice store before the fork.
///
/// Wherever a method takes a `justified_state`, that is the state of the justified checkpoint's
/// block, advanced to the checkpoint's slot.
#[derive(Debug, Clone)]
pub struct FuluForkChoice<P> {
    /// The blocks, whose summaries hold their unrealized checkpoints.
    tree: BlockTree,
    details: HashMap<Root, BlockDetails>,
    slot: Slot,
    justified: SlotCheckpoint,
    unrealized_justified: SlotCheckpoint,
    unrealized_finalized: SlotCheckpoint,
    /// The latest messages. Each is keyed by the first slot of its epoch and the head that it
    /// names.
    votes: LatestVotes,
    boosted: Option<Root>,
    preset: PhantomData<P>,
}

#[derive(Debug, Clone, Copy)]
struct BlockDetails {
    proposer: ValidatorIndex,
    timely: bool,
    /// The realized justified checkpoint of the post-state.
    justified: SlotCheckpoint,
}

/// The checkpoint with the higher slot, or `old` in a tie.
fn later(old: SlotCheckpoint, new: SlotCheckpoint) -> SlotCheckpoint {
    if new.slot > old.slot { new } else { old }
}

impl<P: Preset> FuluForkChoice<P> {
    /// Starts from a block that is trusted to be final, as the checkpoint of the first epoch that
    /// starts at or after it.
    pub fn get_forkchoice_store(block: SlotCheckpoint) -> Self {
        let epoch = Epoch(block.slot.0.div_ceil(P::SLOTS_PER_EPOCH));
        let anchor = Checkpoint {
            epoch,
            root: block.root,
        }
        .compute_slot_checkpoint::<P>();
        Self {
            tree: BlockTree::new(anchor, block.slot),
            details: HashMap::new(),
            slot: block.slot,
            justified: anchor,
            unrealized_justified: anchor,
            unrealized_finalized: anchor,
            votes: LatestVotes::default(),
            boosted: None,
            preset: PhantomData,
        }
    }

    /// The finalized block and its descendants.
    pub fn tree(&self) -> &BlockTree {
        &self.tree
    }

    /// The store's justified checkpoint.
    pub fn justified(&self) -> SlotCheckpoint {
        self.justified
    }

    /// The block that has the proposer boost in this slot: the specification's
    /// `proposer_boost_root`.
    pub fn boosted(&self) -> Option<Root> {
        self.boosted
    }

    fn get_current_store_epoch(&self) -> Epoch {
        self.slot.epoch::<P>()
    }

    /// Advances the store to `slot`. A new epoch realizes the unrealized checkpoints. Returns the
    /// blocks that can no longer become canonical, which are pruned.
    pub fn on_tick(&mut self, slot: Slot) -> Vec<BlockSummary> {
        let epoch = self.get_current_store_epoch();
        if slot > self.slot {
            self.slot = slot;
            self.boosted = None;
        }
        if self.get_current_store_epoch() == epoch {
            return Vec::new();
        }
        self.update_checkpoints(self.unrealized_justified, self.unrealized_finalized)
    }

    /// Adds a valid block with its attestations and slashings. `timely` says that it arrived in its
    /// own slot, before the attestation deadline. Returns the blocks that are pruned.
    pub fn on_block(
        &mut self,
        root: Root,
        block: &BeaconBlock<P>,
        post_state: &State<P>,
        timely: bool,
        justified_state: &State<P>,
    ) -> Result<Vec<BlockSummary>, Error> {
        let attesters = attesters(block, post_state)?;
        let head = self.get_head(justified_state);
        let unrealized = self
            .tree
            .insert(BlockSummary::of(root, block, post_state)?)?;
        let clamp =
            |checkpoint: Checkpoint| self.tree.clamp(checkpoint.compute_slot_checkpoint::<P>());
        let justified = clamp(post_state.current_justified_checkpoint);
        let finalized = clamp(post_state.finalized_checkpoint);
        self.details.insert(
            root,
            BlockDetails {
                proposer: block.proposer_index,
                timely,
                justified,
            },
        );

        if timely && block.slot == self.slot {
            self.update_proposer_boost_root(head, root);
        }
        self.update_unrealized_checkpoints(unrealized.justified, unrealized.finalized);
        let abandoned = if block.slot.epoch::<P>() < self.get_current_store_epoch() {
            self.update_checkpoints(unrealized.justified, unrealized.finalized)
        } else {
            self.update_checkpoints(justified, finalized)
        };
        for (data, attesters) in &attesters {
            self.update_latest_messages(data, attesters);
        }
        for slashing in &block.body.attester_slashings {
            self.on_attester_slashing(&slashing.offenders());
        }
        Ok(abandoned)
    }

    /// Boosts the slot's first timely block, if it has the same proposer shuffling as `head`.
    fn update_proposer_boost_root(&mut self, head: Root, root: Root) {
        let shuffling_slot = self
            .get_current_store_epoch()
            .saturating_sub(1)
            .saturating_start_slot::<P>()
            .saturating_sub(1);
        if self.tree.get_ancestor(&head, shuffling_slot)
            == self.tree.get_ancestor(&root, shuffling_slot)
        {
            self.boosted.get_or_insert(root);
        }
    }

    fn update_unrealized_checkpoints(
        &mut self,
        justified: SlotCheckpoint,
        finalized: SlotCheckpoint,
    ) {
        self.unrealized_justified = later(self.unrealized_justified, justified);
        self.unrealized_finalized = later(self.unrealized_finalized, finalized);
    }

    /// Counts verified attestations from outside a block, if they are from a past slot of this
    /// epoch or the last.
    pub fn on_attestation(&mut self, data: &AttestationData, attesters: &BitSet) {
        if data.target.epoch >= self.get_current_store_epoch().saturating_sub(1) {
            self.update_latest_messages(data, attesters);
        }
    }

    /// Whether attestations are from a past slot, for a known block whose chain has their target.
    fn validate_on_attestation(&self, data: &AttestationData) -> bool {
        let root = data.beacon_block_root;
        data.slot < self.slot
            && data.slot.epoch::<P>() == data.target.epoch
            && self
                .tree
                .get(&root)
                .is_some_and(|block| block.slot <= data.slot)
            && self
                .tree
                .descends_from(&root, data.target.compute_slot_checkpoint::<P>())
    }

    /// Ignores attestations that fail [`Self::validate_on_attestation`].
    fn update_latest_messages(&mut self, data: &AttestationData, attesters: &BitSet) {
        if self.validate_on_attestation(data) {
            let message = SlotCheckpoint {
                slot: data.target.epoch.saturating_start_slot::<P>(),
                root: data.beacon_block_root,
            };
            self.votes.count_votes(Slot(0), message, attesters);
        }
    }

    /// Stops counting the attestations of `validators`, the offenders of a verified slashing.
    pub fn on_attester_slashing(&mut self, validators: &BitSet) {
        self.votes.equivocating.union_with(validators);
    }

    /// Removes a block whose payload has turned out invalid, and its descendants. Returns them.
    pub fn on_invalid_block(&mut self, root: Root) -> Result<Vec<BlockSummary>, Error> {
        let removed = self.tree.remove(root)?;
        self.recount_checkpoints();
        Ok(removed)
    }

    fn update_checkpoints(
        &mut self,
        justified: SlotCheckpoint,
        finalized: SlotCheckpoint,
    ) -> Vec<BlockSummary> {
        self.justified = later(self.justified, justified);
        let abandoned = self.tree.finalize(finalized);
        // Finality has cut off one of these only if checkpoints conflict, which takes a third of
        // the stake being slashable.
        let checkpoints = [
            self.justified,
            self.unrealized_justified,
            self.unrealized_finalized,
        ];
        if checkpoints
            .iter()
            .any(|checkpoint| self.tree.get(&checkpoint.root).is_none())
        {
            self.recount_checkpoints();
        }
        self.details.retain(|root, _| self.tree.get(root).is_some());
        if let Some(before) = self.tree.finalized().slot.0.checked_sub(1) {
            self.votes.forget_up_to(Slot(before));
        }
        abandoned
    }

    /// Chooses the checkpoints again among the blocks that are left.
    fn recount_checkpoints(&mut self) {
        let highest = |held: &dyn Fn(&BlockSummary) -> SlotCheckpoint| {
            self.tree
                .iter()
                .map(held)
                .fold(self.tree.finalized(), later)
        };
        let justified = highest(&|block| self.get_voting_source(block));
        self.unrealized_justified = highest(&|block| block.justified);
        self.unrealized_finalized = highest(&|block| block.finalized);
        self.justified = justified;
    }

    fn get_voting_source(&self, block: &BlockSummary) -> SlotCheckpoint {
        let realized = self
            .details
            .get(&block.root)
            .filter(|_| block.slot.epoch::<P>() >= self.get_current_store_epoch());
        realized.map_or(block.justified, |details| details.justified)
    }

    /// The specification's `get_weight` for every block: the stake that attests to it or to a
    /// descendant, with the proposer boost if `boost` is set.
    pub fn weights(&self, justified_state: &State<P>, boost: bool) -> HashMap<Root, Gwei> {
        let mut weights: Vec<_> = self
            .votes
            .get_vote_weights(justified_state)
            .map(|(target, weight)| (target.root, weight))
            .collect();
        if boost && let Some(root) = self.boosted {
            weights.push((root, get_proposer_score(justified_state)));
        }
        self.tree.accumulate(weights.into_iter())
    }

    /// The block to attest to: the viable leaf that LMD-GHOST reaches from the justified
    /// checkpoint.
    pub fn get_head(&self, justified_state: &State<P>) -> Root {
        let weights = self.weights(justified_state, true);
        // For each block with children, its best child that leads to a viable leaf, and that leaf.
        let mut best: HashMap<Root, Option<(_, Root)>> = HashMap::new();
        for block in self.tree.newest_first() {
            let leaf = match best.get(&block.root) {
                Some(child) => child.map(|(_, leaf)| leaf),
                None => self.is_viable(block).then_some(block.root),
            };
            if block.root == self.justified.root {
                return leaf.unwrap_or(block.root);
            }
            let rank = (weights.get(&block.root).copied().unwrap_or(0), block.root);
            let rival = best.entry(block.parent).or_default();
            *rival = leaf.map(|leaf| (rank, leaf)).max(*rival);
        }
        self.justified.root
    }

    /// Whether a leaf may be the head: the test in the specification's `filter_block_tree`. Every
    /// block in the tree descends from the finalized one, so only the source is checked.
    fn is_viable(&self, leaf: &BlockSummary) -> bool {
        let source = self.get_voting_source(leaf).slot.epoch::<P>();
        let justified = self.justified.slot.epoch::<P>();
        justified == Epoch(0)
            || source == justified
            || source.saturating_add(2) >= self.get_current_store_epoch()
    }

    /// The store for the slots from `fork_slot` on. Call [`Self::on_tick`] for that slot first.
    pub fn upgrade_store(self, fork_slot: Slot) -> ForkChoice {
        let Self {
            tree,
            votes,
            justified,
            ..
        } = self;
        // Attestations keep their weight until votes replace them, but say nothing of empty slots.
        let votes = votes.retarget(|target| tree.get(&target.root).map(BlockSummary::checkpoint));
        // No block is boosted in the fork's first slot, since nobody has voted yet. The zero root
        // marks that slot's boost as taken.
        let boosted = Some(SlotCheckpoint {
            slot: fork_slot,
            root: Root::ZERO,
        });
        let mut store = ForkChoice {
            boosted,
            ..ForkChoice::with(tree, justified, votes)
        };
        store.choose_justified();
        store
    }
}

fn get_proposer_score<P: Preset>(state: &State<P>) -> Gwei {
    calculate_committee_fraction(state, state.config().proposer_score_boost)
}

/// A percentage of the stake that attests in one slot.
fn calculate_committee_fraction<P: Preset>(state: &State<P>, percent: u64) -> Gwei {
    state
        .get_total_active_balance()
        .checked_div(P::SLOTS_PER_EPOCH)
        .unwrap_or(0)
        .saturating_mul(percent)
        / 100
}
