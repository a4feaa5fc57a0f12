//! Summing the keys of an aggregate's signers with as few additions as can be found.
//!
//! A sum starts from nobody, from everyone under the committee, or from a similar aggregate whose
//! key is known, whichever is nearest. Aggregates that are far from all of these share one pass
//! over the keys. An aggregate's *minority* is its signers or its absentees, whichever are fewer.

use bitmap::BitSet;
use bls::KeySum;
use rayon::prelude::*;

use super::keyed_tree::KeyedTree;
use super::schedule::Schedule;
use crate::aggregation::received_aggregate::ReceivedAggregate;
use crate::assignment::{CommitteeId, REPRESENTATIVES};

/// The most aggregates that can share one pass over the keys. A position's class is a byte, with
/// one bit for each of them.
const MAX_SHARING: usize = 8;
/// Below this many positions per class, combining the classes costs more than sharing saves.
const MIN_CLASS_SIZE: usize = 32;

#[allow(
    clippy::arithmetic_side_effects,
    reason = "curve points do not overflow"
)]
impl KeyedTree {
    /// The sum of all keys under a committee, which is cached; `None` if a key is missing.
    pub(super) fn sum_under(&self, committee: CommitteeId) -> Option<KeySum> {
        let cell = self.sums.get(committee)?;
        // Not `get_or_init`: it would block a rayon thread that has stolen a job needing this sum.
        if let Some(sum) = cell.get() {
            return *sum;
        }
        let sum = if committee.level == 0 {
            self.sum_at(committee, 0..self.tree().shape().get_span(committee).len())
        } else {
            let children: Vec<_> = self.tree().shape().get_children(committee).collect();
            children
                .into_par_iter()
                .map(|child| self.sum_under(child))
                .try_reduce(KeySum::default, |a, b| Some(a + b))
        };
        *cell.get_or_init(|| sum)
    }

    fn sum_at(
        &self,
        committee: CommitteeId,
        positions: impl Iterator<Item = usize>,
    ) -> Option<KeySum> {
        self.keys
            .sum(
                self.tree()
                    .members_at(committee, positions)
                    .map(|member| member.index as usize),
            )
            .ok()
    }

    /// Adds the signers or subtracts the absentees, whichever are fewer.
    pub(super) fn key_from_scratch(
        &self,
        committee: CommitteeId,
        signers: &BitSet,
    ) -> Option<KeySum> {
        if is_sparse(signers) {
            return self.sum_at(committee, signers.iter());
        }
        Some(self.sum_under(committee)? - self.sum_at(committee, signers.absent())?)
    }

    /// Computes the key of each due aggregate, and of the likely ones that can share its pass.
    pub(super) fn compute_keys(&self, Schedule { due, likely, all }: &Schedule<'_>) {
        for aggregate in due.iter().filter(|aggregate| aggregate.key.get().is_none()) {
            let sharing = group_for_shared_pass(aggregate, due.iter().chain(likely).copied(), all);
            if self.compute_keys_by_class(&sharing).is_none() {
                _ = aggregate.key.set(self.key_from_nearest(aggregate, all));
            }
        }
    }

    fn key_from_nearest(
        &self,
        aggregate: &ReceivedAggregate,
        all: &[ReceivedAggregate],
    ) -> Option<KeySum> {
        let signers = &aggregate.positions.0;
        let Some((_, base, key)) = nearest(signers, all) else {
            return self.key_from_scratch(aggregate.committee, signers);
        };
        let added = self.sum_at(aggregate.committee, signers.difference(base).iter())?;
        let removed = self.sum_at(aggregate.committee, base.difference(signers).iter())?;
        Some(key + added - removed)
    }

    /// Computes the keys of several aggregates in one pass. It sorts the positions into classes by
    /// the aggregates in whose minority they are, and sums each class once. That takes at most one
    /// addition per position, however many aggregates there are.
    ///
    /// Each aggregate comes with the additions that it would cost alone. Returns `None` if sharing
    /// saves nothing, or if a key is missing.
    fn compute_keys_by_class(&self, aggregates: &[(&ReceivedAggregate, usize)]) -> Option<()> {
        let [(first, _), _, ..] = aggregates else {
            return None;
        };
        let mut classes = vec![0u8; first.positions.0.len()];
        for (bit, (aggregate, _)) in aggregates.iter().enumerate() {
            let signers = &aggregate.positions.0;
            let mut mark =
                |position: usize| classes.get_mut(position).map(|class| *class |= 1 << bit);
            if is_sparse(signers) {
                signers.iter().try_for_each(&mut mark)?;
            } else {
                signers.absent().try_for_each(&mut mark)?;
            }
        }
        let shared_cost = classes.iter().filter(|class| **class != 0).count();
        let separate_cost: usize = aggregates.iter().map(|(_, alone)| alone).sum();
        if shared_cost >= separate_cost {
            return None;
        }
        let mut members = vec![Vec::new(); 1 << aggregates.len()];
        for (position, class) in classes
            .into_iter()
            .enumerate()
            .filter(|(_, class)| *class != 0)
        {
            members.get_mut(usize::from(class))?.push(position);
        }
        let mut sums: Vec<_> = members
            .into_par_iter()
            .map(|class| self.sum_at(first.committee, class.into_iter()))
            .collect::<Option<_>>()?;
        // The upper half of the classes has the last aggregate's bit set. Adding it onto the lower
        // half removes that bit.
        for (aggregate, _) in aggregates.iter().rev() {
            let upper = sums.split_off(sums.len() / 2);
            let minority = upper
                .iter()
                .fold(KeySum::default(), |total, sum| total + *sum);
            let key = if is_sparse(&aggregate.positions.0) {
                minority
            } else {
                self.sum_under(first.committee)? - minority
            };
            _ = aggregate.key.set(Some(key));
            for (lower, upper) in sums.iter_mut().zip(upper) {
                *lower = *lower + upper;
            }
        }
        Some(())
    }
}

fn is_sparse(signers: &BitSet) -> bool {
    signers.count() <= signers.len() / 2
}

/// The key additions for a sum that starts from nobody or from everyone.
pub(crate) fn additions_from_scratch(signers: &BitSet) -> usize {
    signers
        .count()
        .min(signers.len().saturating_sub(signers.count()))
}

/// The distance, signers and key of the nearest aggregate whose key is known; `None` if starting
/// from scratch is no dearer.
fn nearest<'a>(
    signers: &BitSet,
    all: &'a [ReceivedAggregate],
) -> Option<(usize, &'a BitSet, KeySum)> {
    let starts = all
        .iter()
        .filter_map(|other| Some((&other.positions.0, (*other.key.get()?)?)));
    let nearest = starts
        .map(|(base, key)| (signers.distance(base), base, key))
        .min_by_key(|near| near.0);
    nearest.filter(|(distance, ..)| *distance < additions_from_scratch(signers))
}

/// The aggregates that should share a pass with `aggregate`, itself included: those that are far
/// from every known key and from each other. Each comes with the additions that it would cost
/// alone. Honest aggregates for one `VoteData` are close together, so only one of them is in the
/// group.
fn group_for_shared_pass<'a>(
    aggregate: &'a ReceivedAggregate,
    others: impl Iterator<Item = &'a ReceivedAggregate>,
    all: &[ReceivedAggregate],
) -> Vec<(&'a ReceivedAggregate, usize)> {
    let len = aggregate.positions.0.len();
    let capacity = MAX_SHARING.min((len / MIN_CLASS_SIZE).checked_ilog2().unwrap_or(0) as usize);
    let mut group: Vec<(&ReceivedAggregate, usize)> = Vec::new();
    for other in [aggregate]
        .into_iter()
        .chain(others)
        .filter(|other| other.key.get().is_none())
    {
        if group.len() >= capacity {
            break;
        }
        let signers = &other.positions.0;
        let start = nearest(signers, all).map_or_else(
            || additions_from_scratch(signers),
            |(distance, ..)| distance,
        );
        let alone = group
            .iter()
            .map(|(member, _)| signers.distance(&member.positions.0))
            .fold(start, usize::min);
        // An aggregate that costs at most a sixteenth of a pass is summed alone.
        if alone > len / REPRESENTATIVES {
            group.push((other, alone));
        } else if group.is_empty() {
            break;
        }
    }
    group
}
