//! Each validator's latest vote.

use std::collections::BTreeMap;

use bitmap::BitSet;
use types::{Gwei, Slot, SlotCheckpoint};

use crate::Scale;

#[derive(Debug, Clone, Default)]
pub(crate) struct LatestVotes {
    /// For each target, the validators whose latest vote it is.
    voters: BTreeMap<SlotCheckpoint, BitSet>,
    pub(crate) equivocating: BitSet,
}

impl LatestVotes {
    /// Moves the voters that have not voted in the target's slot or later.
    pub(crate) fn count(&mut self, target: SlotCheckpoint, voters: &BitSet) {
        let later = self.voters.iter().filter(|(other, _)| other.slot >= target.slot);
        let moved = later.fold(voters.clone(), |moved, (_, staying)| moved.difference(staying));
        if moved.is_empty() {
            return;
        }
        self.voters.retain(|_, voters| {
            *voters = voters.difference(&moved);
            !voters.is_empty()
        });
        self.voters.entry(target).or_default().union_with(&moved);
    }

    pub(crate) fn forget_up_to(&mut self, slot: Slot) {
        self.voters.retain(|target, _| target.slot > slot);
    }

    pub(crate) fn weights(&self, scale: &impl Scale) -> impl Iterator<Item = (SlotCheckpoint, Gwei)> {
        self.voters
            .iter()
            .map(|(target, voters)| (*target, scale.weigh(&voters.difference(&self.equivocating))))
    }

    /// The same votes under other targets. Those that get none are dropped.
    pub(crate) fn retarget(self, new: impl Fn(SlotCheckpoint) -> Option<SlotCheckpoint>) -> Self {
        let mut voters: BTreeMap<_, BitSet> = BTreeMap::new();
        for (target, old) in self.voters.iter().filter_map(|(target, old)| Some((new(*target)?, old))) {
            voters.entry(target).or_default().union_with(old);
        }
        Self { voters, ..self }
    }
}
