//! The reports that a committee, or the proposer, has received from one child committee.

use std::cmp::Reverse;

use rand::Rng;
use rand::seq::SliceRandom;
use types::VoteData;

use super::messages::{Aggregate, Lanes, Refusal, Report};
use super::received_aggregate::{Origin, ReceivedAggregate};
use crate::assignment::{CommitteeId, SeatBits, Tree};

/// A private, uniformly random order of a committee's candidate seats. The first valid sender in it
/// is a uniform draw by seat. A draw among distinct aggregates would favour an attacker, since the
/// honest ones are equal.
pub(crate) struct DrawOrder(Vec<u8>);

impl DrawOrder {
    pub(crate) fn new(tree: &Tree, rng: &mut impl Rng) -> Self {
        let mut seats: Vec<_> = tree.basis().get_candidate_seats().collect();
        seats.shuffle(rng);
        Self(seats)
    }
}

/// One child committee's answers. [`Self::largest`] and [`Self::drawn`] are the two halves of the
/// specification's `Choices`.
pub(crate) struct ReceivedReports {
    answered: SeatBits,
    /// Each distinct aggregate once, however many seats sent it.
    aggregates: Vec<ReceivedAggregate>,
    reports: Vec<StoredReport>,
    /// For each seat that has answered, an index into `reports`.
    report_of_seat: Vec<Option<usize>>,
}

struct StoredReport {
    seats: SeatBits,
    /// For each `VoteData`, the largest and the random lane, as indices into `aggregates`.
    lanes: Vec<[usize; 2]>,
}

/// A report's largest and random lane for one `VoteData`, in that order.
pub(crate) type LanePair<'a> = [&'a ReceivedAggregate; 2];

impl ReceivedReports {
    pub(crate) fn new(tree: &Tree, child: CommitteeId) -> Self {
        // Done now, so that it does not delay the first report.
        tree.prepare_weights(child);
        Self {
            answered: SeatBits::default(),
            aggregates: Vec::new(),
            reports: Vec::new(),
            report_of_seat: vec![None; tree.basis().get_candidate_seats().len()],
        }
    }

    /// Whether every candidate seat has answered. That does not happen in secret mode, where the
    /// seats that were not selected send nothing.
    pub(super) fn is_complete(&self, tree: &Tree) -> bool {
        self.answered.count() == tree.basis().get_candidate_seats().len()
    }

    /// Whether [`Self::on_report`] would accept the report.
    pub(super) fn check_report(&self, tree: &Tree, report: &Report) -> Result<(), Refusal> {
        tree.check_report(report)?;
        if self.answered.is_disjoint(report.seats) {
            Ok(())
        } else {
            Err(Refusal::Repeated)
        }
    }

    pub(crate) fn on_report(&mut self, tree: &Tree, report: Report) -> Result<(), Refusal> {
        self.check_report(tree, &report)?;
        self.answered = self.answered.union(report.seats);
        for seat in report.seats.iter() {
            if let Some(entry) = self.report_of_seat.get_mut(usize::from(seat)) {
                *entry = Some(self.reports.len());
            }
        }
        let store = |lanes: Lanes| {
            let largest = self.insert(tree, report.committee, lanes.data, lanes.largest);
            let random = match lanes.random {
                Some(random) => self.insert(tree, report.committee, lanes.data, random),
                None => largest,
            };
            [largest, random]
        };
        let lanes = report.votes.into_iter().map(store).collect();
        self.reports.push(StoredReport {
            seats: report.seats,
            lanes,
        });
        Ok(())
    }

    /// Stores an aggregate unless an equal one is stored already, and returns its index.
    fn insert(
        &mut self,
        tree: &Tree,
        committee: CommitteeId,
        data: VoteData,
        votes: Aggregate,
    ) -> usize {
        if let Some(index) = self.index_of(&data, &votes) {
            return index;
        }
        let index = self.aggregates.len();
        let aggregate = ReceivedAggregate::new(tree, committee, Origin::Report(index), data, votes);
        self.aggregates.push(aggregate);
        index
    }

    fn index_of(&self, data: &VoteData, votes: &Aggregate) -> Option<usize> {
        self.aggregates.iter().position(|stored| {
            stored.signature_parts == [votes.signature]
                && stored.data == *data
                && stored.positions == votes.positions
        })
    }

    /// The stored aggregate that equals `votes`.
    pub(super) fn find(&self, data: &VoteData, votes: &Aggregate) -> Option<&ReceivedAggregate> {
        self.aggregates.get(self.index_of(data, votes)?)
    }

    /// Every distinct aggregate received, the invalid ones included.
    pub(crate) fn aggregates(&self) -> &[ReceivedAggregate] {
        &self.aggregates
    }

    /// For each report, its usable lanes.
    pub(super) fn lanes_by_report(
        &self,
    ) -> impl Iterator<Item = impl Iterator<Item = LanePair<'_>>> {
        self.reports.iter().map(|report| self.usable_lanes(report))
    }

    /// The usable lanes of all reports, each with the seats that sent it.
    pub(crate) fn lanes(&self) -> impl Iterator<Item = (SeatBits, LanePair<'_>)> {
        self.reports
            .iter()
            .flat_map(|report| self.usable_lanes(report).map(|pair| (report.seats, pair)))
    }

    /// The lanes of a report that may be selected. An honest seat forwards only what it has
    /// verified. So once one aggregate of a report is invalid, no more of them are verified, and
    /// only the lanes already found valid remain usable.
    fn usable_lanes<'a>(&'a self, report: &'a StoredReport) -> impl Iterator<Item = LanePair<'a>> {
        let all = || {
            report.lanes.iter().filter_map(|[largest, random]| {
                Some([
                    self.aggregates.get(*largest)?,
                    self.aggregates.get(*random)?,
                ])
            })
        };
        let has_invalid = all().flatten().any(ReceivedAggregate::is_invalid);
        all().filter(move |pair| !has_invalid || pair.iter().all(|lane| lane.is_valid()))
    }

    /// The usable aggregate for `data` with the most stake. Among equals a valid one is preferred,
    /// since it needs no further check.
    pub(crate) fn largest(&self, data: &VoteData) -> Option<&ReceivedAggregate> {
        self.lanes_by_report()
            .flatten()
            .flatten()
            .filter(|aggregate| aggregate.data == *data)
            .min_by_key(|aggregate| (Reverse(aggregate.weight), !aggregate.is_valid()))
    }

    /// The usable random lanes for `data` that the `eligible` seats sent, in the order of the draw.
    pub(crate) fn drawn<'a, 'b>(
        &'a self,
        data: VoteData,
        order: &'b DrawOrder,
        eligible: SeatBits,
    ) -> impl Iterator<Item = &'a ReceivedAggregate> + use<'a, 'b> {
        let seats = order.0.iter().filter(move |seat| eligible.contains(**seat));
        seats.filter_map(move |seat| {
            let index = (*self.report_of_seat.get(usize::from(*seat))?)?;
            self.usable_lanes(self.reports.get(index)?)
                .map(|[_, random]| random)
                .find(|random| random.data == data)
        })
    }

    /// For each `VoteData`, the weight of its largest usable aggregate.
    pub(crate) fn weights(&self) -> Vec<(VoteData, u64)> {
        let mut weights: Vec<(VoteData, u64)> = Vec::new();
        for (_, [largest, random]) in self.lanes() {
            let heavier = largest.weight.max(random.weight);
            match weights.iter_mut().find(|(data, _)| *data == largest.data) {
                Some((_, weight)) => *weight = heavier.max(*weight),
                None => weights.push((largest.data, heavier)),
            }
        }
        weights
    }
}
