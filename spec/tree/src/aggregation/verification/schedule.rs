//! The order in which aggregates are verified.
//!
//! A report's aggregates are verified one at a time, heaviest first, until one is invalid. So an
//! invalid report costs one failed pairing check, and the next aggregate of every report is known
//! in advance. Those aggregates can share one pass over the keys, whichever `VoteData` they are for.

use std::cmp::Reverse;

use types::VoteData;

use crate::aggregation::received_aggregate::ReceivedAggregate;
use crate::aggregation::received_reports::ReceivedReports;

/// One batch of verification, over any number of committees.
pub(crate) struct Round<'a> {
    pub(super) schedules: Vec<Schedule<'a>>,
    /// The due aggregates of all the schedules.
    pub(crate) due: Vec<&'a ReceivedAggregate>,
    /// Whether most aggregates of the previous round were invalid.
    pub(super) follows_mostly_invalid: bool,
}

impl<'a> Round<'a> {
    pub(super) fn new(schedules: Vec<Schedule<'a>>, follows_mostly_invalid: bool) -> Self {
        let due = schedules.iter().flat_map(|schedule| &schedule.due);
        Self {
            due: due.copied().collect(),
            schedules,
            follows_mostly_invalid,
        }
    }
}

/// One committee's part of a round.
pub(super) struct Schedule<'a> {
    /// The aggregates to verify now.
    pub(super) due: Vec<&'a ReceivedAggregate>,
    /// The aggregates that may be verified in later rounds, likeliest first.
    pub(super) likely: Vec<&'a ReceivedAggregate>,
    /// All of the committee's aggregates. A key sum can start from any whose key is known.
    pub(super) all: &'a [ReceivedAggregate],
}

impl<'a> Schedule<'a> {
    /// `selected` are the unverified aggregates of a selection, heaviest first. `received` is `None`
    /// for bundles, which are all due at once. `has_invalid` is whether this selection has already
    /// met an invalid aggregate from the committee.
    pub(super) fn new(
        received: Option<&'a ReceivedReports>,
        selected: &[&'a ReceivedAggregate],
        wanted: impl Fn(&VoteData) -> bool,
        has_invalid: bool,
    ) -> Self {
        let Some(received) = received else {
            return Self {
                due: selected.to_vec(),
                likely: Vec::new(),
                all: &[],
            };
        };
        let all = received.aggregates();
        let valid: Vec<_> = all.iter().filter(|other| other.is_valid()).collect();
        let may_be_largest = |aggregate: &&ReceivedAggregate| {
            let beats = |other: &&ReceivedAggregate| {
                other.weight < aggregate.weight || other.data != aggregate.data
            };
            aggregate.is_unverified() && valid.iter().all(beats) && wanted(&aggregate.data)
        };
        // Of each report, the heaviest aggregate that may yet be the largest for its data, and the
        // next such aggregate for other data.
        let (heaviest, runners_up): (Vec<_>, Vec<_>) = received
            .lanes_by_report()
            .map(|lanes| {
                let mut contenders: Vec<_> = lanes.flatten().filter(may_be_largest).collect();
                contenders.sort_by_key(|aggregate| Reverse(aggregate.weight));
                contenders.dedup_by_key(|aggregate| aggregate.data);
                (contenders.first().copied(), contenders.get(1).copied())
            })
            .unzip();
        let due = next_of_each_report(received, selected, &heaviest);

        let mut likely = Vec::new();
        if due.iter().any(may_be_largest) {
            for mut tier in [heaviest, runners_up] {
                tier.sort_by_key(|entry| Reverse(entry.map(|aggregate| aggregate.weight)));
                likely.extend(tier.into_iter().flatten());
            }
        } else if has_invalid {
            // The draw is private, so the first lane drawn is usually valid and no other is needed.
            // The other random lanes count as likely only after an invalid aggregate.
            let random = received.lanes().map(|(_, [_, random])| random);
            likely.extend(random.filter(|lane| due.iter().any(|due| due.data == lane.data)));
        }
        likely.extend(selected);
        Self { due, likely, all }
    }
}

/// At most one aggregate to verify from each report that has a selected one. That is the selected
/// aggregate, unless the report has a heavier contender for other data. `heaviest` has each report's
/// heaviest contender. The result is never empty, since the heaviest of `selected` always adds one.
fn next_of_each_report<'a>(
    received: &'a ReceivedReports,
    selected: &[&'a ReceivedAggregate],
    heaviest: &[Option<&'a ReceivedAggregate>],
) -> Vec<&'a ReceivedAggregate> {
    let mut due: Vec<(Option<usize>, &ReceivedAggregate)> = Vec::new();
    for &aggregate in selected {
        let report = received
            .lanes_by_report()
            .position(|lanes| lanes.flatten().any(|lane| lane.id() == aggregate.id()));
        let heavier = report
            .and_then(|report| *heaviest.get(report)?)
            .filter(|heavier| heavier.weight > aggregate.weight && heavier.data != aggregate.data);
        // If a selected rival of the heavier aggregate is valid, the heavier one needs no check.
        let waits_for_rival = heavier.is_some_and(|heavier| {
            selected
                .iter()
                .any(|rival| rival.data == heavier.data && rival.weight >= heavier.weight)
        });
        let next = heavier.unwrap_or(aggregate);
        let is_covered = due
            .iter()
            .any(|(other_report, other)| *other_report == report || other.id() == next.id());
        if !waits_for_rival && !is_covered {
            due.push((report, next));
        }
    }
    due.into_iter().map(|(_, aggregate)| aggregate).collect()
}
