//! The walk from the justified checkpoint to the head.
//!
//! Implements "The head" in `spec/wonderboom/fork-choice.md`.

use std::cmp::Reverse;
use std::collections::HashMap;

use bitmap::BitSet;
use types::{Gwei, Root, Slot, SlotCheckpoint};

use crate::votes::RECENT_SLOTS;
use crate::{BlockSummary, ForkChoice};

/// The effective balances that weigh votes: those of the justified block's state.
pub trait JustifiedBalances {
    /// The stake of those of `validators` that are active and not slashed.
    fn weigh(&self, validators: &BitSet) -> Gwei;

    /// The weight added to a timely block for the length of its slot, if everyone is voting.
    fn proposer_boost(&self) -> Gwei;

    /// The proposer boost if only this much stake is voting. It should be in proportion, or else
    /// the boost alone can reorg a block.
    fn proposer_boost_among(&self, _voting: Gwei) -> Gwei {
        self.proposer_boost()
    }
}

/// A block's votes and children.
#[derive(Default)]
struct Node {
    /// Votes that name this block, by their slot.
    votes: Vec<(Slot, Gwei)>,
    /// Sorted by slot, and within a slot from the heaviest down.
    children: Vec<Child>,
}

#[derive(Clone, Copy)]
struct Child {
    slot: Slot,
    /// Votes for the block and its descendants.
    weight: Gwei,
    root: Root,
    /// Whether the block or a descendant may be the head.
    leads_to_head: bool,
}

impl ForkChoice {
    /// The block to vote for: the [`heaviest`](Self::get_heaviest), unless its chain has failed to
    /// justify a source that over a third of the voting stake has used. Then it is the heaviest
    /// among the blocks that hold the highest justified checkpoint.
    pub fn get_head(&self, current_slot: Slot, balances: &impl JustifiedBalances) -> Root {
        let heaviest = self.get_heaviest(current_slot, balances);
        if !self.is_locking_out(heaviest, current_slot, balances) {
            return heaviest;
        }
        self.walk(current_slot, balances, |block| {
            block.justified == self.justified
        })
    }

    /// The heaviest descendant of the [`justified`](Self::justified) checkpoint, whatever
    /// checkpoint it holds.
    ///
    /// Where this is not the [`head`](Self::get_head), a proposer still builds on it, provided that
    /// its own block then holds a checkpoint as high.
    pub fn get_heaviest(&self, current_slot: Slot, balances: &impl JustifiedBalances) -> Root {
        self.walk(current_slot, balances, |_| true)
    }

    /// For each block, the stake that votes for it or for a descendant.
    pub fn weights(&self, balances: &impl JustifiedBalances) -> HashMap<Root, Gwei> {
        self.tree.accumulate(
            self.votes
                .get_vote_weights(balances)
                .map(|(target, weight)| (target.root, weight)),
        )
    }

    /// LMD-GHOST from the justified checkpoint, among the chains that end in a block that passes
    /// `may_be_head`.
    fn walk(
        &self,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
        may_be_head: impl Fn(&BlockSummary) -> bool,
    ) -> Root {
        let nodes = self.weigh_blocks(current_slot, balances, &may_be_head);
        let mut root = self.justified.root;
        let mut slot = self.justified.slot;
        while let Some((node, block)) = nodes.get(&root).zip(self.tree.get(&root)) {
            let Some(child) = node.best_child(slot, may_be_head(block)) else {
                break;
            };
            root = child.root;
            slot = child.slot;
        }
        root
    }

    /// The stake behind each target. The proposer boost counts as one more vote.
    fn get_target_weights(
        &self,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
    ) -> Vec<(SlotCheckpoint, Gwei)> {
        let mut weights: Vec<_> = self.votes.get_vote_weights(balances).collect();
        if let Some(block) = self.boosted
            && block.slot == current_slot
        {
            let boost = get_proposer_boost(&weights, current_slot, balances);
            weights.push((block, boost));
        }
        weights
    }

    fn weigh_blocks(
        &self,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
        may_be_head: impl Fn(&BlockSummary) -> bool,
    ) -> HashMap<Root, Node> {
        let mut nodes: HashMap<Root, Node> = HashMap::new();
        for (target, weight) in self.get_target_weights(current_slot, balances) {
            nodes
                .entry(target.root)
                .or_default()
                .votes
                .push((target.slot, weight));
        }

        for block in self.tree.newest_first() {
            let node = nodes.entry(block.root).or_default();
            node.children
                .sort_by_key(|child| (child.slot, Reverse((child.weight, child.root))));
            let leads_to_head =
                may_be_head(block) || node.children.iter().any(|child| child.leads_to_head);
            let child = Child {
                slot: block.slot,
                weight: node.get_support(block.slot),
                root: block.root,
                leads_to_head,
            };
            nodes.entry(block.parent).or_default().children.push(child);
        }
        nodes
    }
}

/// A share of the most stake whose latest votes are for one recent slot. `votes` are sorted.
fn get_proposer_boost(
    votes: &[(SlotCheckpoint, Gwei)],
    current_slot: Slot,
    balances: &impl JustifiedBalances,
) -> Gwei {
    let recent_stake = |of_slot: &[(SlotCheckpoint, Gwei)]| {
        let recent = of_slot
            .iter()
            .filter(|(target, _)| target.slot.saturating_add(RECENT_SLOTS) >= current_slot);
        recent
            .map(|(_, weight)| *weight)
            .fold(0, Gwei::saturating_add)
    };
    let by_slot = votes.chunk_by(|(a, _), (b, _)| a.slot == b.slot);
    balances.proposer_boost_among(by_slot.map(recent_stake).max().unwrap_or(0))
}

impl Node {
    /// The weight of the votes by which this is still the latest block at `slot`.
    fn get_support(&self, slot: Slot) -> Gwei {
        let direct = self
            .votes
            .iter()
            .filter(|(vote_slot, _)| *vote_slot >= slot)
            .map(|(_, weight)| *weight);
        let later = self
            .children
            .iter()
            .filter(|child| child.slot > slot)
            .map(|child| child.weight);
        direct.chain(later).fold(0, Gwei::saturating_add)
    }

    /// The first child after `slot` that outweighs leaving its slot empty. A block wins a tie.
    fn best_child(&self, slot: Slot, may_be_head: bool) -> Option<&Child> {
        let candidates = || {
            self.children
                .iter()
                .filter(|child| child.slot > slot && child.leads_to_head)
        };
        candidates().find(|child| {
            let can_stay_empty = may_be_head || candidates().any(|other| other.slot > child.slot);
            !can_stay_empty || child.weight >= self.get_support(child.slot)
        })
    }
}
