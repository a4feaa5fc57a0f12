//! Each validator's latest vote.

use std::collections::BTreeMap;

use bitmap::BitSet;
use types::{Gwei, Slot, SlotCheckpoint};

use crate::JustifiedBalances;

/// A validator counts as *voting* if its latest vote is for one of this many last slots.
pub(crate) const RECENT_SLOTS: u64 = 2;

#[derive(Debug, Clone, Default)]
pub(crate) struct LatestVotes {
    /// For each target, the validators whose latest vote it is.
    voters: BTreeMap<SlotCheckpoint, BitSet>,
    /// Who voted in the last few slots, by the slots of the target and of the source.
    sources: BTreeMap<(Slot, Slot), BitSet>,
    /// The validators whose votes have no weight.
    pub(crate) equivocating: BitSet,
}

impl LatestVotes {
    /// Makes this the latest vote of those `voters` that have none for the target's slot or later.
    /// `source` is zero for attestations.
    pub(crate) fn count_votes(&mut self, source: Slot, target: SlotCheckpoint, voters: &BitSet) {
        let later = self
            .voters
            .iter()
            .filter(|(other, _)| other.slot >= target.slot);
        let moved = later.fold(voters.clone(), |moved, (_, staying)| {
            moved.difference(staying)
        });
        if moved.is_empty() {
            return;
        }
        self.voters.retain(|_, voters| {
            *voters = voters.difference(&moved);
            !voters.is_empty()
        });
        self.voters.entry(target).or_default().union_with(&moved);

        self.sources.retain(|(slot, _), voters| {
            *voters = voters.difference(&moved);
            slot.saturating_add(RECENT_SLOTS) > target.slot
        });
        self.sources
            .entry((target.slot, source))
            .or_default()
            .union_with(&moved);
    }

    /// Drops the votes for `slot` and earlier.
    pub(crate) fn forget_up_to(&mut self, slot: Slot) {
        self.voters.retain(|target, _| target.slot > slot);
        self.sources.retain(|(target, _), _| *target > slot);
    }

    /// The stake that is voting, by the slot of its source.
    pub(crate) fn get_recent_weights(
        &self,
        current_slot: Slot,
        balances: &impl JustifiedBalances,
    ) -> impl Iterator<Item = (Slot, Gwei)> {
        self.sources
            .range((current_slot.saturating_sub(RECENT_SLOTS), Slot(0))..)
            .map(|((_, source), voters)| {
                (
                    *source,
                    balances.weigh(&voters.difference(&self.equivocating)),
                )
            })
    }

    /// The stake whose latest vote is for each target, sorted by target.
    pub(crate) fn get_vote_weights(
        &self,
        balances: &impl JustifiedBalances,
    ) -> impl Iterator<Item = (SlotCheckpoint, Gwei)> {
        self.voters.iter().map(|(target, voters)| {
            (
                *target,
                balances.weigh(&voters.difference(&self.equivocating)),
            )
        })
    }

    /// The same votes, with each target replaced by `new`. Votes for which it gives `None` are
    /// dropped.
    pub(crate) fn retarget(self, new: impl Fn(SlotCheckpoint) -> Option<SlotCheckpoint>) -> Self {
        let mut voters: BTreeMap<_, BitSet> = BTreeMap::new();
        for (target, old) in self
            .voters
            .iter()
            .filter_map(|(target, old)| Some((new(*target)?, old)))
        {
            voters.entry(target).or_default().union_with(old);
        }
        Self {
            voters,
            sources: BTreeMap::new(),
            ..self
        }
    }
}
