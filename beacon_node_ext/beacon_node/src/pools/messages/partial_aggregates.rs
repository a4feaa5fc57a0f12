//! Verified signatures over one message, by committee position, and greedy aggregation of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use bls::Signature;
use types::BitSet;

/// The single and aggregate signatures of one beacon committee or sync committee over one message.
#[derive(Default)]
pub(super) struct PartialAggregates {
    singles: BTreeMap<usize, Signature>,
    /// None is a subset of another.
    aggregates: Vec<(BitSet, Signature)>,
    /// The positions of the aggregates that arrived as such, and were not merged here. None is a
    /// subset of another.
    received: Vec<BitSet>,
}

impl PartialAggregates {
    pub(super) fn add_single(&mut self, position: usize, signature: Signature) {
        self.singles.insert(position, signature);
    }

    /// Whether one aggregate that has arrived has all of these positions.
    pub(super) fn has_aggregate_covering(&self, positions: &BitSet) -> bool {
        self.received.iter().any(|it| positions.is_subset(it))
    }

    pub(super) fn add_aggregate(&mut self, positions: BitSet, signature: Signature) {
        if !self.has_aggregate_covering(&positions) {
            self.received.retain(|it| !it.is_subset(&positions));
            self.received.push(positions.clone());
            self.store_aggregate(positions, signature);
        }
    }

    fn store_aggregate(&mut self, positions: BitSet, signature: Signature) {
        let mut stored = self.aggregates.iter();
        if !stored.any(|(aggregate, _)| positions.is_subset(aggregate)) {
            self.aggregates
                .retain(|(aggregate, _)| !aggregate.is_subset(&positions));
            self.aggregates.push((positions, signature));
        }
    }

    /// Greedily picks disjoint signatures within `range` that cover the most `wanted` positions.
    pub(super) fn choose(
        &self,
        range: Range<usize>,
        wanted: impl Fn(usize) -> bool,
    ) -> (BitSet, Vec<&Signature>) {
        let within = self
            .aggregates
            .iter()
            .filter(|(aggregate, _)| aggregate.iter().all(|position| range.contains(&position)));
        let mut aggregates: Vec<_> = within
            .map(|part| {
                (
                    part.0.iter().filter(|position| wanted(*position)).count(),
                    part,
                )
            })
            .collect();
        aggregates.sort_by_key(|(gain, _)| Reverse(*gain));
        let mut positions = BitSet::default();
        let mut signatures = Vec::new();
        for (gain, (aggregate, signature)) in aggregates {
            if gain > 0 && aggregate.is_disjoint(&positions) {
                positions.union_with(aggregate);
                signatures.push(signature);
            }
        }
        for (position, signature) in self.singles.range(range) {
            if !positions.contains(*position) && wanted(*position) {
                positions.insert(*position);
                signatures.push(signature);
            }
        }
        (positions, signatures)
    }

    /// Merges the single signatures into one aggregate, since they take most of the memory.
    pub(super) fn compact(&mut self) {
        if !self.singles.is_empty() {
            let (positions, signatures) = self.choose(0..usize::MAX, |_| true);
            let signature = Signature::aggregate(signatures);
            self.singles.clear();
            self.store_aggregate(positions, signature);
        }
    }
}

#[cfg(test)]
mod tests {
    use bls::{Message, SecretKey};

    use super::*;

    #[test]
    fn no_position_is_counted_twice() {
        let message = Message::new(b"head");
        let sign = |positions: &[usize]| {
            SecretKey::sum(&Vec::from_iter(
                positions
                    .iter()
                    .map(|position| SecretKey::interop(*position as u64)),
            ))
            .unwrap()
            .sign(&message)
        };
        let mut parts = PartialAggregates::default();
        for positions in [&[0, 1][..], &[1, 2, 3], &[4, 5]] {
            parts.add_aggregate(
                BitSet::from_members(0, positions.iter().copied()),
                sign(positions),
            );
        }
        [3, 6]
            .into_iter()
            .for_each(|position| parts.add_single(position, sign(&[position])));
        let check = |range, wanted: fn(usize) -> bool, expected: &[usize]| {
            let (positions, signatures) = parts.choose(range, wanted);
            assert_eq!(
                (
                    Vec::from_iter(positions.iter()),
                    Signature::aggregate(signatures)
                ),
                (expected.into(), sign(expected))
            );
        };
        check(0..8, |_| true, &[1, 2, 3, 4, 5, 6]);
        check(0..8, |position| position == 0 || position == 6, &[0, 1, 6]);
        check(3..5, |_| true, &[3]);
    }
}
