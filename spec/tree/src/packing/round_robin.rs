//! Sharing a block's space among the votes of all open slots.
//!
//! An attacker can make every lane cost a whole bitmap and add only a few faulty votes. A block then
//! holds eight lanes, and every slot always has another one to add. If lanes were ranked by the
//! stake that they add, the attacker could starve any slot. So after one lane for the quorum, the
//! slots take turns in a round robin. Each turn is another chance for a censored vote.

use types::{Slot, VoteAggregate};

use super::block::Packing;
use super::chain_view::ChainView;
use super::open_slot::{OpenSlot, open_slots};
use super::packer::Packer;

/// Chooses a block's vote aggregates, each in its shortest encoding. `packers` are those of the open
/// slots.
pub fn pack_votes<'a>(
    packers: impl IntoIterator<Item = &'a mut Packer>,
    chain: &impl ChainView,
) -> Vec<VoteAggregate> {
    let mut slots = open_slots(packers, chain);
    let mut packing = Packing::new(chain, &slots);

    if let Some((open, offer)) = get_lead(&mut slots, chain)
        && let Some(votes) = open.get_largest_lane(offer, chain)
        && !packing.take_lane(votes)
    {
        open.close_offer(offer);
    }

    let mut slots = get_turn_order(slots, chain.slot());
    take_rounds(&mut packing, &mut slots);

    // Ranking a slot's unexpected offers verifies them, so that is charged to its first turn.
    for open in &mut slots {
        if packing.is_packing_over() {
            break;
        }
        packing.charge_waste(open, |packing, open| {
            open.switch_to_unexpected_offers(chain);
            take_turn(packing, open);
        });
    }
    take_rounds(&mut packing, &mut slots);
    packing.into_aggregates()
}

/// The slot and offer that give the block's first lane: the newest matching offer that adds more
/// than half as much stake as the best one. A newer offer that adds less holds only the first few
/// votes to arrive. `slots` are newest first.
fn get_lead<'s, 'a>(
    slots: &'s mut [OpenSlot<'a>],
    chain: &impl ChainView,
) -> Option<(&'s mut OpenSlot<'a>, usize)> {
    let mut matching = Vec::new();
    for open in slots {
        let Some(offer) = open.matching_offer(chain) else {
            continue;
        };
        let new_stake = open.get_new_stake(offer, chain);
        // Nothing can add twice as much as a majority, so older offers need not be verified.
        if matching.is_empty() && new_stake > open.packer.tree().basis().total_weight() / 2 {
            return Some((open, offer));
        }
        matching.push((new_stake, open, offer));
    }
    let best = matching.iter().map(|(new_stake, ..)| *new_stake).max()?;
    matching
        .into_iter()
        .find(|(new_stake, ..)| *new_stake > best / 2)
        .map(|(_, open, offer)| (open, offer))
}

/// The sort key of the round robin, for a slot that is `age` slots before the block. It orders the
/// ages 32, 16, 24, 8, 28, 12, 20, 4, 30 and so on. However few turns fit in a block, they are spread
/// over the epoch, so a run of faulty proposers cannot starve a run of slots.
pub fn turn_order(age: u64) -> u64 {
    age.wrapping_neg().reverse_bits()
}

fn get_turn_order(mut slots: Vec<OpenSlot<'_>>, block_slot: Slot) -> Vec<OpenSlot<'_>> {
    slots.sort_by_key(|open| turn_order(block_slot.0.saturating_sub(open.slot().0)));
    slots
}

/// Gives each slot a turn, and repeats that until no offer is left or the packing is over.
fn take_rounds(packing: &mut Packing<'_, impl ChainView>, slots: &mut [OpenSlot<'_>]) {
    while !packing.is_packing_over() && slots.iter().any(|open| open.offer_count() > 0) {
        for open in &mut *slots {
            packing.charge_waste(open, take_turn);
        }
    }
}

/// Takes the next lane of a random offer that has one. A lane that is left out uses the turn too.
fn take_turn(packing: &mut Packing<'_, impl ChainView>, open: &mut OpenSlot<'_>) {
    while let Some(offer) = open.random_offer()
        && !packing.is_packing_over()
    {
        let Some(votes) = open.get_next_lane(offer, packing.chain) else {
            open.close_offer(offer);
            continue;
        };
        if !packing.take_lane(votes) {
            open.close_offer(offer);
        }
        return;
    }
}
