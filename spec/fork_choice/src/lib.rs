//! LMD-GHOST over slot checkpoints. Implements `spec/wonderboom/fork-choice.md`.
//!
//! A vote names a slot and the latest block at that slot, so it also says which slots were empty.
//! The walk from the justified checkpoint therefore goes a slot at a time, and "no block here"
//! competes with the blocks of that slot. A late block loses to the votes cast without it.
//!
//! The store holds only block summaries and sets of voters. It knows nothing of threads or the
//! clock: the caller has verified what it passes in, and says what time it is.
//!
//! [`FuluForkChoice`] is the rule before the fork, and turns into a [`ForkChoice`] at it.
#![cfg_attr(
    not(test),
    deny(clippy::arithmetic_side_effects, clippy::float_arithmetic)
)]

mod blocks;
mod deprecated;
mod from_state;
mod fulu;
mod ghost;
mod late_quorum;
mod votes;

use std::collections::{HashMap, HashSet};

use bitmap::BitSet;
pub use blocks::{BlockSummary, BlockTree};
pub use deprecated::*;
pub use fulu::FuluForkChoice;
pub use ghost::JustifiedBalances;
use types::{Root, Slot, SlotCheckpoint, VoteData};

use crate::votes::LatestVotes;

/// Why fork choice refused a block, or refused to remove one.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("parent {0} is unknown")]
    UnknownParent(Root),
    #[error("slot {slot} is not after the parent's slot {parent}")]
    NotAfterParent { slot: Slot, parent: Slot },
    #[error("slot {slot} is not after the finalized slot {finalized}")]
    AlreadyFinalized { slot: Slot, finalized: Slot },
    #[error("block {0} is final")]
    Final(Root),
    #[error("the state is not the one after the block: {0}")]
    WrongState(#[from] state_processing::BlockError),
}

/// The fork choice store after the fork: the specification's `Store`.
#[derive(Debug, Clone)]
pub struct ForkChoice {
    tree: BlockTree,
    justified: SlotCheckpoint,
    votes: LatestVotes,
    /// The first block of its slot that came before the voting deadline.
    boosted: Option<SlotCheckpoint>,
    /// The slot in which a block arrived, if that is not its own.
    arrivals: HashMap<Root, Slot>,
    /// The blocks that justify a checkpoint which other branches have little time left to prove.
    fragile: HashSet<Root>,
}

impl ForkChoice {
    /// Starts from a block that is trusted to be final.
    pub fn get_forkchoice_store(anchor: SlotCheckpoint) -> Self {
        Self::with(
            BlockTree::new(anchor, anchor.slot),
            anchor,
            LatestVotes::default(),
        )
    }

    fn with(tree: BlockTree, justified: SlotCheckpoint, votes: LatestVotes) -> Self {
        Self {
            tree,
            justified,
            votes,
            boosted: None,
            arrivals: HashMap::new(),
            fragile: HashSet::new(),
        }
    }

    /// The highest justified checkpoint that any block holds.
    pub fn justified(&self) -> SlotCheckpoint {
        self.justified
    }

    /// The highest finalized checkpoint that any block holds.
    pub fn finalized(&self) -> SlotCheckpoint {
        self.tree.finalized()
    }

    /// The finalized block and its descendants.
    pub fn tree(&self) -> &BlockTree {
        &self.tree
    }

    /// Adds a valid block without its votes; [`Self::on_executed_block`] also counts those.
    ///
    /// `timely` says that the block arrived in its own slot, before the voting deadline. Returns
    /// the blocks that can no longer become canonical, which are pruned.
    pub fn on_block(
        &mut self,
        block: BlockSummary,
        timely: bool,
    ) -> Result<Vec<BlockSummary>, Error> {
        let block = self.tree.insert(block)?;
        if timely && self.boosted.is_none_or(|boosted| boosted.slot < block.slot) {
            self.boosted = Some(block.checkpoint());
        }
        Ok(self.update_checkpoints(block.finalized))
    }

    /// Returns the blocks that finality cuts off.
    fn update_checkpoints(&mut self, finalized: SlotCheckpoint) -> Vec<BlockSummary> {
        let abandoned = self.tree.finalize(finalized);
        self.choose_justified();
        abandoned
    }

    /// Counts verified votes from a past slot for a known block. Others are ignored, and may be
    /// given again later. This is the specification's `on_votes`.
    pub fn on_vote_data(
        &mut self,
        VoteData { source, target }: VoteData,
        voters: &BitSet,
        current_slot: Slot,
    ) {
        if self.is_countable(target, current_slot) {
            self.votes.count_votes(source.slot, target, voters);
        }
    }

    fn is_countable(&self, target: SlotCheckpoint, current_slot: Slot) -> bool {
        let is_known = self
            .tree
            .get(&target.root)
            .is_some_and(|block| block.slot <= target.slot);
        is_known && self.finalized().slot < target.slot && target.slot < current_slot
    }

    /// [`Self::on_vote_data`] for votes whose source is the checkpoint that their target's block
    /// holds.
    pub fn on_votes(&mut self, target: SlotCheckpoint, voters: &BitSet, current_slot: Slot) {
        if let Some(block) = self.tree.get(&target.root) {
            self.on_vote_data(
                VoteData {
                    source: block.justified,
                    target,
                },
                voters,
                current_slot,
            );
        }
    }

    /// Counts Fulu attestations as votes for the slot of the block that they name. They say nothing
    /// of the slots after it.
    pub fn count_attestations(&mut self, head: Root, attesters: &BitSet) {
        if let Some(block) = self
            .tree
            .get(&head)
            .filter(|block| block.slot > self.finalized().slot)
        {
            self.votes
                .count_votes(Slot(0), block.checkpoint(), attesters);
        }
    }

    /// Stops counting the votes of validators that are slashable.
    pub fn on_equivocation(&mut self, validators: &BitSet) {
        self.votes.equivocating.union_with(validators);
    }

    /// Removes a block whose payload has turned out invalid, and its descendants. Returns them.
    pub fn on_invalid_block(&mut self, root: Root) -> Result<Vec<BlockSummary>, Error> {
        let removed = self.tree.remove(root)?;
        self.choose_justified();
        Ok(removed)
    }

    /// Chooses the justified checkpoint among all blocks again, since finality or an invalid
    /// payload can cut off the branch that held it. Then prunes what belongs to removed blocks.
    fn choose_justified(&mut self) {
        let finalized = self.finalized();
        self.justified = self
            .tree
            .iter()
            .map(|block| block.justified)
            .fold(finalized, SlotCheckpoint::max);
        self.votes.forget_up_to(finalized.slot);
        self.arrivals
            .retain(|root, _| self.tree.get(root).is_some());
        self.fragile.retain(|root| self.tree.get(root).is_some());
    }
}
