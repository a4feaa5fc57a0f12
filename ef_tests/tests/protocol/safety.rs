//! Safety and liveness over random delays, partitions and equivocation.

use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use state_processing::block::process_vote_slashing;
use state_processing::{Signatures, State};
use types::{BitSet, Minimal, Slot, VoteData, VoteSlashing, WindowMode};

use crate::chain::{Tip, Votes, config};
use crate::network::{Message, Network, Node, TICKS_PER_SLOT};

const VALIDATORS: usize = 12;
/// The slot from which every message arrives at once.
const HEALED: u64 = 40;
const SEEDS: u64 = 60;

/// Runs periods of random delays and partitions until `HEALED`.
///
/// The first `faulty` validators have a second node, at the end of the list. In some periods they
/// withhold their blocks and votes, and release each to each node at a random later time.
fn faulty_network(seed: u64, faulty: usize, carries_votes: bool) -> Network {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut config = config::<Minimal>(64, WindowMode::Sliding, 0);
    config.wonderboom_carried_votes = carries_votes;
    let genesis = Tip::genesis(config, VALIDATORS, |_, _| {});
    let mut network = Network::starting_from(genesis, (0..VALIDATORS).chain(0..faulty));
    let is_faulty = |node: usize| node < faulty || node >= VALIDATORS;
    while network.slot() < HEALED {
        let end = (network.slot() + rng.random_range(2..14)).min(HEALED);
        let longest_delay = [0, 0, 1, 3, 10][rng.random_range(0..5)];
        let is_split = rng.random_bool(0.6);
        let withholds = rng.random_bool(0.5);
        let mut sides: Vec<bool> = (0..VALIDATORS)
            .map(|_| is_split && rng.random_bool(0.5))
            .collect();
        sides.extend(
            (0..faulty)
                .map(|twin| is_split && !sides[twin])
                .collect::<Vec<_>>(),
        );
        network.run_until(end, |now, from, to, _| {
            let sent = if sides[from] == sides[to] {
                now
            } else {
                end * TICKS_PER_SLOT
            };
            Some(if from == to {
                now
            } else if withholds && is_faulty(from) && !is_faulty(to) {
                rng.random_range(sent..=HEALED * TICKS_PER_SLOT)
            } else {
                sent + rng.random_range(0..=longest_delay)
            })
        });
    }
    network
}

/// Whether two blocks have finalized checkpoints that cannot be on one chain.
fn has_conflict(network: &Network) -> bool {
    let finalized = network
        .blocks
        .values()
        .map(|tip| tip.state.wonderboom().unwrap().finalized_slot_checkpoint);
    let finalized: BTreeSet<_> = finalized
        .filter(|checkpoint| checkpoint.slot > Slot(0))
        .collect();
    finalized.last().is_some_and(|highest| {
        finalized
            .iter()
            .any(|other| network.checkpoint_on(highest.root, other.slot) != *other)
    })
}

/// The validators that the state transition slashes, with the aggregates in blocks as evidence.
fn slashable(network: &Network) -> BitSet {
    let mut seen: BTreeMap<VoteData, BitSet> = BTreeMap::new();
    for votes in network.blocks.values().flat_map(Tip::votes) {
        seen.entry(votes.data)
            .or_default()
            .union_with(&votes.voters);
    }
    let evidence: Vec<_> = seen
        .into_iter()
        .map(|(data, voters)| Votes { data, voters }.aggregate())
        .collect();
    let mut state: State<Minimal> = network
        .blocks
        .values()
        .min_by_key(|tip| tip.block.slot)
        .unwrap()
        .state
        .clone();
    for (first, second) in evidence
        .iter()
        .flat_map(|first| evidence.iter().map(move |second| (first, second)))
    {
        _ = process_vote_slashing(
            &mut state,
            &VoteSlashing {
                vote_1: first.clone(),
                vote_2: second.clone(),
            },
            &mut Signatures::skip(),
        );
    }
    state.get_slashed_indices().clone()
}

#[test]
fn conflicting_finality_makes_slashable_a_third_of_the_stake_and_nobody_honest() {
    let run = |seed| {
        let faulty = [4, 6, 8][seed as usize % 3];
        let network = faulty_network(seed, faulty, true);
        let conflict = has_conflict(&network);
        let slashable = slashable(&network);
        assert!(
            slashable.iter().all(|validator| validator < faulty),
            "seed {seed}"
        );
        assert!(
            !conflict || 3 * slashable.count() >= VALIDATORS,
            "seed {seed}"
        );
        conflict
    };
    let conflicts = (0..SEEDS).into_par_iter().filter(|seed| run(*seed)).count();
    assert!(
        conflicts >= 10,
        "only {conflicts} runs had a conflict, which tests too little"
    );
}

/// Checks that finality returns after `HEALED`. If `silent`, the faulty validators stop voting.
/// Returns whether an honest validator ever had to keep a higher source than its head's.
fn recovers(seed: u64, carries_votes: bool, silent: bool) -> bool {
    let faulty = seed as usize % 4;
    let honest = faulty..VALIDATORS;
    let mut network = faulty_network(seed, faulty, carries_votes);
    network.run_until(HEALED + 24, |now, from, to, message| {
        let is_vote = matches!(message, Message::Vote(..));
        (honest.contains(&from) || from == to || !(silent && is_vote)).then_some(now)
    });

    assert!(!has_conflict(&network), "seed {seed}");
    for Node { signed, store, .. } in &network.nodes[honest.clone()] {
        let is_safe = |first: &VoteData| {
            signed
                .iter()
                .all(|second| !first.is_slashable_vote_data(second))
        };
        assert!(signed.iter().all(is_safe), "seed {seed}");
        assert_eq!(store.finalized().slot, Slot(HEALED + 23 - 2), "seed {seed}");
        assert_eq!(
            store.finalized(),
            network.nodes[faulty].store.finalized(),
            "seed {seed}"
        );
    }
    network.nodes[honest]
        .iter()
        .any(|node| node.kept_higher_source > 0)
}

#[test]
fn below_a_third_nothing_conflicts_and_finality_returns_even_without_the_faulty_votes() {
    let locked = (0..SEEDS)
        .into_par_iter()
        .filter(|seed| recovers(*seed, true, true))
        .count();
    assert!(
        locked >= 10,
        "only {locked} runs made anyone keep a higher source, which tests too little"
    );
}

#[test]
fn without_carried_votes_nothing_conflicts_and_finality_returns_once_everyone_votes() {
    let locked = (0..SEEDS)
        .into_par_iter()
        .filter(|seed| recovers(*seed, false, false))
        .count();
    assert!(
        locked >= 10,
        "only {locked} runs made anyone keep a higher source, which tests too little"
    );
}

/// Block 5 arrives after everyone has voted without it, and block 6 is honest and on time. The
/// proposer of slot 7 then builds on block 4, with the quorum of slot 5.
#[test]
fn the_votes_against_a_late_block_cannot_be_turned_into_a_reorg() {
    let mut network = Network::new(VALIDATORS, 0..VALIDATORS);
    let on_time = |now, _, _, _| Some(now);
    network.run_until(5, on_time);
    let [fourth, _] = network.heads(0);
    network.run_until(6, |now, _, _, message| {
        Some(if matches!(message, Message::Block(_)) {
            now + 2
        } else {
            now
        })
    });
    network.run_until(7, on_time);
    let [sixth, _] = network.heads(0);
    assert_eq!(network.blocks[&sixth].block.slot, Slot(6));

    let attack = network.add(network.build(0, fourth));
    for node in 0..VALIDATORS {
        network.receive(node, attack);
    }
    // Skips the tick in which the honest proposal would be made.
    network.tick += 1;
    network.run_until(12, on_time);
    let finalized = network.nodes[0].store.finalized();
    assert!(finalized.slot > Slot(6));
    assert_eq!(network.checkpoint_on(finalized.root, Slot(6)).root, sixth);
}
