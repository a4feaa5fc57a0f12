//! The paper's rules for forwarding and packing, as baselines for censorship experiments.

use types::VoteAggregate;

use crate::aggregation::{Aggregator, ReceivedAggregate, ReceivedReports};
use crate::assignment::SeatBits;
use crate::packing::{
    ChainView, CommitteeOffer, Packer, Packing, PartSelector, get_largest_part, open_slots,
    pack_votes, unless_subset,
};

/// What representatives forward and proposers pack. Nodes follow [`Rule::Full`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// The paper's Algorithm 3 as printed: only the largest aggregate.
    LargestOnly,
    /// The largest aggregate and a random one. The draw among a leaf committee's aggregates leaves
    /// out the largest. A block has these two lanes, for the previous slot only.
    Paper,
    /// The specification's rule: the largest aggregate and a random one, drawn among all senders. A
    /// block has as many lanes as fit, for any open slot.
    #[default]
    Full,
}

/// For experiments only.
impl Aggregator {
    /// Makes the seats forward by `rule`.
    #[must_use]
    pub fn with_rule(mut self, rule: Rule) -> Self {
        self.policy.eligible_seats = match rule {
            Rule::LargestOnly => |_, _| SeatBits::default(),
            Rule::Paper => seats_in_the_papers_draw,
            Rule::Full => |_, _| SeatBits::ALL,
        };
        self
    }
}

/// Like [`pack_votes`], by any rule.
pub fn pack_votes_with_rule<'a>(
    packers: impl IntoIterator<Item = &'a mut Packer>,
    chain: &impl ChainView,
    rule: Rule,
) -> Vec<VoteAggregate> {
    let lanes: &[PartSelector] = match rule {
        Rule::LargestOnly => &[get_largest_part],
        Rule::Paper => &[get_largest_part, get_first_drawn_part],
        Rule::Full => return pack_votes(packers, chain),
    };
    let mut slots = open_slots(packers, chain);
    let mut packing = Packing::new(chain, &slots);
    if let Some(newest) = slots.first_mut()
        && newest.slot().saturating_add(1) == chain.slot()
    {
        for offer in 0..newest.offer_count() {
            for select_part in lanes {
                if let Some(votes) = newest.get_lane(offer, chain, *select_part) {
                    packing.take_lane(votes);
                }
            }
        }
    }
    packing.into_aggregates()
}

/// All seats, except that in a leaf committee one seat that sent the largest aggregate is left out.
fn seats_in_the_papers_draw(received: &ReceivedReports, largest: &ReceivedAggregate) -> SeatBits {
    if largest.committee.level > 0 {
        return SeatBits::ALL;
    }
    let left_out = received
        .lanes()
        .find(|(_, [sent, _])| sent.id() == largest.id())
        .and_then(|(seats, _)| seats.iter().next());
    SeatBits::ALL
        .iter()
        .filter(|seat| Some(*seat) != left_out)
        .collect()
}

/// The paper's random part: the first one drawn, whether or not it adds a validator.
fn get_first_drawn_part<'a>(
    committee: &CommitteeOffer,
    received: &'a ReceivedReports,
    largest: &'a ReceivedAggregate,
) -> &'a ReceivedAggregate {
    let eligible = seats_in_the_papers_draw(received, largest);
    let mut drawn = received.drawn(largest.data, &committee.draw_order, eligible);
    unless_subset(drawn.next(), largest)
}
