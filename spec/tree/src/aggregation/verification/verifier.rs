//! The loop that verifies a selection, and selects again if part of it was invalid.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use types::VoteData;

use super::keyed_tree::{KeyedTree, MessageCache};
use super::schedule::{Round, Schedule};
use crate::aggregation::received_aggregate::ReceivedAggregate;
use crate::aggregation::received_reports::ReceivedReports;
use crate::assignment::CommitteeId;

/// Verifies the aggregates of one aggregator or packer.
pub(crate) struct Verifier {
    pub(crate) keyed: Arc<KeyedTree>,
    messages: MessageCache,
}

impl Verifier {
    pub(crate) fn new(keyed: Arc<KeyedTree>) -> Self {
        Self {
            keyed,
            messages: MessageCache::new(),
        }
    }

    /// Calls `select` and verifies what it returns, until it returns only valid aggregates.
    ///
    /// `select` must skip invalid aggregates. Each round verifies at least one more aggregate, so
    /// the loop ends. `reports_from` gives the reports received from a committee, and `wanted`
    /// tells which data `select` may come to pick.
    pub(crate) fn verify_selection<'a>(
        &mut self,
        reports_from: impl Fn(CommitteeId) -> Option<&'a ReceivedReports>,
        wanted: impl Fn(&VoteData) -> bool,
        select: impl Fn() -> Vec<&'a ReceivedAggregate>,
    ) {
        let mut pending = Vec::new();
        let mut was_mostly_invalid = false;
        let mut committees_with_invalid = BTreeSet::new();
        loop {
            if pending.is_empty() {
                pending = distinct_unverified(select());
            }
            if pending.is_empty() {
                return;
            }
            let schedule = |selected: &'_ [&'a ReceivedAggregate]| {
                let committee = selected.first()?.committee;
                let has_invalid = committees_with_invalid.contains(&committee);
                let received = reports_from(committee);
                Some(Schedule::new(received, selected, &wanted, has_invalid))
            };
            let schedules = pending
                .chunk_by(|a, b| a.committee == b.committee)
                .filter_map(schedule)
                .collect();
            let round = Round::new(schedules, was_mostly_invalid);
            let backend = &self.keyed.backend;
            backend.verify(&self.keyed, &mut self.messages, &round);

            let invalid = || round.due.iter().filter(|aggregate| aggregate.is_invalid());
            let invalid_count = invalid().count();
            was_mostly_invalid = invalid_count > round.due.len() / 2;
            committees_with_invalid.extend(invalid().map(|aggregate| aggregate.committee));
            // The selection holds for as long as its aggregates turn out valid.
            if invalid_count == 0 {
                pending.retain(|aggregate| aggregate.is_unverified());
            } else {
                pending.clear();
            }
        }
    }

    /// Merges the valid ones among bundles whose sum was found invalid; `None` if there are none.
    pub(in crate::aggregation) fn merge_valid(
        &self,
        bundles: &[ReceivedAggregate],
    ) -> Option<ReceivedAggregate> {
        let backend = &self.keyed.backend;
        backend.merge_valid(&self.keyed, &self.messages, bundles)
    }
}

/// The unverified aggregates, by committee and then heaviest first. Each appears once, though
/// several seats may have selected it.
fn distinct_unverified(mut selected: Vec<&ReceivedAggregate>) -> Vec<&ReceivedAggregate> {
    selected.retain(|aggregate| aggregate.is_unverified());
    selected.sort_by_key(|aggregate| {
        (
            aggregate.committee,
            Reverse(aggregate.weight),
            aggregate.data,
            aggregate.id(),
        )
    });
    selected.dedup_by_key(|aggregate| aggregate.id());
    selected
}
