//! The latest aggregates of votes, kept to find validators that have signed two in conflict.

use std::collections::VecDeque;

use bitmap::{Encoding, roaring};
use tree::VerifiedVotes;
use types::*;

/// A quiet chain has one aggregate a slot.
const MAX_AGGREGATES: usize = 4096;
const MAX_BYTES: usize = 16 << 20;
/// The rest of the offenders, if there are more, stay unpunished unless they offend again.
const MAX_SLASHINGS_AT_ONCE: usize = 16;

#[derive(Default)]
pub(super) struct VoteHistory {
    /// Oldest first, and in the form that evidence has.
    aggregates: VecDeque<VoteAggregate>,
    bytes: usize,
}

impl VoteHistory {
    /// Evidence against each signer who has cast a conflicting vote, and is not yet in `caught`.
    pub(super) fn observe(
        &mut self,
        votes: &VerifiedVotes,
        caught: &mut BitSet,
        validators: usize,
    ) -> Vec<VoteSlashing> {
        let VerifiedVotes { data, signers, signature } = votes;
        let is_new =
            !self.aggregates.iter().rev().any(|old| old.signature == *signature && old.data == *data);
        let encoded = || VoteAggregate::new(*data, (Encoding::Signers, roaring::encode(signers)), *signature);
        let Some(new) = is_new.then(encoded).flatten() else { return Vec::new() };
        let evidence = |old: &VoteAggregate| {
            let (vote_1, vote_2) = [(&new, old), (old, &new)]
                .into_iter()
                .find(|(one, other)| one.data.is_slashable_with(&other.data))?;
            let offenders =
                roaring::decode(&old.participants, validators).ok()?.intersection(signers).difference(caught);
            caught.union_with(&offenders);
            (!offenders.is_empty()).then(|| VoteSlashing { vote_1: vote_1.clone(), vote_2: vote_2.clone() })
        };
        let slashings =
            self.aggregates.iter().rev().filter_map(evidence).take(MAX_SLASHINGS_AT_ONCE).collect();

        self.bytes += new.participants.len();
        // Room is made first: one too many, even for a moment, would double the queue's memory.
        while self.aggregates.len() >= MAX_AGGREGATES || self.bytes > MAX_BYTES {
            let Some(old) = self.aggregates.pop_front() else { break };
            self.bytes -= old.participants.len();
        }
        self.aggregates.push_back(new);
        slashings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn votes((source, target, head): (u64, u64, u8), signers: &[usize]) -> VerifiedVotes {
        let [source, target] = [(source, 0), (target, head)]
            .map(|(slot, byte)| SlotCheckpoint { slot: Slot(slot), root: Root::repeat_byte(byte) });
        let signature = SignatureBytes::repeat_byte(signers.iter().map(|signer| 1 << signer).sum());
        VerifiedVotes {
            data: VoteData { source, target },
            signers: BitSet::from_members(8, signers.iter().copied()),
            signature,
        }
    }

    #[test]
    fn double_and_surround_votes_are_found_in_either_order_and_once() {
        let (mut history, mut caught) = (VoteHistory::default(), BitSet::default());
        let mut observe = |data, signers: &[usize]| {
            let found = history.observe(&votes(data, signers), &mut caught, 8);
            assert!(found.iter().all(|it| it.vote_1.data.is_slashable_with(&it.vote_2.data)));
            (found.len(), Vec::from_iter(caught.iter()))
        };
        assert_eq!(observe((4, 5, 1), &[0, 1, 2]), (0, vec![]));
        assert_eq!(observe((4, 5, 1), &[0, 1]), (0, vec![]), "the same vote again");
        assert_eq!(observe((4, 5, 2), &[3, 4]), (0, vec![]), "others, for another head");
        assert_eq!(observe((4, 5, 3), &[1, 3]), (2, vec![1, 3]));
        assert_eq!(observe((4, 9, 1), &[0, 5]), (0, vec![1, 3]), "the same source surrounds nothing");
        assert_eq!(observe((3, 6, 1), &[1, 2]), (1, vec![1, 2, 3]));
        assert_eq!(observe((6, 7, 1), &[4, 5]), (1, vec![1, 2, 3, 5]), "the surrounded vote comes second");
    }

    #[test]
    fn the_history_is_bounded() {
        let mut history = VoteHistory::default();
        for slot in 0..=MAX_AGGREGATES as u64 {
            history.observe(&votes((slot, slot + 1, 0), &[0]), &mut BitSet::default(), 8);
        }
        assert_eq!(
            (history.aggregates.len(), history.aggregates[0].data.source.slot),
            (MAX_AGGREGATES, Slot(1))
        );
        assert!(history.aggregates.capacity() < 2 * MAX_AGGREGATES);
    }
}
