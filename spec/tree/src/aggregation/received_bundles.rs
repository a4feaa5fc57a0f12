//! The bundles that a leaf committee has received from its leaf group.

use std::collections::BTreeMap;

use bitmap::BitSet;
use types::VoteData;

use super::messages::{Bundle, Refusal};
use super::received_aggregate::{Origin, ReceivedAggregate};
use crate::assignment::{CommitteeId, Tree};

#[derive(Default)]
pub(super) struct ReceivedBundles {
    /// The positions that have answered. A validator gets one answer, valid or not, so bundles
    /// never overlap and their number is bounded.
    answered: BitSet,
    /// The number of bundles accepted.
    count: usize,
    unbatched: BTreeMap<VoteData, Vec<ReceivedAggregate>>,
    batches: BTreeMap<VoteData, Vec<Batch>>,
}

/// Bundles for one `VoteData` that are verified together.
struct Batch {
    /// The bundles as one aggregate. If that is valid, they need no checks of their own.
    merged: ReceivedAggregate,
    /// Kept in case `merged` is invalid. Empty for a batch of one, and once the invalid bundles
    /// have been removed.
    bundles: Vec<ReceivedAggregate>,
}

impl ReceivedBundles {
    /// Whether every validator of the leaf group has answered.
    pub(super) fn is_complete(&self, tree: &Tree, committee: CommitteeId) -> bool {
        self.answered.count() == tree.shape().get_span(committee).len()
    }

    pub(super) fn on_bundle(&mut self, tree: &Tree, bundle: Bundle) -> Result<(), Refusal> {
        tree.check_bundle(&bundle)?;
        let Bundle { group, data, votes } = bundle;
        if !self.answered.is_disjoint(&votes.positions.0) {
            return Err(Refusal::Repeated);
        }
        self.answered.union_with(&votes.positions.0);
        let origin = Origin::Bundle(self.count);
        self.count = self.count.saturating_add(1);
        let aggregate = ReceivedAggregate::new(tree, CommitteeId::leaf(group), origin, data, votes);
        self.unbatched.entry(data).or_default().push(aggregate);
        Ok(())
    }

    /// Batches the bundles that have arrived since the last call, so that they can be selected.
    pub(super) fn batch_new_bundles(&mut self) {
        for (data, bundles) in std::mem::take(&mut self.unbatched) {
            let Some(merged) = ReceivedAggregate::merge(bundles.iter()) else {
                continue;
            };
            let bundles = if bundles.len() > 1 {
                bundles
            } else {
                Vec::new()
            };
            self.batches
                .entry(data)
                .or_default()
                .push(Batch { merged, bundles });
        }
    }

    /// Replaces each invalid batch with what `merge_valid` keeps of its bundles. Returns whether
    /// there was such a batch.
    pub(super) fn remove_invalid_bundles(
        &mut self,
        merge_valid: impl Fn(&[ReceivedAggregate]) -> Option<ReceivedAggregate>,
    ) -> bool {
        let mut found_any = false;
        for batch in self.batches.values_mut().flatten() {
            if batch.merged.is_invalid() && !batch.bundles.is_empty() {
                found_any = true;
                if let Some(valid) = merge_valid(&std::mem::take(&mut batch.bundles)) {
                    batch.merged = valid;
                }
            }
        }
        found_any
    }

    /// Disjoint aggregates that together hold every vote for `data` not known to be invalid.
    pub(super) fn aggregates(
        &self,
        data: &VoteData,
    ) -> impl Iterator<Item = &ReceivedAggregate> + use<'_> {
        self.batches
            .get(data)
            .into_iter()
            .flatten()
            .map(|batch| &batch.merged)
            .filter(|aggregate| !aggregate.is_invalid())
    }

    /// The data and weight of each aggregate that is not known to be invalid.
    pub(super) fn weights(&self) -> impl Iterator<Item = (VoteData, u64)> {
        self.batches
            .keys()
            .flat_map(|data| self.aggregates(data))
            .map(|aggregate| (aggregate.data, aggregate.weight))
    }
}
