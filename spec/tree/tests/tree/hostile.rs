//! The lazy, batched checks against a naive reading of the rules, on seeded hostile messages.

use bls::Signature;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng, rngs::StdRng};
use types::{BitSet, SignatureBytes, ValidatorIndex};
use wonderboom_tree::lab::Rule;
use wonderboom_tree::{Aggregate, Aggregator, Bundle, CommitteeId, Packer, SeatBits, Tree};

use crate::fixture::*;

fn outside_the_subgroup() -> SignatureBytes {
    let with_x = |x: u8| {
        let mut bytes = SignatureBytes::ZERO;
        bytes.0[0] = 0x80;
        bytes.0[95] = x;
        bytes
    };
    (0..=255)
        .map(with_x)
        .find(|bytes| Signature::from_bytes(bytes) == Err(bls::Error::NotInSubgroup))
        .unwrap()
}

/// Gives the votes a signature that is wrong in one of four ways.
fn spoil(tree: &Tree, committee: CommitteeId, votes: &mut Aggregate, rng: &mut StdRng) {
    let other_message = forged(tree, committee, votes.positions.clone()).signature;
    votes.signature = [
        other_message,
        bls::INFINITY_SIGNATURE,
        outside_the_subgroup(),
        SignatureBytes::repeat_byte(0xff),
    ][rng.random_range(0..4)];
}

#[test]
fn a_leaf_seat_keeps_every_valid_bundle_and_sends_a_valid_aggregate() {
    let keyed = keyed(|_| 32);
    let group = CommitteeId::leaf(0);
    let tree = keyed.tree();
    for seed in 0..40 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut aggregator =
            Aggregator::with_seats(keyed.clone(), [(group, SeatBits::PUBLIC)], [0; 32]);
        // Ranges of one to three positions, which often overlap.
        let ranges = (0..30)
            .map(|_| rng.random_range(0..30))
            .collect::<Vec<usize>>()
            .into_iter()
            .map(|start| start..start + 1 + start % 3);
        let mut bundles: Vec<_> = ranges
            .map(|range| signed(tree, group, data(1), at(tree, group, range)))
            .collect();
        // The errors of the first two cancel, so they may be kept or not.
        let first = bundles[0].signature;
        bundles[0].signature = bundles[1].signature;
        bundles[1].signature = first;

        let mut answered = BitSet::empty(32);
        let mut must_have = BitSet::empty(32);
        let mut may_have = BitSet::empty(32);
        for (number, mut votes) in bundles.into_iter().enumerate() {
            let positions = BitSet::from(votes.positions.clone());
            let is_spoilt = number >= 2 && rng.random_bool(0.4);
            if is_spoilt {
                spoil(tree, group, &mut votes, &mut rng);
            }
            let is_new = answered.is_disjoint(&positions);
            assert_eq!(
                aggregator
                    .on_bundle(Bundle {
                        group: 0,
                        data: data(1),
                        votes
                    })
                    .is_ok(),
                is_new,
                "seed {seed}"
            );
            for (set, belongs) in [
                (&mut answered, true),
                (&mut may_have, !is_spoilt),
                (&mut must_have, !is_spoilt && number >= 2),
            ] {
                positions
                    .iter()
                    .filter(|_| is_new && belongs)
                    .for_each(|position| set.insert(position));
            }
            if rng.random_bool(0.1) {
                aggregator.verify_ahead();
            }
        }
        aggregator.on_deadline(0);
        let sent = aggregator.poll().remove(0).votes.remove(0).largest;
        let kept = BitSet::from(sent.positions.clone());
        assert!(
            must_have.is_subset(&kept) && kept.is_subset(&may_have),
            "seed {seed}"
        );
        assert_eq!(
            sent,
            signed(tree, group, data(1), sent.positions.clone()),
            "seed {seed}"
        );
    }
}

#[test]
fn the_proposer_finds_the_heaviest_valid_lane_and_then_every_valid_vote() {
    let weight = |index: usize| [32, 33, 1000, 2048][index % 4];
    let keyed = keyed(weight);
    let top = CommitteeId { level: 2, index: 0 };
    let tree = keyed.tree();
    for seed in 0..25 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut packer = Packer::new(keyed.clone(), [seed as u8; 32]);
        let mut are_honest: Vec<_> = (0..16).map(|seat| seat <= seed % 14).collect();
        are_honest.shuffle(&mut rng);
        let mut heaviest = 0;
        let mut all_valid = BitSet::default();
        for (seat, is_honest) in (0..).zip(are_honest) {
            let density = rng.random_range(0.2..1.0);
            let mut votes = signed(
                tree,
                top,
                data(1),
                at(tree, top, (0..128).filter(|_| rng.random_bool(density))),
            );
            let signers: Vec<_> = tree
                .validators_at(top, &votes.positions)
                .map(ValidatorIndex::as_usize)
                .collect();
            if is_honest {
                heaviest = signers
                    .iter()
                    .map(|index| u64::from(weight(*index)))
                    .sum::<u64>()
                    .max(heaviest);
                all_valid.union_with(&BitSet::from_members(0, signers));
            } else {
                spoil(tree, top, &mut votes, &mut rng);
            }
            packer
                .on_report(report(top, [seat], data(1), votes))
                .unwrap();
        }
        let lanes = Chain::new(VALIDATORS).pack([&mut packer], Rule::Full);
        assert_eq!(
            lanes[0]
                .signers
                .iter()
                .map(|index| u64::from(weight(index)))
                .sum::<u64>(),
            heaviest,
            "seed {seed}"
        );
        assert!(
            BitSet::from_members(0, lanes.iter().flat_map(verified))
                .iter()
                .eq(all_valid.iter()),
            "seed {seed}"
        );
    }
}
