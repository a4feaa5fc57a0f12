//! The blocks that can still become canonical.

use std::collections::{HashMap, HashSet};

use types::{Gwei, Root, Slot, SlotCheckpoint};

use crate::Error;

/// What fork choice keeps of a block, with the checkpoints of its post-state. A Fulu block has the
/// unrealized ones, which the end of its epoch would give.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlockSummary {
    pub root: Root,
    pub parent: Root,
    pub slot: Slot,
    pub justified: SlotCheckpoint,
    pub finalized: SlotCheckpoint,
}

impl BlockSummary {
    /// The checkpoint of the block's own slot.
    pub fn checkpoint(&self) -> SlotCheckpoint {
        SlotCheckpoint {
            slot: self.slot,
            root: self.root,
        }
    }
}

/// The finalized block and its descendants.
#[derive(Debug, Clone)]
pub struct BlockTree {
    blocks: HashMap<Root, BlockSummary>,
    /// The trusted checkpoint from which the store started.
    anchor: SlotCheckpoint,
    finalized: SlotCheckpoint,
}

impl BlockTree {
    /// A tree of one block, which `anchor` names and which is at `slot`.
    pub(crate) fn new(anchor: SlotCheckpoint, slot: Slot) -> Self {
        let root = anchor.root;
        let block = BlockSummary {
            root,
            parent: Root::ZERO,
            slot,
            justified: anchor,
            finalized: anchor,
        };
        Self {
            blocks: [(root, block)].into(),
            anchor,
            finalized: anchor,
        }
    }

    /// The finalized checkpoint, whose block is the root of the tree.
    pub fn finalized(&self) -> SlotCheckpoint {
        self.finalized
    }

    /// The block with this root, if it is in the tree.
    pub fn get(&self, root: &Root) -> Option<&BlockSummary> {
        self.blocks.get(root)
    }

    /// All blocks, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &BlockSummary> {
        self.blocks.values()
    }

    /// The block and its ancestors, down to the finalized block.
    pub fn ancestry(&self, root: &Root) -> impl Iterator<Item = &BlockSummary> + use<'_> {
        std::iter::successors(self.blocks.get(root), |block| {
            self.blocks.get(&block.parent)
        })
    }

    /// The latest block at or before `slot` on the chain of `root`, unless that is before the
    /// finalized block.
    pub fn get_ancestor(&self, root: &Root, slot: Slot) -> Option<Root> {
        self.ancestry(root)
            .find(|block| block.slot <= slot)
            .map(|block| block.root)
    }

    /// Whether the chain of `root` passes through `checkpoint`.
    pub(crate) fn descends_from(&self, root: &Root, checkpoint: SlotCheckpoint) -> bool {
        self.get_ancestor(root, checkpoint.slot) == Some(checkpoint.root)
    }

    /// Whether a block with this parent and slot would descend from the finalized checkpoint.
    pub fn validate_block(&self, parent: Root, slot: Slot) -> Result<(), Error> {
        if slot <= self.finalized.slot {
            return Err(Error::AlreadyFinalized {
                slot,
                finalized: self.finalized.slot,
            });
        }
        let parent = self
            .blocks
            .get(&parent)
            .ok_or(Error::UnknownParent(parent))?
            .slot;
        if slot <= parent {
            Err(Error::NotAfterParent { slot, parent })
        } else {
            Ok(())
        }
    }

    /// For each block, the sum of the weights that are on it and on its descendants.
    pub(crate) fn accumulate(
        &self,
        weights: impl Iterator<Item = (Root, Gwei)>,
    ) -> HashMap<Root, Gwei> {
        let mut sums: HashMap<Root, Gwei> = HashMap::new();
        let mut add = |root, weight: Gwei| {
            let sum = sums.entry(root).or_default();
            *sum = sum.saturating_add(weight);
            *sum
        };
        for (root, weight) in weights {
            add(root, weight);
        }
        for block in self.newest_first() {
            let sum = add(block.root, 0);
            add(block.parent, sum);
        }
        sums
    }

    /// All blocks by descending slot, so that children come before their parents.
    pub(crate) fn newest_first(&self) -> Vec<&BlockSummary> {
        let mut blocks: Vec<_> = self.iter().collect();
        blocks.sort_by_key(|block| std::cmp::Reverse(block.slot));
        blocks
    }

    /// Replaces a checkpoint at or before the anchor with the anchor, since the store knows no
    /// earlier block. That includes the genesis checkpoint, whose root is zero.
    pub(crate) fn clamp(&self, checkpoint: SlotCheckpoint) -> SlotCheckpoint {
        if checkpoint.slot <= self.anchor.slot {
            self.anchor
        } else {
            checkpoint
        }
    }

    pub(crate) fn insert(&mut self, block: BlockSummary) -> Result<BlockSummary, Error> {
        self.validate_block(block.parent, block.slot)?;
        let block = BlockSummary {
            justified: self.clamp(block.justified),
            finalized: self.clamp(block.finalized),
            ..block
        };
        self.blocks.insert(block.root, block);
        Ok(block)
    }

    /// Moves finality forward, if this is ahead. Returns the blocks that it cuts off.
    pub(crate) fn finalize(&mut self, finalized: SlotCheckpoint) -> Vec<BlockSummary> {
        if finalized.slot <= self.finalized.slot {
            return Vec::new();
        }
        self.finalized = finalized;
        let ancestors: HashSet<Root> = self
            .ancestry(&finalized.root)
            .map(|block| block.root)
            .collect();
        let mut removed = self.keep(finalized.root, |block| block.slot > finalized.slot);
        removed.retain(|block| !ancestors.contains(&block.root));
        removed
    }

    /// Removes a block and its descendants, and returns them.
    pub(crate) fn remove(&mut self, root: Root) -> Result<Vec<BlockSummary>, Error> {
        if root == self.finalized.root {
            return Err(Error::Final(root));
        }
        Ok(self.keep(self.finalized.root, |block| block.root != root))
    }

    /// Keeps `base`, and what can be reached from it through `wanted` blocks. Returns the rest.
    fn keep(&mut self, base: Root, wanted: impl Fn(&BlockSummary) -> bool) -> Vec<BlockSummary> {
        let mut blocks: Vec<_> = self.blocks.drain().map(|(_, block)| block).collect();
        blocks.sort_by_key(BlockSummary::checkpoint);
        blocks.retain(|block| {
            let stays =
                block.root == base || (wanted(block) && self.blocks.contains_key(&block.parent));
            if stays {
                self.blocks.insert(block.root, *block);
            }
            !stays
        });
        blocks
    }
}
