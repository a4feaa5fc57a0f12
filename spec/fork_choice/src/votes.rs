//! Each validator's latest vote.

use std::collections::BTreeMap;

use bitmap::BitSet;
use types::{Gwei, Slot, SlotCheckpoint};

use crate::JustifiedBalances;

/// A validator is voting if its latest vote is for one of this many last slots.
pub(crate) const RECENT_SLOTS: u64 = 2;

#[derive(Debug, Clone, Default)]
pub(crate) struct LatestVotes {
    /// For each target, the validators whose latest vote it is.
    voters: BTreeMap<SlotCheckpoint, BitSet>,
    /// Who voted in the last few slots, by the slots of the target and of the source.
    sources: BTreeMap<(Slot, Slot), BitSet>,
    pub(crate) equivocating: BitSet,
}

impl LatestVotes {
    /// Moves the voters that have not voted in the target's slot or later.
    pub(crate) fn count(&mut self, target: SlotCheckpoint, voters: &BitSet) {
        self.count_with_source(Slot(0), target, voters);
    }

    pub(crate) fn count_with_source(
        &mut self,
        source: Slot,
        target: SlotCheckpoint,
        voters: &BitSet,
    ) {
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

    pub(crate) fn forget_up_to(&mut self, slot: Slot) {
        self.voters.retain(|target, _| target.slot > slot);
        self.sources.retain(|(target, _), _| *target > slot);
    }

    /// The stake that is voting, by the slot of its source.
    pub(crate) fn recent_sources(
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

    pub(crate) fn weights(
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

    /// The same votes under other targets. Those that get none are dropped.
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
