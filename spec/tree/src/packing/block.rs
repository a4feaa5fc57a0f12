//! The lanes that a block has taken so far, the limits on them, and their encoding.

use bitmap::{BitSet, encode_signers};
use types::VoteAggregate;
use types::constants::MAX_VOTE_AGGREGATES;

use super::chain_view::ChainView;
use super::open_slot::OpenSlot;
use super::packer::VerifiedVotes;

/// Packing stops after this many lanes did not fit. A lane is verified before its size is known, so
/// the search for one that still fits must be bounded.
const MAX_DROPPED_LANES: usize = 4;
/// The passes over the keys that a block may spend on invalid aggregates. A turn counts for one
/// pass at most, so invalid aggregates leave a block no fewer turns than incompressible lanes do.
const MAX_WASTED_PASSES: usize = 8;
/// A pass counts as at least this many key additions, which a smaller network can afford too.
const MIN_ADDITIONS_PER_PASS: usize = 1 << 16;

/// A block's vote aggregates while they are being chosen.
pub(crate) struct Packing<'a, C> {
    pub(super) chain: &'a C,
    /// By offer, in the order of their first lanes.
    lanes: Vec<OfferLanes>,
    /// The bytes left for bitmaps.
    budget: usize,
    /// The number of lanes that did not fit.
    dropped: usize,
    /// The key additions that invalid aggregates may still cost.
    waste_allowance: usize,
}

/// The lanes of one offer. They are adjacent in the block, so that each can be encoded as its
/// difference from the one before, which is usually small.
struct OfferLanes {
    first: VerifiedVotes,
    last_signers: BitSet,
    aggregates: Vec<VoteAggregate>,
}

impl<'a, C: ChainView> Packing<'a, C> {
    pub(crate) fn new(chain: &'a C, slots: &[OpenSlot<'_>]) -> Self {
        let additions_per_pass = slots
            .iter()
            .map(OpenSlot::additions_per_pass)
            .fold(MIN_ADDITIONS_PER_PASS, usize::max);
        Self {
            chain,
            lanes: Vec::new(),
            budget: chain.budget(),
            dropped: 0,
            waste_allowance: additions_per_pass.saturating_mul(MAX_WASTED_PASSES),
        }
    }

    pub(super) fn is_packing_over(&self) -> bool {
        let count: usize = self.lanes.iter().map(|lanes| lanes.aggregates.len()).sum();
        count as u64 >= MAX_VOTE_AGGREGATES
            || self.dropped >= MAX_DROPPED_LANES
            || self.waste_allowance == 0
    }

    /// Runs a slot's turn, and deducts what its invalid aggregates cost from the allowance.
    pub(super) fn charge_waste(
        &mut self,
        open: &mut OpenSlot<'_>,
        turn: impl FnOnce(&mut Self, &mut OpenSlot<'_>),
    ) {
        let before = open.packer.wasted_additions();
        turn(self, open);
        let wasted = open.packer.wasted_additions().saturating_sub(before);
        let charged = wasted.min(open.additions_per_pass());
        self.waste_allowance = self.waste_allowance.saturating_sub(charged);
    }

    /// Adds a lane to the block. Returns false if the lane does not fit or would make the block
    /// invalid; its offer must then be closed.
    pub(crate) fn take_lane(&mut self, votes: VerifiedVotes) -> bool {
        let earlier = self
            .lanes
            .iter_mut()
            .find(|lanes| lanes.first.data == votes.data);
        let previous = earlier.as_ref().map(|lanes| &lanes.last_signers);
        let Some(aggregate) = build_vote_aggregate(self.chain, &votes, previous) else {
            return false;
        };
        let Some(budget) = self.budget.checked_sub(aggregate.participants.len()) else {
            self.dropped = self.dropped.saturating_add(1);
            return false;
        };
        self.budget = budget;
        match earlier {
            Some(lanes) => {
                lanes.last_signers = votes.signers;
                lanes.aggregates.push(aggregate);
            }
            None => self.lanes.push(OfferLanes {
                last_signers: votes.signers.clone(),
                first: votes,
                aggregates: vec![aggregate],
            }),
        }
        true
    }

    /// The block's aggregates. Each offer's first lane is encoded again, now that the lane before it
    /// is known: the difference from that lane may be shorter.
    pub(crate) fn into_aggregates(self) -> Vec<VoteAggregate> {
        let mut packed = Vec::new();
        let mut previous = None;
        for mut lanes in self.lanes {
            if let Some(previous) = &previous
                && let Some(again) = build_vote_aggregate(self.chain, &lanes.first, Some(previous))
                && let Some(first) = lanes.aggregates.first_mut()
            {
                *first = again;
            }
            packed.extend(lanes.aggregates);
            previous = Some(lanes.last_signers);
        }
        packed
    }
}

/// The votes in their shortest encoding; `None` if they would make the block invalid.
fn build_vote_aggregate(
    chain: &impl ChainView,
    votes: &VerifiedVotes,
    previous: Option<&BitSet>,
) -> Option<VoteAggregate> {
    let active = chain.active(votes.data.target.slot)?;
    // Keys can be made to cancel across committees. Each part is then valid, but their sum is not.
    if votes.signature == bls::INFINITY_SIGNATURE || !votes.signers.is_subset(active) {
        return None;
    }
    let encoded = encode_signers(&votes.signers, active, previous);
    VoteAggregate::new(votes.data, encoded, votes.signature)
}
