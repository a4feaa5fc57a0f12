//! The proposer's side of one slot's tree: it is the parent of the top-level committees.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bitmap::BitSet;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rayon::prelude::*;
use types::{SignatureBytes, SlotCheckpoint, VoteData};

use super::offer::{CommitteeOffer, Offer, PartSelector, get_largest_part};
use crate::aggregation::verification::{Verifier, additions_from_scratch};
use crate::aggregation::{
    DrawOrder, KeyedTree, ReceivedAggregate, ReceivedReports, Refusal, Report, select_data,
};
use crate::assignment::{CommitteeId, Positions, Tree};

/// An aggregate whose signature has been verified: the specification's `Votes`, with their data.
#[derive(Debug, Clone, PartialEq)]
pub struct VerifiedVotes {
    pub data: VoteData,
    /// By validator index.
    pub signers: BitSet,
    pub signature: SignatureBytes,
}

/// Holds one slot's top-level reports for as long as their votes can be included, and the votes
/// that the node expects in that slot: the specification's `Inbox` and `SlotView` of a proposer.
/// [`pack_votes`](crate::pack_votes) fills a block from the packers of all open slots.
pub struct Packer {
    verifier: Verifier,
    received: BTreeMap<CommitteeId, ReceivedReports>,
    /// The votes that this node could have cast itself.
    own_votes: BTreeSet<VoteData>,
    has_block: bool,
    /// Whether the slot's block came so early that no honest validator voted without it.
    is_undisputed: bool,
    pub(super) rng: StdRng,
}

impl Packer {
    /// Starts with no reports, and precomputes the key sums that it will need. `secret` seeds the
    /// order of the random lanes, and must be unknown to everyone else.
    pub fn new(tree: Arc<KeyedTree>, secret: [u8; 32]) -> Self {
        let shape = tree.tree().shape();
        let received: BTreeMap<_, _> = shape
            .get_committees(shape.top_level())
            .map(|id| (id, ReceivedReports::new(tree.tree(), id)))
            .collect();
        tree.prepare(received.keys().copied());
        Self {
            verifier: Verifier::new(tree),
            received,
            own_votes: BTreeSet::new(),
            has_block: false,
            is_undisputed: false,
            rng: StdRng::from_seed(secret),
        }
    }

    /// The tree of this packer's slot.
    pub fn keyed_tree(&self) -> &KeyedTree {
        &self.verifier.keyed
    }

    pub(super) fn tree(&self) -> &Tree {
        self.verifier.keyed.tree()
    }

    /// Notes that honest validators may have voted for `data`. Expected votes get block space
    /// before others. The specification's `start_slot_view` expects the vote for the head.
    pub fn expect(&mut self, data: VoteData) {
        self.own_votes.insert(data);
    }

    /// Expects `data`, the vote for the slot's block. If the block `is_undisputed`, because it came
    /// early and became the head, no other vote is expected any more. Only the slot's first block
    /// counts, so that a proposer cannot add expected votes by equivocating.
    pub fn update_slot_view(&mut self, data: VoteData, is_undisputed: bool) {
        if self.has_block {
            return;
        }
        self.has_block = true;
        self.is_undisputed = is_undisputed;
        if is_undisputed {
            self.own_votes.clear();
        }
        self.own_votes.insert(data);
    }

    /// Expects the rival heads of the previous slot again, unless one had a majority. Until one
    /// has, votes that an attacker holds back can tip some honest validators to any of them.
    pub fn expect_rivals(&mut self, previous: &mut Self) {
        if self.is_undisputed {
            return;
        }
        let slot = self.tree().slot();
        for rival in previous.get_rivals() {
            let target = SlotCheckpoint {
                slot,
                ..rival.target
            };
            self.own_votes.insert(VoteData { target, ..rival });
        }
    }

    /// This slot's expected votes, if there are several and none has a majority.
    fn get_rivals(&mut self) -> BTreeSet<VoteData> {
        let rivals = self.own_votes.clone();
        let total = self.tree().basis().total_weight();
        let has_majority = |data: &VoteData| {
            let offer = self.new_offer(*data, &BitSet::default());
            self.get_new_stake(&offer) > total / 2
        };
        if rivals.len() < 2 || rivals.iter().any(has_majority) {
            return BTreeSet::new();
        }
        rivals
    }

    pub(super) fn get_own_votes(&self) -> &BTreeSet<VoteData> {
        &self.own_votes
    }

    /// Stores a top-level report, without verifying its signatures yet. The caller must have
    /// checked its sender and its selection proofs.
    pub fn on_report(&mut self, report: Report) -> Result<(), Refusal> {
        self.received
            .get_mut(&report.committee)
            .ok_or(Refusal::NotListening(report.committee))?
            .on_report(self.verifier.keyed.tree(), report)
    }

    /// The verified largest lane for each of up to [`MAX_VOTE_DATA`](crate::MAX_VOTE_DATA) data
    /// that pass `wanted`: the heaviest, then the expected ones by weight, then the rest.
    pub fn largest(&mut self, wanted: impl Fn(&VoteData) -> bool) -> Vec<VerifiedVotes> {
        let selected = self.select_verified_data(wanted);
        let get_largest_lane = |data| {
            let mut offer = self.new_offer(data, &BitSet::default());
            self.get_lane(&mut offer, get_largest_part)
        };
        selected.into_iter().filter_map(get_largest_lane).collect()
    }

    /// The key additions that the aggregates found invalid so far would have cost, each by itself.
    pub(super) fn wasted_additions(&self) -> usize {
        self.received
            .values()
            .flat_map(ReceivedReports::aggregates)
            .filter(|aggregate| aggregate.is_invalid())
            .map(|aggregate| additions_from_scratch(&aggregate.positions.0))
            .sum()
    }

    /// Every `VoteData` with a usable aggregate, verified or not.
    pub(super) fn get_received_data(&self) -> BTreeSet<VoteData> {
        self.received
            .values()
            .flat_map(ReceivedReports::weights)
            .map(|(data, _)| data)
            .collect()
    }

    /// Applies [`select_data`] to the data that pass `wanted`, by their verified weights.
    pub(super) fn select_verified_data(
        &mut self,
        wanted: impl Fn(&VoteData) -> bool,
    ) -> Vec<VoteData> {
        let received = &self.received;
        let own_votes = &self.own_votes;
        let select = || {
            let weights = received.values().flat_map(ReceivedReports::weights);
            select_data(weights.filter(|(data, _)| wanted(data)), own_votes)
        };
        let largest_parts = |data| {
            received
                .values()
                .filter_map(move |reports| reports.largest(&data))
        };
        self.verifier.verify_selection(
            |child| received.get(&child),
            &wanted,
            || select().into_iter().flat_map(largest_parts).collect(),
        );
        select()
    }

    /// Starts an offer with fresh draws. `counted` are the validators whose vote for `data` would
    /// add nothing.
    pub(super) fn new_offer(&mut self, data: VoteData, counted: &BitSet) -> Offer {
        let tree = self.verifier.keyed.tree();
        let counted = (!counted.is_empty()).then_some(counted);
        let draws: Vec<_> = self
            .received
            .keys()
            .map(|id| (*id, DrawOrder::new(tree, &mut self.rng)))
            .collect();
        let committees = draws
            .into_par_iter()
            .map(|(id, draw_order)| CommitteeOffer::new(tree, id, draw_order, counted))
            .collect();
        Offer::new(data, committees)
    }

    /// The stake that the offer's largest lane would add, in increments.
    pub(super) fn get_new_stake(&mut self, offer: &Offer) -> u64 {
        let parts = verified_parts(&mut self.verifier, &self.received, offer, get_largest_part);
        let new_stake = |(committee, part): (&CommitteeOffer, Option<&ReceivedAggregate>)| {
            let part = part?;
            let new_signers = Positions(committee.missing.intersection(&part.positions.0));
            Some(self.tree().get_votes_weight(part.committee, &new_signers))
        };
        let pairs = offer.committees.iter().zip(parts);
        pairs.filter_map(new_stake).sum()
    }

    /// Verifies and joins the parts that `select_part` picks, and counts that lane as taken from
    /// the offer. `None` if it would add nobody.
    pub(super) fn get_lane(
        &mut self,
        offer: &mut Offer,
        select_part: PartSelector,
    ) -> Option<VerifiedVotes> {
        let parts = verified_parts(&mut self.verifier, &self.received, offer, select_part);
        if !offer.gains_from(&parts) {
            return None;
        }
        let signatures = parts
            .iter()
            .flatten()
            .filter_map(|part| Some(part.verified()?.signature));
        Some(VerifiedVotes {
            data: offer.data,
            signers: offer.record_lane(self.tree(), &parts),
            signature: self.keyed_tree().aggregate(signatures).to_bytes(),
        })
    }
}

/// For each committee, the valid aggregate that `select_part` picks, if the committee has any.
fn verified_parts<'a>(
    verifier: &mut Verifier,
    received: &'a BTreeMap<CommitteeId, ReceivedReports>,
    offer: &Offer,
    select_part: PartSelector,
) -> Vec<Option<&'a ReceivedAggregate>> {
    let parts = || {
        let pairs = offer.committees.iter().zip(received.values());
        pairs.map(|(committee, reports)| {
            let largest = reports.largest(&offer.data)?;
            Some(select_part(committee, reports, largest))
        })
    };
    verifier.verify_selection(
        |child| received.get(&child),
        |data| *data == offer.data,
        || parts().flatten().collect(),
    );
    parts().collect()
}
