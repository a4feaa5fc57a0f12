//! Justification and finalization, on chains that would expose known faults of slot-based rules.

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng, rngs::StdRng};
use types::{Epoch, Minimal, Root, Slot, SlotCheckpoint, VoteData};

use crate::chain::{Tip, Votes};

const ALL: std::ops::Range<usize> = 0..24;

fn healthy(until: u64) -> Tip<Minimal> {
    (0..until).fold(Tip::with_equal_stakes(ALL.len()), |tip, _| tip.next(ALL))
}

#[test]
fn two_thirds_justify_and_one_vote_fewer_does_not() {
    let tip = healthy(5);
    assert_eq!(tip.checkpoints(), (4, 3));
    assert_eq!(tip.next(0..16).checkpoints(), (5, 4));
    assert_eq!(tip.next(0..15).checkpoints(), (4, 3));
}

#[test]
fn votes_for_another_head_or_source_count_for_rewards_only() {
    let tip = healthy(5);
    let other_head = VoteData {
        target: SlotCheckpoint {
            slot: Slot(5),
            root: Root::ZERO,
        },
        ..tip.vote(5)
    };
    let older_source = VoteData {
        source: healthy(4).vote(4).source,
        ..tip.vote(5)
    };
    for data in [other_head, older_source] {
        let child = tip.child(6, &[Votes::new(data, ALL)]);
        assert_eq!(child.checkpoints(), (4, 3));
        let record = child
            .state
            .wonderboom()
            .unwrap()
            .get_slot_votes(Slot(5))
            .unwrap();
        assert_eq!(record.included.count(), 24);
    }
}

#[test]
fn the_result_does_not_depend_on_how_votes_are_split_among_blocks() {
    // The votes of slots 5 and 6 have source 4. Then the quorum for 5 arrives, so the votes of
    // slots 7 and 8 have source 5.
    let five = healthy(5);
    let six = five.next([]);
    let seven = six.child(7, &[Votes::new(five.vote(5), ALL)]);
    let eight = seven.next([]);
    let pending = [six.vote(6), seven.vote(7), eight.vote(8)];

    for seed in 0..100 {
        let mut rng = StdRng::seed_from_u64(seed);
        let counts = pending.map(|_| [15, 16, 24][rng.random_range(0..3)]);
        let mut single_votes: Vec<_> = pending
            .iter()
            .zip(counts)
            .flat_map(|(data, count)| (0..count).map(|index| (*data, index)))
            .collect();
        single_votes.shuffle(&mut rng);
        single_votes.sort_by_cached_key(|(data, _)| {
            (seed % 2 == 0).then_some(std::cmp::Reverse(data.target.slot))
        });

        let mut tip = eight.clone();
        for (slot, share) in (9..).zip(single_votes.chunks(rng.random_range(12..=72))) {
            let of = |data: &VoteData| {
                Votes::new(
                    *data,
                    share
                        .iter()
                        .filter(|(voted, _)| voted == data)
                        .map(|(_, index)| *index),
                )
            };
            let mut aggregates: Vec<_> = pending
                .iter()
                .map(of)
                .filter(|votes| !votes.voters.is_empty())
                .collect();
            aggregates.shuffle(&mut rng);
            tip = tip.child(slot, &aggregates);
        }
        // Source 5 is final by the link to 7 or to 8, if the slots in between are justified.
        let [six, seven, eight] = counts.map(|count| count >= 16);
        let justified = [(eight, 8), (seven, 7), (six, 6), (true, 5)]
            .into_iter()
            .find(|(quorum, _)| *quorum)
            .unwrap()
            .1;
        assert_eq!(
            tip.checkpoints(),
            (justified, if six && seven { 5 } else { 4 }),
            "seed {seed}"
        );
    }
}

#[test]
fn a_source_older_than_the_finalized_checkpoint_is_included_and_moves_nothing_back() {
    let five = healthy(5);
    let tip = (6..12).fold(five.next(1..24), |tip, _| tip.next(ALL));
    assert_eq!(tip.checkpoints(), (11, 10));
    let child = tip.child(13, &[Votes::new(five.vote(5), [0])]);
    assert_eq!(child.checkpoints(), (11, 10));
    let record = child
        .state
        .wonderboom()
        .unwrap()
        .get_slot_votes(Slot(5))
        .unwrap();
    assert_eq!(record.matching.count(), 24);
}

#[test]
fn aggregates_that_are_always_late_delay_finality_without_stopping_it() {
    for delay in 1..=8 {
        let mut chain = vec![Tip::<Minimal>::with_equal_stakes(ALL.len())];
        for slot in 1..60u64 {
            let mut votes = Vec::new();
            if slot > delay {
                let voted = slot - delay;
                votes.push(Votes::new(chain[voted as usize].vote(voted), ALL));
            }
            chain.push(chain.last().unwrap().child(slot, &votes));
        }
        // One slot late is a delay of 2, and finality then trails by four.
        assert!(
            (20..60)
                .all(|slot| chain[slot as usize].checkpoints() == (slot - delay, slot - 2 * delay)),
            "delay {delay}"
        );
    }
}

#[test]
fn justification_that_advances_without_finalization_starts_the_leak() {
    // 40% vote only in even slots, so no two slots in a row are justified.
    let mut tip = healthy(5);
    while tip.state.slot.0 < 81 {
        tip = tip.next(if tip.state.slot.0.is_multiple_of(2) {
            ALL
        } else {
            0..14
        });
    }
    assert_eq!(tip.checkpoints(), (80, 3));
    assert_eq!(tip.state.current_justified_checkpoint.epoch, Epoch(10));
    assert_eq!(tip.state.finalized_checkpoint.epoch, Epoch(0));
    assert!(
        tip.state
            .inactivity_scores
            .iter()
            .enumerate()
            .all(|(index, score)| (*score > 0) == (index >= 14))
    );
    assert_eq!(tip.next(ALL).checkpoints(), (81, 80));
}

#[test]
fn a_source_stays_usable_however_long_finality_stalls() {
    let tip = (0..200).fold(healthy(5), |tip, _| tip.next(0..12));
    assert_eq!(tip.checkpoints(), (4, 3));
    assert_eq!(tip.next(ALL).checkpoints(), (205, 3));
    assert_eq!(tip.next(ALL).next(ALL).checkpoints(), (206, 205));
}
