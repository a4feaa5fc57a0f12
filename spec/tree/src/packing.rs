//! Sharing a block's space among the votes of all open slots.
//!
//! An attacker can make every lane cost a whole bitmap and add a few faulty votes, so that a block
//! holds eight and no slot ever runs dry. It could then starve any slot under a ranking by added
//! stake. So after the quorum the slots simply take turns, and each turn is a fresh chance for a
//! censored vote.

use std::cmp::Reverse;

use bitmap::{BitSet, encode_signers};
use rand::seq::IteratorRandom;
use types::constants::MAX_VOTE_AGGREGATES;
use types::{Slot, VoteAggregate, VoteData};

use crate::packer::{Lane, Offer};
use crate::{Packer, Rule, VerifiedVotes};

/// A lane is verified before its size is known, so the search for one that still fits must end.
const MAX_MISFITS: usize = 4;
/// The passes over the keys that a block spends on false claims. A turn counts for one at most, so
/// forging leaves a block no fewer turns than incompressible lanes do.
const MAX_WASTED_PASSES: usize = 8;
/// A smaller network can afford as much waste as one of this many validators.
const MIN_PASS: usize = 1 << 16;

/// The chain that a block is being built on.
pub trait ChainView {
    /// The block's slot.
    fn slot(&self) -> Slot;

    /// The bytes that the block's bitmaps may take.
    fn budget(&self) -> usize;

    /// The validators that could vote in a slot.
    fn active(&self, slot: Slot) -> Option<&BitSet>;

    /// `None` for data that the block cannot include.
    fn included(&self, data: &VoteData) -> Option<Included<'_>>;
}

/// What the chain already has for a `VoteData`.
pub struct Included<'a> {
    /// The validators whose vote would add nothing.
    pub validators: &'a BitSet,
    /// Whether votes with this data can justify.
    pub matching: bool,
}

/// Sorts open slots by their age in slots: 32, 16, 24, 8, 28, 12, 20, 4, 30 and so on. However few turns
/// fit, they are spread over the epoch, so a run of faulty proposers cannot starve a run of slots.
pub fn turn_order(age: u64) -> u64 {
    age.wrapping_neg().reverse_bits()
}

/// A block's vote aggregates, each in its smallest encoding. `packers` are those of the open slots.
pub fn pack_votes<'a>(
    packers: impl IntoIterator<Item = &'a mut Packer>,
    chain: &impl ChainView,
) -> Vec<VoteAggregate> {
    pack_votes_with_rule(packers, chain, Rule::Full)
}

/// Packs a block's vote aggregates under any rule.
pub fn pack_votes_with_rule<'a>(
    packers: impl IntoIterator<Item = &'a mut Packer>,
    ledger: &impl ChainView,
    rule: Rule,
) -> Vec<VoteAggregate> {
    let mut slots: Vec<_> = packers
        .into_iter()
        .map(|packer| OpenSlot::new(packer, ledger))
        .collect();
    slots.sort_by_key(|open| Reverse(open.slot()));
    let patience = slots
        .iter()
        .map(OpenSlot::pass)
        .fold(MIN_PASS, usize::max)
        .saturating_mul(MAX_WASTED_PASSES);
    let mut block = Block {
        ledger,
        runs: Vec::new(),
        room: ledger.budget(),
        misfits: 0,
        patience,
    };
    if rule == Rule::Full {
        block.take_quorum(&mut slots);
        slots.sort_by_key(|open| turn_order(ledger.slot().0.saturating_sub(open.slot().0)));
        block.take_turns(&mut slots);
        for open in &mut slots {
            if !block.has_room() {
                break;
            }
            block.charge(open, |block, open| {
                open.offer_the_unexpected(ledger);
                block.take_turn(open);
            });
        }
        block.take_turns(&mut slots);
    } else if let Some(open) = slots
        .first_mut()
        .filter(|open| open.slot().saturating_add(1) == ledger.slot())
    {
        for (offer, lane) in (0..open.offers.len())
            .flat_map(|offer| [(offer, Lane::Largest), (offer, Lane::Random(rule))])
        {
            block.take(open, offer, lane);
        }
    }
    block.finish()
}

struct OpenSlot<'a> {
    packer: &'a mut Packer,
    /// Each offer is set up on first use, since a crowded block never gets to most of them.
    offers: Vec<(VoteData, Option<Offer>)>,
}

impl<'a> OpenSlot<'a> {
    /// Starts with an offer for each `VoteData` that honest validators may have signed.
    fn new(packer: &'a mut Packer, ledger: &impl ChainView) -> Self {
        let expected = packer
            .claimed()
            .into_iter()
            .filter(|data| is_expected(packer, ledger, data) == Some(true));
        Self {
            offers: expected.map(|data| (data, None)).collect(),
            packer,
        }
    }

    fn slot(&self) -> Slot {
        self.packer.keyed_tree().tree().slot()
    }

    /// The key additions in one pass over the slot's validators.
    fn pass(&self) -> usize {
        self.packer.keyed_tree().tree().shape().validators() as usize
    }

    fn offer_the_unexpected(&mut self, ledger: &impl ChainView) {
        let mut others = self.packer.claimed();
        others.retain(|data| is_expected(self.packer, ledger, data) == Some(false));
        self.offers = self
            .packer
            .heaviest(|data| others.contains(data))
            .into_iter()
            .map(|data| (data, None))
            .collect();
    }

    fn offer(
        &mut self,
        place: usize,
        ledger: &impl ChainView,
    ) -> Option<(&mut Packer, &mut Offer)> {
        let (data, offer) = self.offers.get_mut(place)?;
        let included = ledger.included(data)?.validators;
        let offer = offer.get_or_insert_with(|| self.packer.offer(*data, included));
        Some((self.packer, offer))
    }
}

/// `None` if the block cannot include the data, or the chain has everyone's vote already.
fn is_expected(packer: &Packer, ledger: &impl ChainView, data: &VoteData) -> Option<bool> {
    let Included {
        validators,
        matching,
    } = ledger.included(data)?;
    (!ledger.active(data.target.slot)?.is_subset(validators))
        .then(|| matching || packer.is_expected(data))
}

struct Block<'a, L> {
    ledger: &'a L,
    runs: Vec<Run>,
    room: usize,
    misfits: usize,
    /// The key additions that false claims may still take.
    patience: usize,
}

/// The lanes of one offer. They stand together, since each may differ little from the one before.
struct Run {
    first: VerifiedVotes,
    last: BitSet,
    aggregates: Vec<VoteAggregate>,
}

enum Outcome {
    Packed,
    NothingToAdd,
    Dropped,
}

impl<L: ChainView> Block<'_, L> {
    fn has_room(&self) -> bool {
        let count: usize = self.runs.iter().map(|run| run.aggregates.len()).sum();
        (count as u64) < MAX_VOTE_AGGREGATES && self.misfits < MAX_MISFITS && self.patience > 0
    }

    /// Runs a slot's turn, and counts what its false claims took.
    fn charge(&mut self, open: &mut OpenSlot<'_>, turn: impl FnOnce(&mut Self, &mut OpenSlot<'_>)) {
        let before = open.packer.wasted();
        turn(self, open);
        let wasted = open.packer.wasted().saturating_sub(before).min(open.pass());
        self.patience = self.patience.saturating_sub(wasted);
    }

    /// The newest matching votes, unless older ones add twice the stake: those are then only the first few to arrive.
    fn take_quorum(&mut self, slots: &mut [OpenSlot<'_>]) {
        let is_matching = |(data, _): &(VoteData, _)| {
            self.ledger
                .included(data)
                .is_some_and(|included| included.matching)
        };
        let mut gains = Vec::new();
        for open in slots {
            let Some(place) = open.offers.iter().position(is_matching) else {
                continue;
            };
            let gain = open
                .offer(place, self.ledger)
                .map_or(0, |(packer, offer)| packer.gain(offer));
            let is_majority = gain > open.packer.keyed_tree().tree().basis().lottery.total() / 2;
            gains.push((gain, place, open));
            // Nothing can add twice as much as this.
            if is_majority && gains.len() == 1 {
                break;
            }
        }
        let best = gains.iter().map(|(gain, ..)| *gain).max().unwrap_or(0);
        if let Some((_, place, open)) = gains.into_iter().find(|(gain, ..)| *gain > best / 2)
            && let Outcome::Dropped = self.take(open, place, Lane::Largest)
        {
            open.offers.swap_remove(place);
        }
    }

    fn take_turns(&mut self, slots: &mut [OpenSlot<'_>]) {
        while self.has_room() && slots.iter().any(|open| !open.offers.is_empty()) {
            slots
                .iter_mut()
                .for_each(|open| self.charge(open, Self::take_turn));
        }
    }

    fn take_turn(&mut self, open: &mut OpenSlot<'_>) {
        while let Some(place) = (0..open.offers.len())
            .choose(&mut open.packer.rng)
            .filter(|_| self.has_room())
        {
            match self.take(open, place, Lane::Random(Rule::Full)) {
                Outcome::Packed => return,
                Outcome::NothingToAdd => drop(open.offers.swap_remove(place)),
                Outcome::Dropped => return drop(open.offers.swap_remove(place)),
            }
        }
    }

    fn take(&mut self, open: &mut OpenSlot<'_>, offer: usize, lane: Lane) -> Outcome {
        let Some(votes) = open
            .offer(offer, self.ledger)
            .and_then(|(packer, offer)| packer.take(offer, lane))
        else {
            return Outcome::NothingToAdd;
        };
        let run = self
            .runs
            .iter_mut()
            .find(|run| run.first.data == votes.data);
        let Some(aggregate) = encode(&votes, run.as_ref().map(|run| &run.last), self.ledger) else {
            return Outcome::Dropped;
        };
        let Some(room) = self.room.checked_sub(aggregate.participants.len()) else {
            self.misfits = self.misfits.saturating_add(1);
            return Outcome::Dropped;
        };
        self.room = room;
        match run {
            Some(run) => {
                run.last = votes.signers;
                run.aggregates.push(aggregate);
            }
            None => self.runs.push(Run {
                last: votes.signers.clone(),
                first: votes,
                aggregates: vec![aggregate],
            }),
        }
        Outcome::Packed
    }

    /// Only now is it known what comes before each run, which may make its first bitmap smaller.
    fn finish(self) -> Vec<VoteAggregate> {
        let mut packed = Vec::new();
        let mut previous = None;
        for Run {
            first,
            last,
            aggregates,
        } in self.runs
        {
            let again = previous
                .replace(last)
                .and_then(|previous| encode(&first, Some(&previous), self.ledger));
            let rest = aggregates.into_iter().skip(usize::from(again.is_some()));
            packed.extend(again.into_iter().chain(rest));
        }
        packed
    }
}

/// `None` for votes that would make the block invalid.
fn encode(
    VerifiedVotes {
        data,
        signers,
        signature,
    }: &VerifiedVotes,
    previous: Option<&BitSet>,
    ledger: &impl ChainView,
) -> Option<VoteAggregate> {
    // Keys can be made to cancel across committees. Each part is then valid, but the whole is not.
    let is_valid =
        |active: &&BitSet| *signature != bls::INFINITY_SIGNATURE && signers.is_subset(active);
    let encoded = encode_signers(
        signers,
        ledger.active(data.target.slot).filter(is_valid)?,
        previous,
    );
    VoteAggregate::new(*data, encoded, *signature)
}
