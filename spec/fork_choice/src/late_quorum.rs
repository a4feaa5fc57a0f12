//! What to do while the heaviest chain lacks the proof of a justified checkpoint.
//!
//! Implements "A late quorum" and "Fragile sources" in `spec/wonderboom/fork-choice.md`.

use std::collections::BTreeMap;

use types::{Gwei, Root, Slot, SlotCheckpoint};

use crate::{BlockSummary, BlockTree, ForkChoice, JustifiedBalances};

/// The timeout, in slots, for the heaviest chain to include the proof of a checkpoint that another
/// branch has justified.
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
    /// The block whose justified checkpoint is the source of a vote for `root`.
    ///
    /// That is `root`, unless its chain has a recent fragile block that could yet be orphaned. Then
    /// it is that block's parent: a validator that had used the orphan's source could not vote on
    /// the winning chain.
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
        let unconfirmed = recent.filter(|block| {
            self.fragile.contains(&block.root) && !self.is_confirmed(block, balances)
        });
        unconfirmed.last().map_or(root, |block| block.parent)
    }

    /// Whether the block has over three quarters of the votes since its slot, which no boost can
    /// overturn.
    fn is_confirmed(&self, block: &BlockSummary, balances: &impl JustifiedBalances) -> bool {
        let mut support: Gwei = 0;
        let mut since: Gwei = 0;
        for (target, weight) in self
            .votes
            .get_vote_weights(balances)
            .filter(|(target, _)| target.slot >= block.slot)
        {
            since = since.saturating_add(weight);
            if self.tree.descends_from(&target.root, block.checkpoint()) {
                support = support.saturating_add(weight);
            }
        }
        support.saturating_mul(4) > since.saturating_mul(3)
    }

    /// The justified checkpoint of a known block's post-state.
    pub(crate) fn get_held_justified(&self, root: Root) -> Option<SlotCheckpoint> {
        self.tree.get(&root).map(|block| block.justified)
    }

    /// The highest justified slot that is held by a block which arrived `PROOF_PATIENCE` slots ago
    /// or earlier.
    fn get_overdue_slot(&self, current_slot: Slot) -> Slot {
        let overdue = self.tree.iter().filter(|block| {
            let arrival = self.arrivals.get(&block.root).unwrap_or(&block.slot);
            arrival.saturating_add(PROOF_PATIENCE) <= current_slot
        });
        overdue
            .map(|block| block.justified.slot)
            .max()
            .unwrap_or_default()
    }

    /// Whether over a third of the voting stake has used an overdue source above the one that
    /// `root` holds. Those validators cannot go back, so on that chain they would be leaked.
    pub(crate) fn is_locking_out(
        &self,
        root: Root,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
    ) -> bool {
        let held = self.get_held_justified(root).unwrap_or(self.justified).slot;
        let overdue = self.get_overdue_slot(current_slot);
        if overdue <= held {
            return false;
        }

        let mut locked: Gwei = 0;
        let mut voting: Gwei = 0;
        for (source, weight) in self.votes.get_recent_weights(current_slot, balances) {
            voting = voting.saturating_add(weight);
            if held < source && source <= overdue {
                locked = locked.saturating_add(weight);
            }
        }
        locked.saturating_mul(3) > voting
    }
}
