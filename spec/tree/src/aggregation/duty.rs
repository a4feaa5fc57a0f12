//! An aggregation duty: the seats that one gateway holds in one committee.

use std::collections::BTreeMap;

use rand::Rng;
use types::VoteData;

use super::forwarding::{
    Choices, OwnReport, Policy, SelectedLanes, build_report, is_same_lane, select_data,
    select_lanes,
};
use super::received_aggregate::ReceivedAggregate;
use super::received_bundles::ReceivedBundles;
use super::received_reports::{DrawOrder, ReceivedReports};
use super::verification::KeyedTree;
use crate::assignment::{CommitteeId, SeatBits, Tree};

/// The seats share what they receive, but each draws its own random lanes.
pub(super) struct AggregationDuty {
    pub(super) committee: CommitteeId,
    seats: SeatBits,
    received: Received,
}

/// The specification's `Inbox`.
enum Received {
    /// At a leaf.
    Bundles(ReceivedBundles),
    /// Above the leaves, by child committee.
    Reports(BTreeMap<CommitteeId, Child>),
}

struct Child {
    received: ReceivedReports,
    /// One for each of the duty's seats.
    draw_orders: Vec<DrawOrder>,
}

/// What some of the duty's seats will put in a report.
struct Selection<'a> {
    seats: SeatBits,
    lanes: Vec<SelectedLanes<'a>>,
}

impl AggregationDuty {
    pub(super) fn new(
        tree: &Tree,
        committee: CommitteeId,
        seats: SeatBits,
        rng: &mut impl Rng,
    ) -> Self {
        let mut child = |id| Child {
            received: ReceivedReports::new(tree, id),
            draw_orders: seats.iter().map(|_| DrawOrder::new(tree, rng)).collect(),
        };
        let received = if committee.level == 0 {
            Received::Bundles(ReceivedBundles::default())
        } else {
            let children = tree.shape().get_children(committee);
            Received::Reports(children.map(|id| (id, child(id))).collect())
        };
        Self {
            committee,
            seats,
            received,
        }
    }

    /// `None` above the leaves.
    pub(super) fn bundles_mut(&mut self) -> Option<&mut ReceivedBundles> {
        match &mut self.received {
            Received::Bundles(bundles) => Some(bundles),
            Received::Reports(_) => None,
        }
    }

    /// `None` unless `child` reports to this committee.
    pub(super) fn reports_from(&self, child: CommitteeId) -> Option<&ReceivedReports> {
        match &self.received {
            Received::Bundles(_) => None,
            Received::Reports(children) => Some(&children.get(&child)?.received),
        }
    }

    /// `None` unless `child` reports to this committee.
    pub(super) fn reports_from_mut(&mut self, child: CommitteeId) -> Option<&mut ReceivedReports> {
        match &mut self.received {
            Received::Bundles(_) => None,
            Received::Reports(children) => Some(&mut children.get_mut(&child)?.received),
        }
    }

    /// Whether every sender has answered, so that there is no reason to wait for the deadline.
    pub(super) fn is_complete(&self, tree: &Tree) -> bool {
        match &self.received {
            Received::Bundles(bundles) => bundles.is_complete(tree, self.committee),
            Received::Reports(children) => children
                .values()
                .all(|child| child.received.is_complete(tree)),
        }
    }

    /// The selected aggregates that must be verified next: the largest, and only once those are all
    /// valid, the random ones. Verifying the largest exposes most invalid reports, whose random
    /// lanes then need no check.
    pub(super) fn next_to_verify(&self, policy: &Policy) -> Vec<&ReceivedAggregate> {
        let (largest, random): (Vec<_>, Vec<_>) = self
            .select(policy)
            .into_iter()
            .flat_map(|selection| selection.lanes)
            .map(|lanes| (lanes.largest, lanes.random))
            .unzip();
        if largest.iter().flatten().all(|part| part.is_valid()) {
            random.concat()
        } else {
            largest.concat()
        }
    }

    /// Builds the reports, once every selected aggregate has been verified. Seats that selected the
    /// same aggregates share a report.
    pub(super) fn build_reports(&self, keyed: &KeyedTree, policy: &Policy) -> Vec<OwnReport> {
        let mut distinct: Vec<Selection<'_>> = Vec::new();
        for mut selection in self.select(policy) {
            for lanes in &mut selection.lanes {
                lanes.replace_subsets();
            }
            // All seats have the same data and the same largest lanes.
            let same = distinct.iter_mut().find(|other| {
                let mut pairs = other.lanes.iter().zip(&selection.lanes);
                pairs.all(|(left, right)| is_same_lane(&left.random, &right.random))
            });
            match same {
                Some(other) => other.seats = other.seats.union(selection.seats),
                None => distinct.push(selection),
            }
        }
        distinct
            .into_iter()
            .map(|Selection { seats, lanes }| build_report(keyed, self.committee, seats, &lanes))
            .collect()
    }

    /// Applies the forwarding rule to the aggregates that are not known to be invalid.
    fn select(&self, policy: &Policy) -> Vec<Selection<'_>> {
        match &self.received {
            Received::Bundles(bundles) => {
                let all_votes_for = |data| SelectedLanes {
                    data,
                    largest: bundles.aggregates(&data).collect(),
                    random: Vec::new(),
                };
                let data = select_data(bundles.weights(), &policy.known);
                vec![Selection {
                    seats: self.seats,
                    lanes: data.into_iter().map(all_votes_for).collect(),
                }]
            }
            Received::Reports(children) => {
                let weights = children.values().flat_map(|child| child.received.weights());
                let choices: Vec<_> = select_data(weights, &policy.known)
                    .into_iter()
                    .map(|data| (data, get_choices(children, &data)))
                    .collect();
                let of_seat = |(nth_seat, seat)| Selection {
                    seats: SeatBits::from_iter([seat]),
                    lanes: choices
                        .iter()
                        .map(|(data, choices)| select_lanes(*data, choices, nth_seat, policy))
                        .collect(),
                };
                self.seats.iter().enumerate().map(of_seat).collect()
            }
        }
    }
}

/// The choices from each child committee that sent votes for `data`.
fn get_choices<'a>(
    children: &'a BTreeMap<CommitteeId, Child>,
    data: &VoteData,
) -> Vec<Choices<'a>> {
    let of_child = |child: &'a Child| {
        Some(Choices {
            received: &child.received,
            largest: child.received.largest(data)?,
            draw_orders: &child.draw_orders,
        })
    };
    children.values().filter_map(of_child).collect()
}
