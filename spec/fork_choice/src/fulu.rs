//! Fulu's fork choice: LMD-GHOST over blocks, with a checkpoint in every epoch.
//!
//! A checkpoint is held as its epoch's first slot. Unlike the specification's store, this one
//! forgets what finality cuts off.

use std::collections::HashMap;
use std::marker::PhantomData;

use bitmap::BitSet;
use state_processing::{BlockError, State};
use types::*;

use crate::from_state::attesters;
use crate::votes::LatestVotes;
use crate::{BlockSummary, BlockTree, Error, ForkChoice};

/// Every `justified_state` below is the justified checkpoint's state: its block's, advanced to its slot.
#[derive(Debug, Clone)]
pub struct FuluForkChoice<P> {
    /// Its summaries hold the unrealized checkpoints.
    tree: BlockTree,
    details: HashMap<Root, Details>,
    slot: Slot,
    justified: SlotCheckpoint,
    unrealized_justified: SlotCheckpoint,
    unrealized_finalized: SlotCheckpoint,
    /// Under the first slot of their epoch, and the head that they name.
    votes: LatestVotes,
    boosted: Option<Root>,
    preset: PhantomData<P>,
}

#[derive(Debug, Clone, Copy)]
struct Details {
    proposer: ValidatorIndex,
    timely: bool,
    /// The justified checkpoint of the post-state as it is.
    justified: SlotCheckpoint,
}

fn later(old: SlotCheckpoint, new: SlotCheckpoint) -> SlotCheckpoint {
    if new.slot > old.slot { new } else { old }
}

impl<P: Preset> FuluForkChoice<P> {
    /// Starts from a block that is trusted to be final, as the checkpoint of the first epoch that starts at or after it.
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

    pub fn tree(&self) -> &BlockTree {
        &self.tree
    }

    pub fn justified(&self) -> SlotCheckpoint {
        self.justified
    }

    pub fn boosted(&self) -> Option<Root> {
        self.boosted
    }

    fn epoch(&self) -> Epoch {
        self.slot.epoch::<P>()
    }

    /// Returns the blocks that can no longer become canonical, which are forgotten.
    pub fn on_tick(&mut self, slot: Slot) -> Vec<BlockSummary> {
        let epoch = self.epoch();
        if slot > self.slot {
            (self.slot, self.boosted) = (slot, None);
        }
        if self.epoch() == epoch {
            return Vec::new();
        }
        self.update_checkpoints(self.unrealized_justified, self.unrealized_finalized)
    }

    /// Takes in a valid block with its attestations and slashings. `timely` says that it arrived in
    /// its own slot, before the attestation deadline. Returns what [`Self::on_tick`] does.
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
        let [justified, finalized] = [
            post_state.current_justified_checkpoint,
            post_state.finalized_checkpoint,
        ]
        .map(|checkpoint| self.tree.clamp(checkpoint.compute_slot_checkpoint::<P>()));
        self.details.insert(
            root,
            Details {
                proposer: block.proposer_index,
                timely,
                justified,
            },
        );

        let shuffling_slot = self
            .epoch()
            .saturating_sub(1)
            .saturating_start_slot::<P>()
            .saturating_sub(1);
        let same_shuffling = self.tree.get_ancestor(&head, shuffling_slot)
            == self.tree.get_ancestor(&root, shuffling_slot);
        if timely && block.slot == self.slot && same_shuffling {
            self.boosted.get_or_insert(root);
        }

        self.unrealized_justified = later(self.unrealized_justified, unrealized.justified);
        self.unrealized_finalized = later(self.unrealized_finalized, unrealized.finalized);
        let abandoned = if block.slot.epoch::<P>() < self.epoch() {
            self.update_checkpoints(unrealized.justified, unrealized.finalized)
        } else {
            self.update_checkpoints(justified, finalized)
        };
        attesters
            .iter()
            .for_each(|(data, attesters)| self.count(data, attesters));
        block
            .body
            .attester_slashings
            .iter()
            .for_each(|slashing| self.on_attester_slashing(&slashing.offenders()));
        Ok(abandoned)
    }

    /// Counts verified attestations from outside a block, if they are from a past slot of this epoch or the last.
    pub fn on_attestation(&mut self, data: &AttestationData, attesters: &BitSet) {
        if data.target.epoch >= self.epoch().saturating_sub(1) {
            self.count(data, attesters);
        }
    }

    fn count(&mut self, data: &AttestationData, attesters: &BitSet) {
        let root = data.beacon_block_root;
        let target = data.target.compute_slot_checkpoint::<P>();
        if data.slot < self.slot
            && data.slot.epoch::<P>() == data.target.epoch
            && self
                .tree
                .get(&root)
                .is_some_and(|block| block.slot <= data.slot)
            && self.tree.get_ancestor(&root, target.slot) == Some(target.root)
        {
            self.votes.count(
                SlotCheckpoint {
                    slot: target.slot,
                    root,
                },
                attesters,
            );
        }
    }

    /// Stops counting validators against whom there is evidence.
    pub fn on_attester_slashing(&mut self, validators: &BitSet) {
        self.votes.equivocating.union_with(validators);
    }

    /// Forgets a block whose payload has turned out invalid, and its descendants. Returns them.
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
        // Only a third of the stake, by getting slashed, can make the checkpoints conflict.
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

    fn recount_checkpoints(&mut self) {
        let highest = |held: &dyn Fn(&BlockSummary) -> SlotCheckpoint| {
            self.tree
                .iter()
                .map(held)
                .fold(self.tree.finalized(), later)
        };
        (
            self.justified,
            self.unrealized_justified,
            self.unrealized_finalized,
        ) = (
            highest(&|block| self.get_voting_source(block)),
            highest(&|block| block.justified),
            highest(&|block| block.finalized),
        );
    }

    fn get_voting_source(&self, block: &BlockSummary) -> SlotCheckpoint {
        let realized = self
            .details
            .get(&block.root)
            .filter(|_| block.slot.epoch::<P>() >= self.epoch());
        realized.map_or(block.justified, |details| details.justified)
    }

    /// For each block, the stake that attests to it or to a descendant, with the boost if `boost` is set.
    pub fn weights(&self, justified_state: &State<P>, boost: bool) -> HashMap<Root, Gwei> {
        let boosted = self.boosted.filter(|_| boost);
        let boost = boosted.map(|root| {
            (
                root,
                committee_fraction(
                    justified_state,
                    justified_state.config().proposer_score_boost,
                ),
            )
        });
        self.tree.accumulate(
            self.votes
                .weights(justified_state)
                .map(|(target, weight)| (target.root, weight))
                .chain(boost),
        )
    }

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

    fn is_viable(&self, leaf: &BlockSummary) -> bool {
        let source = self.get_voting_source(leaf).slot.epoch::<P>();
        let justified = self.justified.slot.epoch::<P>();
        justified == Epoch(0) || source == justified || source.saturating_add(2) >= self.epoch()
    }

    /// The parent for a block in the current slot: the head's parent if the head is weak, and came
    /// late or from an equivocating proposer. `on_time` says that the slot has only just begun.
    pub fn get_proposer_head(
        &self,
        head: Root,
        head_state: &State<P>,
        justified_state: &State<P>,
        on_time: bool,
    ) -> Result<Root, Error> {
        let found = self.tree.get(&head).zip(self.details.get(&head));
        let found = found.filter(|(block, _)| block.slot.saturating_add(1) == self.slot);
        let Some(((block, details), parent)) =
            found.and_then(|found| Some((found, self.tree.get(&found.0.parent)?)))
        else {
            return Ok(head);
        };
        let config = justified_state.config();
        let weights = self.weights(justified_state, false);
        let weight = |root| weights.get(&root).copied().unwrap_or(0);

        let committees = head_state
            .committees(block.slot.epoch::<P>())
            .map_err(BlockError::from)?;
        let members = committees
            .iter()
            .filter(|(slot, ..)| *slot == block.slot)
            .flat_map(|(.., members)| members);
        let equivocators =
            BitSet::from_members(0, members.copied()).intersection(&self.votes.equivocating);
        let head_weight = weight(head).saturating_add(
            justified_state
                .get_stake(&equivocators)
                .map_err(BlockError::from)?,
        );
        let is_weak =
            head_weight < committee_fraction(justified_state, config.reorg_head_weight_threshold);

        let unfinalized = self
            .epoch()
            .0
            .saturating_sub(self.tree.finalized().slot.epoch::<P>().0);
        let is_safe_to_reorg = !details.timely
            && on_time
            && !self.slot.0.is_multiple_of(P::SLOTS_PER_EPOCH)
            && block.justified == parent.justified
            && unfinalized <= config.reorg_max_epochs_since_finalization
            && parent.slot.saturating_add(1) == block.slot
            && weight(parent.root)
                > committee_fraction(justified_state, config.reorg_parent_weight_threshold);
        let mut rivals = self
            .tree
            .iter()
            .filter(|other| other.slot == block.slot && other.root != head);
        let equivocated = rivals.any(|other| {
            self.details
                .get(&other.root)
                .is_some_and(|it| it.proposer == details.proposer)
        });
        Ok(if is_weak && (is_safe_to_reorg || equivocated) {
            parent.root
        } else {
            head
        })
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
        // The first slot's boost counts as taken. Nobody has voted yet.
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

fn committee_fraction<P: Preset>(state: &State<P>, percent: u64) -> Gwei {
    state
        .get_total_active_balance()
        .checked_div(P::SLOTS_PER_EPOCH)
        .unwrap_or(0)
        .saturating_mul(percent)
        / 100
}
