//! LMD-GHOST over slot checkpoints.
//!
//! A vote names a slot and the latest block at that slot, so it also says which slots were empty.
//! The walk from the justified checkpoint therefore goes a slot at a time, and "no block here"
//! competes with the blocks of that slot. A late block loses to the votes cast without it.
//!
//! The store holds only block summaries and sets of voters. It knows nothing of threads
//! or the clock: the caller has verified what it passes in, and says what time it is.
#![cfg_attr(not(test), deny(clippy::arithmetic_side_effects, clippy::float_arithmetic))]

mod from_state;
mod ghost;

use std::collections::{BTreeMap, HashMap, HashSet};

use bitmap::BitSet;
pub use ghost::Scale;
use types::{Root, Slot, SlotCheckpoint};

/// A block, with the checkpoints of its post-state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlockSummary {
    pub root: Root,
    pub parent: Root,
    pub slot: Slot,
    pub justified: SlotCheckpoint,
    pub finalized: SlotCheckpoint,
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("parent {0} is unknown")]
    UnknownParent(Root),
    #[error("slot {slot} is not after the parent's slot {parent}")]
    NotAfterParent { slot: Slot, parent: Slot },
    #[error("slot {slot} is not after the finalized slot {finalized}")]
    AlreadyFinalized { slot: Slot, finalized: Slot },
    #[error("the state is not the one after the block: {0}")]
    WrongState(#[from] state_processing::BlockError),
}

#[derive(Debug, Clone)]
pub struct ForkChoice {
    /// The finalized block and its descendants.
    blocks: HashMap<Root, BlockSummary>,
    anchor: SlotCheckpoint,
    justified: SlotCheckpoint,
    finalized: SlotCheckpoint,
    /// For each target, the validators whose latest vote it is.
    latest_votes: BTreeMap<SlotCheckpoint, BitSet>,
    equivocating: BitSet,
    /// The first block of its slot that came before the voting deadline.
    boosted: Option<SlotCheckpoint>,
}

impl ForkChoice {
    /// Starts from a block that is trusted to be final.
    pub fn new(anchor: SlotCheckpoint) -> Self {
        let SlotCheckpoint { slot, root } = anchor;
        let block = BlockSummary { root, parent: Root::ZERO, slot, justified: anchor, finalized: anchor };
        Self {
            blocks: [(root, block)].into(),
            anchor,
            justified: anchor,
            finalized: anchor,
            latest_votes: BTreeMap::new(),
            equivocating: BitSet::default(),
            boosted: None,
        }
    }

    /// The highest justified checkpoint that any block holds.
    pub fn justified(&self) -> SlotCheckpoint {
        self.justified
    }

    pub fn finalized(&self) -> SlotCheckpoint {
        self.finalized
    }

    pub fn block(&self, root: &Root) -> Option<&BlockSummary> {
        self.blocks.get(root)
    }

    pub fn blocks(&self) -> impl Iterator<Item = &BlockSummary> {
        self.blocks.values()
    }

    /// The block and its ancestors, down to the finalized block.
    pub fn ancestry(&self, root: &Root) -> impl Iterator<Item = &BlockSummary> {
        std::iter::successors(self.blocks.get(root), |block| self.blocks.get(&block.parent))
    }

    /// Whether a block with this parent and slot would descend from the finalized checkpoint.
    pub fn validate_block(&self, parent: Root, slot: Slot) -> Result<(), Error> {
        if slot <= self.finalized.slot {
            return Err(Error::AlreadyFinalized { slot, finalized: self.finalized.slot });
        }
        let parent = self.blocks.get(&parent).ok_or(Error::UnknownParent(parent))?.slot;
        if slot <= parent { Err(Error::NotAfterParent { slot, parent }) } else { Ok(()) }
    }

    /// `timely` says that the block arrived in its own slot, before the voting deadline.
    /// Returns the blocks that can no longer become canonical, which are forgotten.
    pub fn on_block(&mut self, mut block: BlockSummary, timely: bool) -> Result<Vec<BlockSummary>, Error> {
        self.validate_block(block.parent, block.slot)?;
        // This also stands the genesis block in for the zero root of the first checkpoint.
        for checkpoint in [&mut block.justified, &mut block.finalized] {
            if checkpoint.slot <= self.anchor.slot {
                *checkpoint = self.anchor;
            }
        }
        self.blocks.insert(block.root, block);
        self.justified = self.justified.max(block.justified);
        if timely && self.boosted.is_none_or(|boosted| boosted.slot < block.slot) {
            self.boosted = Some(SlotCheckpoint { slot: block.slot, root: block.root });
        }
        Ok(if block.finalized.slot > self.finalized.slot {
            self.finalize(block.finalized)
        } else {
            Vec::new()
        })
    }

    /// Counts votes from a past slot for a known block. Others are ignored, and may be given again later.
    pub fn on_votes(&mut self, target: SlotCheckpoint, voters: &BitSet, current_slot: Slot) {
        let known = self.blocks.get(&target.root).is_some_and(|block| block.slot <= target.slot);
        if !known || target.slot >= current_slot || target.slot <= self.finalized.slot {
            return;
        }
        let later = self.latest_votes.iter().filter(|(other, _)| other.slot >= target.slot);
        let moved = later.fold(voters.clone(), |moved, (_, staying)| moved.difference(staying));
        if moved.is_empty() {
            return;
        }
        self.latest_votes.retain(|_, voters| {
            *voters = voters.difference(&moved);
            !voters.is_empty()
        });
        self.latest_votes.entry(target).or_default().union_with(&moved);
    }

    /// Stops counting validators against whom there is evidence.
    pub fn on_equivocation(&mut self, validators: &BitSet) {
        self.equivocating.union_with(validators);
    }

    fn finalize(&mut self, finalized: SlotCheckpoint) -> Vec<BlockSummary> {
        let ancestors: HashSet<Root> = self.ancestry(&finalized.root).map(|block| block.root).collect();
        let mut blocks: Vec<_> = self.blocks.drain().map(|(_, block)| block).collect();
        blocks.sort_by_key(|block| (block.slot, block.root));
        let mut abandoned = Vec::new();
        for block in blocks {
            if block.root == finalized.root
                || (block.slot > finalized.slot && self.blocks.contains_key(&block.parent))
            {
                self.blocks.insert(block.root, block);
            } else if !ancestors.contains(&block.root) {
                abandoned.push(block);
            }
        }
        self.finalized = finalized;
        self.justified = self.blocks.values().map(|block| block.justified).max().unwrap_or(finalized);
        self.latest_votes.retain(|target, _| target.slot > finalized.slot);
        abandoned
    }
}
