//! What a proposer puts in its block.

use std::ops::Range;
use std::sync::Arc;

use rand::{Rng, SeedableRng, rngs::StdRng};
use types::{BitSet, SignatureBytes, Slot, SlotCheckpoint, ValidatorIndex, VoteData};
use wonderboom_tree::lab::{Rule, SignatureScheme};
use wonderboom_tree::{
    Aggregate, CommitteeId, KeyedTree, Lanes, Packer, Positions, Report, SeatBits, get_tree,
};

use crate::fixture::*;

const TOP: CommitteeId = CommitteeId { level: 2, index: 0 };

/// The number of signers in each lane of the block, when each seat of one top-level committee has
/// sent one range of its 128 validators.
fn block(rule: Rule, ranges: &[Range<usize>], included: Range<usize>) -> Vec<usize> {
    let keyed = keyed(|_| 32);
    let tree = keyed.tree();
    let mut packer = Packer::new(keyed.clone(), [1; 32]);
    for (seat, positions) in (0..).zip(ranges) {
        packer
            .on_report(report(
                TOP,
                [seat],
                data(1),
                signed(tree, TOP, data(1), at(tree, TOP, positions.clone())),
            ))
            .unwrap();
    }
    packer
        .on_report(report(
            TOP,
            [15],
            data(1),
            forged(tree, TOP, at(tree, TOP, 0..128)),
        ))
        .unwrap();
    let included = BitSet::from_members(
        0,
        tree.validators_at(TOP, &at(tree, TOP, included))
            .map(ValidatorIndex::as_usize),
    );
    Chain {
        included,
        ..Chain::new(VALIDATORS)
    }
    .pack([&mut packer], rule)
    .iter()
    .map(|votes| verified(votes).len())
    .collect()
}

#[test]
fn random_lanes_follow_the_largest_while_they_add_validators() {
    let ranges = [0..100, 10..50, 90..110, 90..110, 120..125];
    let mut sizes = block(Rule::Full, &ranges, 0..0);
    sizes[1..].sort();
    assert_eq!(sizes, [100, 5, 20]);
    assert_eq!(block(Rule::LargestOnly, &ranges, 0..0), [100]);
    assert!(block(Rule::Paper, &ranges, 0..0).len() <= 2);
}

#[test]
fn a_later_proposer_offers_only_what_was_left_out() {
    assert_eq!(block(Rule::Full, &[0..100, 90..110], 0..100), [20]);
    assert!(block(Rule::Full, &[0..100, 90..110], 0..110).is_empty());
}

/// Accepts every signature, and gives the first part as the aggregate.
struct AcceptAll;

impl SignatureScheme for AcceptAll {
    fn verify(&self, _: CommitteeId, _: &Positions, _: &VoteData, _: &SignatureBytes) -> bool {
        true
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes {
        *parts.next().unwrap()
    }
}

/// One Roaring container's worth, under 16 top-level committees.
const MANY: usize = 1 << 16;

/// A slot in which every seat sends, for each of these heads, its own random share of its
/// committee.
fn noisy_slot(slot: u64, heads: &[(u8, f64)], signature: SignatureBytes) -> Packer {
    let tree = Arc::new(get_tree(basis([32; MANY], 256), Slot(slot)));
    let mut rng = StdRng::seed_from_u64(slot);
    let mut packer = Packer::new(
        Arc::new(KeyedTree::with_scheme(tree.clone(), Arc::new(AcceptAll))),
        rng.random(),
    );
    for (committee, seat) in tree
        .shape()
        .get_committees(1)
        .flat_map(|id| (0..16).map(move |seat| (id, seat)))
    {
        let lanes = |(head, share): &(u8, f64)| Lanes {
            data: vote(slot, *head),
            largest: Aggregate {
                positions: at(
                    &tree,
                    committee,
                    (0..4096).filter(|_| rng.random_bool(*share)),
                ),
                signature,
            },
            random: None,
        };
        let votes = heads.iter().map(lanes).collect();
        packer
            .on_report(Report {
                slot: Slot(slot),
                committee,
                seats: SeatBits::from_iter([seat]),
                proofs: Vec::new(),
                votes,
            })
            .unwrap();
    }
    packer
}

fn vote(slot: u64, head: u8) -> VoteData {
    VoteData {
        target: SlotCheckpoint {
            slot: Slot(slot),
            ..data(head).target
        },
        ..data(head)
    }
}

/// The slot and head of each aggregate in a block with the real budget: eight incompressible
/// bitmaps.
fn crowded_block(packers: &mut [Packer]) -> Vec<(u64, u8)> {
    let lanes = Chain {
        slot: Slot(21),
        budget: 9 * MANY / 8,
        ..Chain::new(MANY)
    }
    .pack(packers, Rule::Full);
    lanes
        .iter()
        .map(|lane| (lane.data.target.slot.0, lane.data.target.root[0]))
        .collect()
}

#[test]
fn in_a_crowded_block_slots_all_over_the_epoch_get_a_lane_each_whatever_they_add() {
    // Other slots and junk would add more.
    let heads = |slot| {
        [
            (
                1,
                if slot == 13 {
                    0.2
                } else {
                    0.8 - slot as f64 / 100.0
                },
            ),
            (9, 0.9),
        ]
    };
    let mut packers: Vec<_> = (5..=20)
        .map(|slot| noisy_slot(slot, &heads(slot), SignatureBytes::ZERO))
        .collect();
    // The lead, then the ages 16, 8, 12, 4, 14, 6 and 10.
    assert_eq!(
        crowded_block(&mut packers),
        [20, 5, 13, 9, 17, 7, 15, 11].map(|slot| (slot, 1))
    );
}

#[test]
fn expected_votes_share_their_slots_turns_and_others_get_what_is_left() {
    let heads = |expected: &[u8], only| {
        let mut packer = noisy_slot(20, &[(1, 0.3), (2, 0.3), (9, 0.3)], SignatureBytes::ZERO);
        expected
            .iter()
            .for_each(|head| packer.expect(vote(20, *head)));
        packer.update_slot_view(vote(20, 1), only);
        packer.update_slot_view(vote(20, 9), false);
        let mut heads: Vec<_> = crowded_block(&mut [packer])
            .into_iter()
            .map(|(_, head)| head)
            .collect();
        heads.dedup();
        heads
    };
    assert_eq!(
        [heads(&[], false), heads(&[2], false), heads(&[2], true)],
        [vec![1], vec![1, 2], vec![1]]
    );
    // Full lanes leave nothing to add after the first.
    assert_eq!(
        crowded_block(&mut [noisy_slot(20, &[(1, 1.0), (9, 1.0)], SignatureBytes::ZERO)]),
        [(20, 1), (20, 9)]
    );
}

#[test]
fn rival_heads_are_expected_again_until_one_has_a_majority() {
    let has_rival = |share, is_undisputed| {
        let mut previous = noisy_slot(19, &[(1, share), (2, 0.3)], SignatureBytes::ZERO);
        [1, 2]
            .into_iter()
            .for_each(|head| previous.expect(vote(19, head)));
        let mut packer = noisy_slot(20, &[(1, 0.3), (2, 0.3)], SignatureBytes::ZERO);
        packer.update_slot_view(vote(20, 1), is_undisputed);
        packer.expect_rivals(&mut previous);
        crowded_block(&mut [packer]).contains(&(20, 2))
    };
    assert_eq!(
        [
            has_rival(0.45, false),
            has_rival(0.55, false),
            has_rival(0.45, true)
        ],
        [true, false, false]
    );
}

#[test]
fn the_lead_is_not_spent_on_the_first_few_votes_of_a_slot() {
    let mut packers = [(19, 0.7), (20, 0.3)]
        .map(|(slot, share)| noisy_slot(slot, &[(1, share)], SignatureBytes::ZERO));
    assert_eq!(crowded_block(&mut packers)[0], (19, 1));
}

#[test]
fn aggregates_whose_keys_cancel_are_left_out_and_do_not_end_the_packing() {
    let signature = |slot| {
        if slot == 10 {
            SignatureBytes::ZERO
        } else {
            bls::INFINITY_SIGNATURE
        }
    };
    let mut packers: Vec<_> = (10..=20)
        .map(|slot| noisy_slot(slot, &[(1, 1.0)], signature(slot)))
        .collect();
    assert_eq!(crowded_block(&mut packers), [(10, 1)]);
}
