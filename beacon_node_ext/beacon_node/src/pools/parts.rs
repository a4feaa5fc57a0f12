//! Verified signatures on one message, by seat, and the best aggregate of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use bls::Signature;
use types::BitSet;

#[derive(Default)]
pub(super) struct Parts {
    singles: BTreeMap<usize, Signature>,
    /// None is a subset of another.
    groups: Vec<(BitSet, Signature)>,
}

impl Parts {
    pub(super) fn add_single(&mut self, seat: usize, signature: Signature) {
        self.singles.insert(seat, signature);
    }

    /// Whether one aggregate has all of these seats.
    pub(super) fn has_group_with(&self, seats: &BitSet) -> bool {
        self.groups.iter().any(|(group, _)| seats.is_subset(group))
    }

    pub(super) fn add_group(&mut self, seats: BitSet, signature: Signature) {
        if !self.has_group_with(&seats) {
            self.groups.retain(|(group, _)| !group.is_subset(&seats));
            self.groups.push((seats, signature));
        }
    }

    /// Greedily, the disjoint parts within `range` that have the most `wanted` seats.
    pub(super) fn choose(
        &self,
        range: Range<usize>,
        wanted: impl Fn(usize) -> bool,
    ) -> (BitSet, Vec<&Signature>) {
        let within = self
            .groups
            .iter()
            .filter(|(group, _)| group.iter().all(|seat| range.contains(&seat)));
        let mut groups: Vec<_> = within
            .map(|part| (part.0.iter().filter(|seat| wanted(*seat)).count(), part))
            .collect();
        groups.sort_by_key(|(gain, _)| Reverse(*gain));
        let mut seats = BitSet::default();
        let mut signatures = Vec::new();
        for (gain, (group, signature)) in groups {
            if gain > 0 && group.is_disjoint(&seats) {
                seats.union_with(group);
                signatures.push(signature);
            }
        }
        for (seat, signature) in self.singles.range(range) {
            if !seats.contains(*seat) && wanted(*seat) {
                seats.insert(*seat);
                signatures.push(signature);
            }
        }
        (seats, signatures)
    }

    /// Merges the single signatures into a group, since they take most of the memory.
    pub(super) fn compact(&mut self) {
        if !self.singles.is_empty() {
            let (seats, signatures) = self.choose(0..usize::MAX, |_| true);
            let signature = Signature::aggregate(signatures);
            self.singles.clear();
            self.add_group(seats, signature);
        }
    }
}

#[cfg(test)]
mod tests {
    use bls::{Message, SecretKey};

    use super::*;

    #[test]
    fn no_seat_is_counted_twice() {
        let message = Message::new(b"head");
        let sign = |seats: &[usize]| {
            SecretKey::sum(&Vec::from_iter(
                seats.iter().map(|seat| SecretKey::interop(*seat as u64)),
            ))
            .unwrap()
            .sign(&message)
        };
        let mut parts = Parts::default();
        for seats in [&[0, 1][..], &[1, 2, 3], &[4, 5]] {
            parts.add_group(BitSet::from_members(0, seats.iter().copied()), sign(seats));
        }
        [3, 6]
            .into_iter()
            .for_each(|seat| parts.add_single(seat, sign(&[seat])));
        let check = |range, wanted: fn(usize) -> bool, expected: &[usize]| {
            let (seats, signatures) = parts.choose(range, wanted);
            assert_eq!(
                (
                    Vec::from_iter(seats.iter()),
                    Signature::aggregate(signatures)
                ),
                (expected.into(), sign(expected))
            );
        };
        check(0..8, |_| true, &[1, 2, 3, 4, 5, 6]);
        check(0..8, |seat| seat == 0 || seat == 6, &[0, 1, 6]);
        check(3..5, |_| true, &[3]);
    }
}
