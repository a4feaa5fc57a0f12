//! Running an attack for many slots, against the node's own aggregator and packer.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use anyhow::Result;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use tree::{CommitteeId, Packer, Rule, Tree, pack_block};
use types::*;

use crate::attack::Setting;
use crate::cast::Cast;
use crate::chain::{Chain, Record, scaled_budget, vote};
use crate::signing::{RealKeys, signing};
use crate::tally::Tally;
use crate::tree_run::TreeRun;
use crate::{Adversary, Attack, Measurement, Proposing};

/// An epoch's length, and the time for which a vote can be included.
const EPOCH: u64 = Mainnet::SLOTS_PER_EPOCH;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Victims {
    One,
    /// As many as the adversary can reach.
    Many,
}

#[derive(Debug, Clone, Copy)]
pub struct Scenario {
    pub attack: Attack,
    pub rule: Rule,
    pub victims: Victims,
    pub validators: u32,
    pub fanout: u64,
    pub window: u64,
    /// A share of the stake.
    pub faulty: f64,
    pub slots: u64,
    pub seed: u64,
    /// BLS in place of the stand-in. The result is the same, and takes a thousand times as long.
    pub real_signatures: bool,
}

/// Under the full rule the whole part is run, since all its votes compete for block space. Under the
/// others a block has just two lanes, so one victim's path is enough.
pub fn measure(scenario: &Scenario) -> Result<Measurement> {
    let mut rng = StdRng::seed_from_u64(scenario.seed);
    let mut cast = Cast::new(scenario, &mut rng)?;
    let everyone = BitSet::full(cast.len());
    let is_whole = scenario.rule == Rule::Full;
    let witness = cast.victims().first().copied().filter(|_| !is_whole);
    let followed = BitSet::from_members(
        cast.len(),
        cast.victims()
            .iter()
            .copied()
            .take(if is_whole { usize::MAX } else { 1 }),
    );
    let keys = scenario
        .real_signatures
        .then(|| RealKeys::new(&everyone))
        .transpose()?;
    let budget = scaled_budget(cast.len(), scenario.validators as usize);
    let mut chain = Chain {
        slot: Slot(0),
        budget,
        everyone,
        records: BTreeMap::new(),
        decisions: DefaultHasher::new(),
    };
    let mut packers = BTreeMap::<Slot, Packer>::new();
    let mut tally = Tally::default();
    let (mut conspiracy, mut basis) = cast.next_epoch(&mut rng)?;
    let attack = scenario.attack;
    let mut was_late = false;

    // The attack goes on until the last measured slot has closed.
    let open_for = if is_whole { EPOCH } else { 1 };
    let slots = scenario.slots + open_for;
    let mut faulty_left = (slots as f64 * scenario.faulty).round() as u64;
    for slot in (0..slots).map(Slot) {
        if slot.0 > 0 && slot.0.is_multiple_of(EPOCH) {
            (conspiracy, basis) = cast.next_epoch(&mut rng)?;
        }
        // Just the faulty share of the proposers, in random order, so that a short run is not a lucky one.
        let is_faulty = rng.random_range(slot.0..slots) < slot.0 + faulty_left
            || attack.setting == Setting::Adaptive;
        faulty_left = faulty_left.saturating_sub(is_faulty.into());
        let proposing = if is_faulty {
            attack.proposing
        } else {
            Proposing::Honest
        };
        chain.slot = slot;
        if proposing == Proposing::Honest {
            let block = pack_block(packers.values_mut(), &chain, scenario.rule);
            chain.apply(&block)?;
        }
        let closed = slot.0.checked_sub(open_for).map(Slot);
        if let Some(record) = closed.and_then(|closed| chain.records.remove(&closed)) {
            tally.count(&record, &followed, &conspiracy, &cast);
        }

        let tree = Arc::new(Tree::new(basis.clone(), slot));
        let (keyed, pens) = signing(keys.as_ref(), &tree, &conspiracy, Root::new(rng.random()));
        let known @ [matching, without, rival] =
            [0, 1, 2].map(|blocks_back| vote(slot, blocks_back));
        let is_late = proposing == Proposing::Late;
        // To keep rivals in play, the adversary leaves every head short of a majority.
        let shares = match (is_late, attack.rivals) {
            (false, _) => vec![(matching, 1)],
            (true, false) => vec![(without, 1), (matching, 1)],
            (true, true) if was_late => vec![(rival, 1), (without, 1), (matching, 1)],
            (true, true) => vec![(without, 1), (matching, 2)],
        };
        was_late = is_late;
        let committees = witness.map_or_else(
            || tree.shape().committees().collect(),
            |witness| path_of(&tree, witness),
        );
        let sides = deal(&shares, cast.len(), &mut rng)?;
        let run = TreeRun {
            keyed: &keyed,
            conspiracy: &conspiracy,
            rule: scenario.rule,
            committees,
            known,
            sides,
        };
        let is_slow = attack.setting == Setting::Slow;
        let adversary = Adversary::new(
            conspiracy.clone(),
            tree,
            pens.faulty,
            matching,
            rng.random(),
        )
        .with_bait(is_slow.then_some(without));

        // The packer is told what a beacon node tells it, and not how anyone voted.
        let mut packer = Packer::new(keyed.clone(), rng.random());
        packer.expect(without);
        packer.expect_block(matching, !is_late && !is_slow);
        packers
            .values_mut()
            .next_back()
            .into_iter()
            .for_each(|previous| packer.expect_rivals(previous));
        packers.retain(|open, _| Some(*open) > closed);
        run.run(&*pens.honest, adversary, &mut rng)
            .into_iter()
            .try_for_each(|report| packer.on_report(report))?;
        packers.insert(slot, packer);
        chain.records.insert(
            slot,
            Record {
                included: BitSet::empty(cast.len()),
                matching: BitSet::empty(cast.len()),
            },
        );
    }
    Ok(tally.conclude(scenario, &cast, chain.decisions.finish()))
}

/// Deals the validators among the votes, at random and in proportion to their shares.
fn deal(
    shares: &[(VoteData, u32)],
    validators: usize,
    rng: &mut StdRng,
) -> Result<Vec<(VoteData, BitSet)>> {
    let mut sides: Vec<_> = shares
        .iter()
        .map(|(data, _)| (*data, BitSet::empty(validators)))
        .collect();
    let draws = WeightedIndex::new(shares.iter().map(|(_, share)| share))?.sample_iter(rng);
    for (validator, side) in (0..validators).zip(draws) {
        sides
            .get_mut(side)
            .into_iter()
            .for_each(|(_, voters)| voters.insert(validator));
    }
    Ok(sides)
}

fn path_of(tree: &Tree, validator: usize) -> Vec<CommitteeId> {
    let shape = tree.shape();
    let place = tree.row().position(|index| index.as_usize() == validator);
    shape
        .committees()
        .filter(|committee| place.is_some_and(|place| shape.span(*committee).contains(&place)))
        .collect()
}
