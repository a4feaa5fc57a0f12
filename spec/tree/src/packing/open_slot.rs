//! The offers of one open slot, while a block is being packed.

use std::cmp::Reverse;

use rand::seq::IteratorRandom;
use types::{Slot, VoteData};

use super::chain_view::ChainView;
use super::offer::{Offer, PartSelector, get_largest_part, get_next_part};
use super::packer::{Packer, VerifiedVotes};

/// A slot whose votes the block may include. Its methods name an offer by its index.
pub(crate) struct OpenSlot<'a> {
    pub(super) packer: &'a mut Packer,
    /// The offers that are not closed. Each is set up on first use, since a full block never
    /// reaches most of them.
    offers: Vec<(VoteData, Option<Offer>)>,
}

/// The packers' slots, newest first, each with its expected offers.
pub(crate) fn open_slots<'a>(
    packers: impl IntoIterator<Item = &'a mut Packer>,
    chain: &impl ChainView,
) -> Vec<OpenSlot<'a>> {
    let with_expected_offers = |packer: &'a mut Packer| {
        let offers = get_offers(packer, chain)
            .filter(|data| is_expected(packer, chain, data))
            .map(|data| (data, None))
            .collect();
        OpenSlot { packer, offers }
    };
    let mut slots: Vec<_> = packers.into_iter().map(with_expected_offers).collect();
    slots.sort_by_key(|open| Reverse(open.slot()));
    slots
}

/// The data received that the block can include, unless the chain has everyone's vote already.
fn get_offers(packer: &Packer, chain: &impl ChainView) -> impl Iterator<Item = VoteData> {
    packer.get_received_data().into_iter().filter(|data| {
        chain.included(data).is_some_and(|included| {
            let active = chain.active(data.target.slot);
            active.is_some_and(|active| !active.is_subset(included.validators))
        })
    })
}

fn is_matching(chain: &impl ChainView, data: &VoteData) -> bool {
    chain
        .included(data)
        .is_some_and(|included| included.matching)
}

/// Whether honest validators may have signed `data`.
fn is_expected(packer: &Packer, chain: &impl ChainView, data: &VoteData) -> bool {
    packer.get_own_votes().contains(data) || is_matching(chain, data)
}

impl OpenSlot<'_> {
    pub(crate) fn slot(&self) -> Slot {
        self.packer.tree().slot()
    }

    /// The key additions in one pass over the slot's validators.
    pub(super) fn additions_per_pass(&self) -> usize {
        self.packer.tree().shape().validators() as usize
    }

    pub(crate) fn offer_count(&self) -> usize {
        self.offers.len()
    }

    pub(super) fn matching_offer(&self, chain: &impl ChainView) -> Option<usize> {
        self.offers
            .iter()
            .position(|(data, _)| is_matching(chain, data))
    }

    pub(super) fn random_offer(&mut self) -> Option<usize> {
        (0..self.offers.len()).choose(&mut self.packer.rng)
    }

    /// Removes an offer, which changes the index of the last one.
    pub(super) fn close_offer(&mut self, index: usize) {
        self.offers.swap_remove(index);
    }

    /// Replaces the offers with the heaviest few that are not expected.
    pub(super) fn switch_to_unexpected_offers(&mut self, chain: &impl ChainView) {
        let unexpected: Vec<_> = get_offers(self.packer, chain)
            .filter(|data| !is_expected(self.packer, chain, data))
            .collect();
        // `get_offers` gives the data in order.
        let is_unexpected = |data: &VoteData| unexpected.binary_search(data).is_ok();
        let heaviest = self.packer.select_verified_data(is_unexpected);
        self.offers = heaviest.into_iter().map(|data| (data, None)).collect();
    }

    /// The stake that an offer's largest lane would add, in increments.
    pub(super) fn get_new_stake(&mut self, index: usize, chain: &impl ChainView) -> u64 {
        self.offer(index, chain)
            .map_or(0, |(packer, offer)| packer.get_new_stake(offer))
    }

    pub(super) fn get_largest_lane(
        &mut self,
        index: usize,
        chain: &impl ChainView,
    ) -> Option<VerifiedVotes> {
        self.get_lane(index, chain, get_largest_part)
    }

    pub(super) fn get_next_lane(
        &mut self,
        index: usize,
        chain: &impl ChainView,
    ) -> Option<VerifiedVotes> {
        self.get_lane(index, chain, get_next_part)
    }

    /// The lane of an offer whose parts `select_part` picks; `None` if it would add nobody.
    pub(crate) fn get_lane(
        &mut self,
        index: usize,
        chain: &impl ChainView,
        select_part: PartSelector,
    ) -> Option<VerifiedVotes> {
        let (packer, offer) = self.offer(index, chain)?;
        packer.get_lane(offer, select_part)
    }

    fn offer(&mut self, index: usize, chain: &impl ChainView) -> Option<(&mut Packer, &mut Offer)> {
        let (data, offer) = self.offers.get_mut(index)?;
        let counted = chain.included(data)?.validators;
        let offer = offer.get_or_insert_with(|| self.packer.new_offer(*data, counted));
        Some((self.packer, offer))
    }
}
