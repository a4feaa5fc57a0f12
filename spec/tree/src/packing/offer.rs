//! An offer: the candidate aggregates for one `VoteData`, from which a block takes lanes.
//!
//! A lane joins one aggregate, its *part*, from each top-level committee.

use bitmap::BitSet;
use types::VoteData;

use crate::aggregation::{DrawOrder, ReceivedAggregate, ReceivedReports};
use crate::assignment::{CommitteeId, SeatBits, Tree};

/// One block's progress through the votes for one `VoteData`.
pub(super) struct Offer {
    pub(super) data: VoteData,
    /// One for each top-level committee, in order.
    pub(super) committees: Vec<CommitteeOffer>,
    /// The signers of the lane taken last, by validator index.
    last_signers: Option<BitSet>,
}

/// One top-level committee's share of an offer.
pub(crate) struct CommitteeOffer {
    id: CommitteeId,
    pub(crate) draw_order: DrawOrder,
    /// The positions whose votes neither the chain nor the lanes taken so far have.
    pub(super) missing: BitSet,
    /// The positions of this committee's part in the lane taken last.
    last_part: BitSet,
}

/// Picks one committee's part of a lane, given its reports and the largest aggregate in them.
pub(crate) type PartSelector = for<'a> fn(
    &CommitteeOffer,
    &'a ReceivedReports,
    &'a ReceivedAggregate,
) -> &'a ReceivedAggregate;

/// The [`PartSelector`] of the largest lane.
pub(crate) fn get_largest_part<'a>(
    _: &CommitteeOffer,
    _: &'a ReceivedReports,
    largest: &'a ReceivedAggregate,
) -> &'a ReceivedAggregate {
    largest
}

/// The [`PartSelector`] of the next lane: the first random lane in the draw that adds a validator.
pub(super) fn get_next_part<'a>(
    committee: &CommitteeOffer,
    received: &'a ReceivedReports,
    largest: &'a ReceivedAggregate,
) -> &'a ReceivedAggregate {
    let drawn = received
        .drawn(largest.data, &committee.draw_order, SeatBits::ALL)
        .find(|part| committee.gains_from(part));
    unless_subset(drawn, largest)
}

/// The drawn aggregate, or the largest if nothing was drawn or only a subset of the largest.
pub(crate) fn unless_subset<'a>(
    drawn: Option<&'a ReceivedAggregate>,
    largest: &'a ReceivedAggregate,
) -> &'a ReceivedAggregate {
    drawn
        .filter(|drawn| !drawn.positions.0.is_subset(&largest.positions.0))
        .unwrap_or(largest)
}

impl CommitteeOffer {
    /// `counted` are the validators whose vote would add nothing, or `None` if there are none.
    pub(super) fn new(
        tree: &Tree,
        id: CommitteeId,
        draw_order: DrawOrder,
        counted: Option<&BitSet>,
    ) -> Self {
        let missing = match counted {
            None => BitSet::full(tree.shape().get_span(id).len()),
            Some(counted) => tree
                .positions_where(id, |validator| !counted.contains(validator.as_usize()))
                .into(),
        };
        Self {
            id,
            draw_order,
            last_part: BitSet::empty(missing.len()),
            missing,
        }
    }

    fn gains_from(&self, part: &ReceivedAggregate) -> bool {
        !part.positions.0.is_disjoint(&self.missing)
    }
}

impl Offer {
    pub(super) fn new(data: VoteData, committees: Vec<CommitteeOffer>) -> Self {
        Self {
            data,
            committees,
            last_signers: None,
        }
    }

    /// Whether a lane of these parts, one entry for each committee, adds a validator.
    pub(super) fn gains_from(&self, parts: &[Option<&ReceivedAggregate>]) -> bool {
        let mut pairs = self.committees.iter().zip(parts);
        pairs.any(|(committee, part)| part.is_some_and(|part| committee.gains_from(part)))
    }

    /// Counts a lane of these parts as taken, and returns its signers by validator index.
    ///
    /// Positions are translated to validator indices one at a time. To translate few, this starts
    /// from a similar set (the previous lane, nobody or everyone) and flips the differences.
    pub(super) fn record_lane(
        &mut self,
        tree: &Tree,
        parts: &[Option<&ReceivedAggregate>],
    ) -> BitSet {
        let everyone = &tree.basis().member_indices;
        let count: usize = parts
            .iter()
            .flatten()
            .map(|part| part.positions.0.count())
            .sum();
        let mut signers = match self.last_signers.take() {
            Some(last_signers) => last_signers,
            None if count <= everyone.count() / 2 => BitSet::empty(everyone.len()),
            None => {
                for committee in &mut self.committees {
                    committee.last_part = BitSet::full(committee.last_part.len());
                }
                everyone.clone()
            }
        };
        for (committee, part) in self.committees.iter_mut().zip(parts) {
            let positions = match part {
                Some(part) => part.positions.0.clone(),
                None => BitSet::empty(committee.last_part.len()),
            };
            let changed = positions.symmetric_difference(&committee.last_part);
            for member in tree.members_at(committee.id, changed.iter()) {
                signers.toggle(member.index as usize);
            }
            committee.missing = committee.missing.difference(&positions);
            committee.last_part = positions;
        }
        self.last_signers = Some(signers.clone());
        signers
    }
}
