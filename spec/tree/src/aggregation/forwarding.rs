//! The forwarding rule: which data and lanes a representative selects, and the report it builds.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bitmap::BitSet;
use types::VoteData;

use super::messages::{Aggregate, Lanes, MAX_VOTE_DATA, Report};
use super::received_aggregate::{ReceivedAggregate, VerifiedAggregate, VerifiedSignature};
use super::received_reports::{DrawOrder, ReceivedReports};
use super::verification::KeyedTree;
use crate::assignment::{CommitteeId, Positions, SeatBits};

/// What the selections of a gateway's seats depend on, besides the messages that they receive.
pub(crate) struct Policy {
    /// Votes for blocks that the operator's node has.
    pub(super) known: BTreeSet<VoteData>,
    /// Given a child committee's reports and the largest aggregate in them, the seats that the
    /// random lane is drawn from. By default that is all of them.
    pub(crate) eligible_seats: fn(&ReceivedReports, &ReceivedAggregate) -> SeatBits,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            known: BTreeSet::new(),
            eligible_seats: |_, _| SeatBits::ALL,
        }
    }
}

/// What one child committee sent for one `VoteData`.
pub(super) struct Choices<'a> {
    pub(super) received: &'a ReceivedReports,
    pub(super) largest: &'a ReceivedAggregate,
    /// One for each of the gateway's seats in the parent committee.
    pub(super) draw_orders: &'a [DrawOrder],
}

/// The aggregates that one seat will join and forward for one `VoteData`, if they are valid. Above
/// the leaves, each lane has one from each child committee.
pub(super) struct SelectedLanes<'a> {
    pub(super) data: VoteData,
    pub(super) largest: Vec<&'a ReceivedAggregate>,
    /// Empty in a leaf committee, which has only one lane.
    pub(super) random: Vec<&'a ReceivedAggregate>,
}

/// A report that is ready to send, with the signature of each of its aggregates in order.
pub(super) struct OwnReport {
    pub(super) report: Report,
    pub(super) signatures: Vec<VerifiedSignature>,
}

/// The `VoteData` to forward: the heaviest, then the known ones by weight, then the rest by weight.
/// So junk can displace neither the heaviest nor the votes for a block that the node has.
///
/// The weights of equal data are added up.
pub(crate) fn select_data(
    weights: impl Iterator<Item = (VoteData, u64)>,
    known: &BTreeSet<VoteData>,
) -> Vec<VoteData> {
    let mut totals: BTreeMap<VoteData, u64> = BTreeMap::new();
    for (data, weight) in weights {
        let total = totals.entry(data).or_default();
        *total = total.saturating_add(weight);
    }
    let mut ranked: Vec<_> = totals.into_iter().collect();
    ranked.sort_by_key(|(_, weight)| Reverse(*weight));
    if let Some((_heaviest, rest)) = ranked.split_first_mut() {
        rest.sort_by_key(|(data, _)| !known.contains(data));
    }
    ranked
        .into_iter()
        .map(|(data, _)| data)
        .take(MAX_VOTE_DATA)
        .collect()
}

/// The lanes for `data` of the gateway's `nth_seat` in a committee: from each child, the largest
/// aggregate and the random lane of the first sender in that seat's draw.
pub(super) fn select_lanes<'a>(
    data: VoteData,
    choices: &[Choices<'a>],
    nth_seat: usize,
    policy: &Policy,
) -> SelectedLanes<'a> {
    let drawn = |child: &Choices<'a>| {
        let order = child.draw_orders.get(nth_seat)?;
        let eligible = (policy.eligible_seats)(child.received, child.largest);
        child.received.drawn(data, order, eligible).next()
    };
    SelectedLanes {
        data,
        largest: choices.iter().map(|child| child.largest).collect(),
        random: choices
            .iter()
            .map(|child| drawn(child).unwrap_or(child.largest))
            .collect(),
    }
}

impl SelectedLanes<'_> {
    /// Replaces each drawn aggregate that adds nobody to the largest by the largest. This must wait
    /// until the drawn aggregates are verified, or an invalid one could use up the draw.
    pub(super) fn replace_subsets(&mut self) {
        for (random, largest) in self.random.iter_mut().zip(&self.largest) {
            if random.positions.0.is_subset(&largest.positions.0) {
                *random = largest;
            }
        }
    }
}

/// Whether two lanes are made of the same aggregates.
pub(super) fn is_same_lane(left: &[&ReceivedAggregate], right: &[&ReceivedAggregate]) -> bool {
    let left_ids = left.iter().map(|part| part.id());
    left_ids.eq(right.iter().map(|part| part.id()))
}

/// Builds the report of `seats`, once everything selected has been verified.
pub(super) fn build_report(
    keyed: &KeyedTree,
    committee: CommitteeId,
    seats: SeatBits,
    selected: &[SelectedLanes<'_>],
) -> OwnReport {
    let mut signatures = Vec::new();
    let mut build_aggregate = |lane: &[&ReceivedAggregate]| {
        let parts: Vec<_> = lane.iter().filter_map(|part| part.verified()).collect();
        let (positions, signature) = join_votes(keyed, committee, &parts);
        signatures.push(signature);
        Aggregate {
            positions,
            signature: signature.to_bytes(),
        }
    };
    let build_lanes = |lanes: &SelectedLanes<'_>| {
        let has_random = !lanes.random.is_empty() && !is_same_lane(&lanes.largest, &lanes.random);
        Lanes {
            data: lanes.data,
            largest: build_aggregate(&lanes.largest),
            random: has_random.then(|| build_aggregate(&lanes.random)),
        }
    };
    let report = Report {
        slot: keyed.tree().slot(),
        committee,
        seats,
        proofs: Vec::new(),
        votes: selected.iter().map(build_lanes).collect(),
    };
    OwnReport { report, signatures }
}

/// Aggregates disjoint `parts`, and gives their signers' positions in the span of `committee`.
fn join_votes(
    keyed: &KeyedTree,
    committee: CommitteeId,
    parts: &[VerifiedAggregate<'_>],
) -> (Positions, VerifiedSignature) {
    let shape = keyed.tree().shape();
    let span = shape.get_span(committee);
    let mut joined = BitSet::empty(span.len());
    for VerifiedAggregate { aggregate, .. } in parts {
        let start = shape.get_span(aggregate.committee).start;
        joined.union_at(start.saturating_sub(span.start), &aggregate.positions.0);
    }
    let signature = keyed.aggregate(parts.iter().map(|part| part.signature));
    (Positions(joined), signature)
}
