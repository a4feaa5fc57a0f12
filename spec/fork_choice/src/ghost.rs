//! The walk from the justified checkpoint to the head.

use std::cmp::Reverse;
use std::collections::HashMap;

use bitmap::BitSet;
use types::{Gwei, Root, Slot, SlotCheckpoint};

use crate::votes::RECENT_SLOTS;
use crate::{BlockSummary, ForkChoice};

/// Turns voters into weight, by the balances of the justified block's state.
pub trait JustifiedBalances {
    /// The stake of those of `validators` that are active and not slashed.
    fn weigh(&self, validators: &BitSet) -> Gwei;

    /// The weight lent to a timely block for the length of its slot, if everyone is voting.
    fn proposer_boost(&self) -> Gwei;

    /// The same if only this much stake is. It should be in proportion, or the boost alone can reorg.
    fn proposer_boost_among(&self, _voting: Gwei) -> Gwei {
        self.proposer_boost()
    }
}

#[derive(Default)]
struct Node {
    /// Votes that name this block, by their slot.
    votes: Vec<(Slot, Gwei)>,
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
    /// The block to vote for: the [`heaviest`](Self::get_heaviest), unless its chain has failed to justify
    /// a source that over a third of the voting stake has used. Then it is the heaviest among the
    /// blocks that hold the highest justified checkpoint.
    pub fn get_head(&self, current_slot: Slot, balances: &impl JustifiedBalances) -> Root {
        let heaviest = self.get_heaviest(current_slot, balances);
        if !self.is_locking_out(heaviest, current_slot, balances) {
            return heaviest;
        }
        self.walk(current_slot, balances, |block| {
            block.justified == self.justified
        })
    }

    /// The heaviest descendant of the [`justified`](Self::justified) checkpoint, whatever checkpoint it holds.
    ///
    /// Where this is not the [`head`](Self::get_head), a proposer still builds on it, provided that its
    /// own block then holds a checkpoint as high.
    pub fn get_heaviest(&self, current_slot: Slot, balances: &impl JustifiedBalances) -> Root {
        self.walk(current_slot, balances, |_| true)
    }

    /// For each block, the stake that votes for it or for a descendant.
    pub fn weights(&self, balances: &impl JustifiedBalances) -> HashMap<Root, Gwei> {
        self.tree.accumulate(
            self.votes
                .weights(balances)
                .map(|(target, weight)| (target.root, weight)),
        )
    }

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
            match node.heir(slot, may_be_head(block)) {
                Some(child) => (root, slot) = (child.root, child.slot),
                None => break,
            }
        }
        root
    }

    fn weigh_blocks(
        &self,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
        may_be_head: impl Fn(&BlockSummary) -> bool,
    ) -> HashMap<Root, Node> {
        let mut nodes: HashMap<Root, Node> = HashMap::new();
        let votes: Vec<_> = self.votes.weights(balances).collect();
        let boost = self
            .boosted
            .filter(|block| block.slot == current_slot)
            .map(|block| {
                (
                    block,
                    balances.proposer_boost_among(fullest_recent_slot(&votes, current_slot)),
                )
            });
        for (target, weight) in votes.into_iter().chain(boost) {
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
                weight: node.weight_from(block.slot),
                root: block.root,
                leads_to_head,
            };
            nodes.entry(block.parent).or_default().children.push(child);
        }
        nodes
    }
}

/// The most stake whose latest votes are for one recent slot. `votes` are in order.
fn fullest_recent_slot(votes: &[(SlotCheckpoint, Gwei)], current_slot: Slot) -> Gwei {
    let recent_stake = |of_slot: &[(SlotCheckpoint, Gwei)]| {
        let recent = of_slot
            .iter()
            .filter(|(target, _)| target.slot.saturating_add(RECENT_SLOTS) >= current_slot);
        recent
            .map(|(_, weight)| *weight)
            .fold(0, Gwei::saturating_add)
    };
    votes
        .chunk_by(|a, b| a.0.slot == b.0.slot)
        .map(recent_stake)
        .max()
        .unwrap_or(0)
}

impl Node {
    /// The weight of the claim that this is still the latest block at `slot`.
    fn weight_from(&self, slot: Slot) -> Gwei {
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

    /// The first child after `slot` that beats an empty slot. A block wins a tie.
    fn heir(&self, slot: Slot, may_be_head: bool) -> Option<&Child> {
        let candidates = || {
            self.children
                .iter()
                .filter(|child| child.slot > slot && child.leads_to_head)
        };
        candidates().find(|child| {
            let can_stay_empty = may_be_head || candidates().any(|other| other.slot > child.slot);
            !can_stay_empty || child.weight >= self.weight_from(child.slot)
        })
    }
}
