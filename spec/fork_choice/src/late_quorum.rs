//! What to do while the heaviest chain lacks the proof of a justified checkpoint.

use std::collections::BTreeMap;

use types::{Gwei, Root, Slot, SlotCheckpoint};

use crate::{BlockSummary, BlockTree, ForkChoice, JustifiedBalances};

/// The slots that the heaviest chain gets to take over another's justified checkpoint.
const PROOF_PATIENCE: u64 = 8;

impl BlockTree {
    /// The justified checkpoints after `slot` that any block holds, highest first. Each comes with
    /// the first block that holds it, whose chain has the proof.
    pub fn justified_after(&self, slot: Slot) -> Vec<(SlotCheckpoint, Root)> {
        let mut holders = BTreeMap::new();
        for block in self.iter().filter(|block| block.justified.slot > slot) {
            let first = holders.entry(block.justified).or_insert(block.checkpoint());
            *first = block.checkpoint().min(*first);
        }
        holders
            .into_iter()
            .rev()
            .map(|(justified, holder)| (justified, holder.root))
            .collect()
    }
}

impl ForkChoice {
    /// The block whose justified checkpoint is the source of a vote for `root`. That is `root`, unless
    /// it follows a fragile block that could yet be orphaned: using that one's source could lock a validator out.
    pub fn get_source_block(
        &self,
        root: Root,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
    ) -> Root {
        let first = current_slot
            .saturating_sub(PROOF_PATIENCE)
            .max(self.finalized().slot);
        let recent = self
            .tree
            .ancestry(&root)
            .take_while(|block| block.slot > first);
        let doubtful = recent.filter(|block| {
            self.fragile.contains(&block.root) && !self.is_confirmed(block, balances)
        });
        doubtful.last().map_or(root, |block| block.parent)
    }

    /// Whether the block has over three quarters of the votes since its slot, which no boost can overturn.
    fn is_confirmed(&self, block: &BlockSummary, balances: &impl JustifiedBalances) -> bool {
        let mut support: Gwei = 0;
        let mut since: Gwei = 0;
        for (target, weight) in self
            .votes
            .weights(balances)
            .filter(|(target, _)| target.slot >= block.slot)
        {
            since = since.saturating_add(weight);
            if self.tree.get_ancestor(&target.root, block.slot) == Some(block.root) {
                support = support.saturating_add(weight);
            }
        }
        support.saturating_mul(4) > since.saturating_mul(3)
    }

    /// Whether over a third of the voting stake has used an overdue source above the one that `root`
    /// holds. Those validators cannot go back, so on that chain they would be leaked.
    pub(crate) fn is_locking_out(
        &self,
        root: Root,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
    ) -> bool {
        let held = self
            .tree
            .get(&root)
            .map_or(self.justified, |block| block.justified)
            .slot;
        let is_overdue = |block: &&BlockSummary| {
            let arrival = self.arrivals.get(&block.root).unwrap_or(&block.slot);
            arrival.saturating_add(PROOF_PATIENCE) <= current_slot
        };
        let overdue = self
            .tree
            .iter()
            .filter(is_overdue)
            .map(|block| block.justified.slot)
            .max();
        let Some(overdue) = overdue.filter(|overdue| *overdue > held) else {
            return false;
        };

        let mut locked: Gwei = 0;
        let mut voting: Gwei = 0;
        for (source, weight) in self.votes.recent_sources(current_slot, balances) {
            voting = voting.saturating_add(weight);
            if held < source && source <= overdue {
                locked = locked.saturating_add(weight);
            }
        }
        locked.saturating_mul(3) > voting
    }
}
