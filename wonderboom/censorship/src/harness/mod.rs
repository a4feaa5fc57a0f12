//! Running an attack for many slots, against the node's own aggregator and packer.

pub(crate) mod chain;
mod interval;
pub(crate) mod measurement;
mod role_assignment;
mod tree_run;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Arc;

use anyhow::Result;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::Serialize;
use tree::lab::{Rule, pack_votes_with_rule};
use tree::{CommitteeId, Packer, Tree, get_tree};
use types::{BitSet, Mainnet, Preset, Root, Slot, VoteData};

use crate::adversary::attack::Setting;
use crate::harness::chain::{Chain, IncludedVotes, scaled_budget, vote};
use crate::harness::measurement::InclusionStats;
use crate::harness::role_assignment::RoleAssignment;
use crate::harness::tree_run::TreeRun;
use crate::signing::slot_keys::{RealKeys, slot_keys};
use crate::{Adversary, Attack, Measurement, Proposing};

/// An epoch's length, and the time for which a vote can be included.
const EPOCH: u64 = Mainnet::SLOTS_PER_EPOCH;

/// How many validators the adversary censors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Victims {
    /// A single validator.
    One,
    /// As many as the adversary's stake can keep out of the largest aggregate.
    Many,
}

/// One run of the harness: an attack, and the network that it runs against.
#[derive(Debug, Clone, Copy)]
pub struct Scenario {
    /// What the faulty validators do.
    pub attack: Attack,
    /// What honest seats forward and honest proposers pack.
    pub rule: Rule,
    /// How many validators are censored.
    pub victims: Victims,
    /// The size of the whole network. The harness runs one top-level committee's subtree of it.
    pub validators: u32,
    /// The size of a leaf group.
    pub fanout: u64,
    /// The reward window, in slots.
    pub window: u64,
    /// The faulty share of the stake.
    pub faulty: f64,
    /// The number of slots to measure.
    pub slots: u64,
    /// Fixes the faulty validators, the trees and every random draw.
    pub seed: u64,
    /// Whether to sign with BLS rather than fake signatures. The result is the same, and takes a
    /// thousand times as long.
    pub real_signatures: bool,
}

/// Runs a scenario, and measures how often the victims' votes are included.
///
/// Under the full rule the whole subtree is run, since all its votes compete for block space. Under
/// the other rules a block has only two lanes, so one victim's path to the top is enough.
pub fn measure(scenario: &Scenario) -> Result<Measurement> {
    let mut rng = StdRng::seed_from_u64(scenario.seed);
    let mut roles = RoleAssignment::new(scenario, &mut rng)?;
    let everyone = BitSet::full(roles.len());
    let is_whole = scenario.rule == Rule::Full;
    // Under the baseline rules, the one victim whose path is run.
    let sole_victim = roles.victims().first().copied().filter(|_| !is_whole);
    let followed = match sole_victim {
        Some(victim) => BitSet::from_members(roles.len(), [victim]),
        None => BitSet::from_members(roles.len(), roles.victims().iter().copied()),
    };
    let keys = scenario
        .real_signatures
        .then(|| RealKeys::new(&everyone))
        .transpose()?;
    let budget = scaled_budget(roles.len(), scenario.validators as usize);
    let mut chain = Chain {
        slot: Slot(0),
        budget,
        everyone,
        records: BTreeMap::new(),
        decisions: DefaultHasher::new(),
    };
    let mut packers = BTreeMap::<Slot, Packer>::new();
    let mut stats = InclusionStats::default();
    let (mut adversary_config, mut basis) = roles.next_epoch(&mut rng)?;
    let attack = scenario.attack;
    let mut was_late = false;

    // The attack goes on until the last measured slot has closed.
    let open_for = if is_whole { EPOCH } else { 1 };
    let slots = scenario.slots + open_for;
    let mut faulty_left = (slots as f64 * scenario.faulty).round() as u64;
    for slot in (0..slots).map(Slot) {
        if slot.0 > 0 && slot.0.is_multiple_of(EPOCH) {
            (adversary_config, basis) = roles.next_epoch(&mut rng)?;
        }
        // Exactly the faulty share of the proposers is faulty, in random order. Independent draws
        // would add noise to a short run.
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
            let block = pack_votes_with_rule(packers.values_mut(), &chain, scenario.rule);
            chain.apply(&block)?;
        }
        let closed = slot.0.checked_sub(open_for).map(Slot);
        if let Some(record) = closed.and_then(|closed| chain.records.remove(&closed)) {
            stats.count(&record, &followed, &adversary_config, &roles);
        }

        let tree = Arc::new(get_tree(basis.clone(), slot));
        let (keyed, signers) = slot_keys(
            keys.as_ref(),
            &tree,
            &adversary_config,
            Root::new(rng.random()),
        );
        let matching = vote(slot, 0);
        let for_parent = vote(slot, 1);
        let for_grandparent = vote(slot, 2);
        let is_late = proposing == Proposing::Late;
        // The victims cast the first of these votes. To keep rival heads viable, the adversary
        // leaves every head short of a majority.
        let shares = match (is_late, attack.rivals) {
            (false, _) => vec![(matching, 1)],
            (true, false) => vec![(for_parent, 1), (matching, 1)],
            (true, true) if was_late => vec![(for_grandparent, 1), (for_parent, 1), (matching, 1)],
            (true, true) => vec![(for_parent, 1), (matching, 2)],
        };
        was_late = is_late;
        let committees = match sole_victim {
            Some(victim) => path_of(&tree, victim),
            None => tree.shape().committees().collect(),
        };
        let voters_by_head = split_voters(&shares, roles.len(), &mut rng)?;
        let run = TreeRun {
            keyed: &keyed,
            adversary_config: &adversary_config,
            rule: scenario.rule,
            committees,
            known: [matching, for_parent, for_grandparent],
            voters_by_head,
        };
        let is_slow = attack.setting == Setting::Slow;
        let adversary = Adversary::new(
            adversary_config.clone(),
            tree,
            signers.faulty,
            matching,
            rng.random(),
        )
        .with_uncast_expected_vote(is_slow.then_some(for_parent));

        // The packer learns only what a beacon node would tell it, and not how anyone voted.
        let mut packer = Packer::new(keyed.clone(), rng.random());
        packer.expect(for_parent);
        packer.update_slot_view(matching, !is_late && !is_slow);
        if let Some(previous) = packers.values_mut().next_back() {
            packer.expect_rivals(previous);
        }
        packers.retain(|open, _| Some(*open) > closed);
        for report in run.run(&*signers.honest, adversary, &mut rng) {
            packer.on_report(report)?;
        }
        packers.insert(slot, packer);
        chain.records.insert(
            slot,
            IncludedVotes {
                included: BitSet::empty(roles.len()),
                matching: BitSet::empty(roles.len()),
            },
        );
    }
    Ok(stats.into_measurement(scenario, &roles, chain.decisions.finish()))
}

/// Divides the validators among the votes, at random and in proportion to their shares.
fn split_voters(
    shares: &[(VoteData, u32)],
    validators: usize,
    rng: &mut StdRng,
) -> Result<Vec<(VoteData, BitSet)>> {
    let mut voters_by_head: Vec<_> = shares
        .iter()
        .map(|(data, _)| (*data, BitSet::empty(validators)))
        .collect();
    let draws = WeightedIndex::new(shares.iter().map(|(_, share)| share))?.sample_iter(rng);
    for (validator, head) in (0..validators).zip(draws) {
        if let Some((_, voters)) = voters_by_head.get_mut(head) {
            voters.insert(validator);
        }
    }
    Ok(voters_by_head)
}

/// The committees that a validator's vote passes through, leaf first.
fn path_of(tree: &Tree, validator: usize) -> Vec<CommitteeId> {
    let shape = tree.shape();
    let place = tree
        .shuffling()
        .position(|index| index.as_usize() == validator);
    shape
        .committees()
        .filter(|committee| place.is_some_and(|place| shape.get_span(*committee).contains(&place)))
        .collect()
}
