//! Safety and liveness over random delays, partitions and equivocation.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use state_processing::block::process_vote_slashing;
use state_processing::{Signatures, State};
use types::*;

use crate::chain::Votes;
use crate::network::*;

const VALIDATORS: usize = 12;
const HEALED: u64 = 40;
const SEEDS: u64 = 60;

/// Runs random weather until `HEALED`. The first `faulty` validators have a second node, at the end of the list.
fn stormy_network(seed: u64, faulty: usize) -> Network {
    let (mut rng, mut network) =
        (StdRng::seed_from_u64(seed), Network::new(VALIDATORS, (0..VALIDATORS).chain(0..faulty)));
    while network.slot() < HEALED {
        let end = (network.slot() + rng.random_range(2..14)).min(HEALED);
        let (longest_delay, is_split) = ([0, 0, 1, 3, 10][rng.random_range(0..5)], rng.random_bool(0.6));
        let mut sides: Vec<bool> = (0..VALIDATORS).map(|_| is_split && rng.random_bool(0.5)).collect();
        sides.extend((0..faulty).map(|twin| is_split && !sides[twin]).collect::<Vec<_>>());
        network.run_until(end, |now, from, to, _| {
            let sent = if sides[from] == sides[to] { now } else { end * TICKS_PER_SLOT };
            Some(if from == to { now } else { sent + rng.random_range(0..=longest_delay) })
        });
    }
    network
}

/// Whether two blocks have finalized checkpoints that cannot be on one chain.
fn has_conflict(network: &Network) -> bool {
    let finalized = network.blocks.values().map(|tip| tip.state.votes().unwrap().finalized_slot_checkpoint);
    let finalized: BTreeSet<_> = finalized.filter(|checkpoint| checkpoint.slot > Slot(0)).collect();
    finalized.last().is_some_and(|highest| {
        finalized.iter().any(|other| network.checkpoint_on(highest.root, other.slot) != *other)
    })
}

/// The validators that the state transition slashes, given only the aggregates in blocks as evidence.
fn convicted(network: &Network) -> BitSet {
    let mut seen: BTreeMap<VoteData, BitSet> = BTreeMap::new();
    for aggregate in
        network.blocks.values().flat_map(|tip| &tip.block.body.wonderboom.as_ref().unwrap().vote_aggregates)
    {
        seen.entry(aggregate.data)
            .or_default()
            .union_with(&bitmap::roaring::decode(&aggregate.participants, VALIDATORS).unwrap());
    }
    let evidence: Vec<_> =
        seen.into_iter().map(|(data, voters)| Votes { data, voters }.aggregate()).collect();
    let mut court: State<Minimal> =
        network.blocks.values().min_by_key(|tip| tip.block.slot).unwrap().state.clone();
    for (first, second) in
        evidence.iter().flat_map(|first| evidence.iter().map(move |second| (first, second)))
    {
        _ = process_vote_slashing(
            &mut court,
            &VoteSlashing { vote_1: first.clone(), vote_2: second.clone() },
            &mut Signatures::skip(),
        );
    }
    court.slashed().clone()
}

#[test]
fn conflicting_finality_always_convicts_a_third_of_the_stake_and_nobody_honest() {
    let run = |seed| {
        let faulty = [4, 6, 8][seed as usize % 3];
        let network = stormy_network(seed, faulty);
        let (conflict, convicted) = (has_conflict(&network), convicted(&network));
        assert!(convicted.iter().all(|validator| validator < faulty), "seed {seed}");
        assert!(!conflict || 3 * convicted.count() >= VALIDATORS, "seed {seed}");
        conflict
    };
    let conflicts = (0..SEEDS).into_par_iter().filter(|seed| run(*seed)).count();
    assert!(conflicts >= 10, "only {conflicts} runs had a conflict, which tests too little");
}

#[test]
fn below_a_third_nothing_conflicts_and_finality_returns_once_the_network_heals() {
    (0..SEEDS).into_par_iter().for_each(|seed| {
        let faulty = seed as usize % 4;
        let mut network = stormy_network(seed, faulty);
        network.run_until(HEALED + 10, |now, _, _, _| Some(now));

        assert!(!has_conflict(&network), "seed {seed}");
        for node in &network.nodes[faulty..VALIDATORS] {
            // Fork choice alone keeps the source from moving back: slashing protection never had to step in.
            assert_eq!(node.refused, 0, "seed {seed}");
            assert!(
                node.signed
                    .iter()
                    .all(|first| node.signed.iter().all(|second| !first.is_slashable_with(second))),
                "seed {seed}"
            );
            assert_eq!(node.store.finalized().slot, Slot(HEALED + 9 - 2), "seed {seed}");
            assert_eq!(node.store.finalized(), network.nodes[faulty].store.finalized(), "seed {seed}");
        }
    });
}

/// Block 5 arrives after everyone has voted without it, and block 6 is honest and on time. The
/// proposer of slot 7 then builds on block 4, with the quorum of slot 5. Returns whether block 6 is lost.
fn reorg_from_votes_against_a_late_block(prefers_heaviest: bool) -> bool {
    let mut network = Network::new(VALIDATORS, 0..VALIDATORS);
    network.prefers_heaviest = prefers_heaviest;
    let on_time = |now, _, _, _| Some(now);
    network.run_until(5, on_time);
    let [fourth, _] = network.heads(0);
    network.run_until(6, |now, _, _, message| {
        Some(if matches!(message, Message::Block(_)) { now + 2 } else { now })
    });
    network.run_until(7, on_time);
    let [sixth, _] = network.heads(0);
    assert_eq!(network.blocks[&sixth].block.slot, Slot(6));

    let attack = network.add(network.build(0, fourth));
    (0..VALIDATORS).for_each(|node| network.receive(node, attack));
    // That was this slot's proposal.
    network.tick += 1;
    network.run_until(12, on_time);
    let finalized = network.nodes[0].store.finalized();
    assert!(finalized.slot > Slot(6));
    network.checkpoint_on(finalized.root, Slot(6)).root != sixth
}

#[test]
fn the_votes_against_a_late_block_cannot_be_turned_into_a_reorg() {
    assert!(
        reorg_from_votes_against_a_late_block(false),
        "with the justified filter alone, the attack works"
    );
    assert!(!reorg_from_votes_against_a_late_block(true));
}
