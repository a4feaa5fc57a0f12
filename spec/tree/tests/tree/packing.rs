use std::ops::Range;

use bitmap::decode_signers;
use types::*;
use wonderboom_tree::*;

use crate::fixture::*;

const TOP: CommitteeId = CommitteeId { level: 2, index: 0 };

/// The offer, as counts of signers, when each seat of one top committee has sent one stretch of its 128 validators.
fn offer(stretches: &[Range<usize>], included: Range<usize>) -> Vec<usize> {
    let keyed = keyed(|_| 32);
    let (tree, mut packer) = (keyed.tree(), Packer::new(keyed.clone(), [1; 32]));
    for (seat, positions) in (0..).zip(stretches) {
        packer
            .on_report(report(
                TOP,
                [seat],
                data(1),
                signed(tree, TOP, data(1), at(tree, TOP, positions.clone())),
            ))
            .unwrap();
    }
    packer.on_report(report(TOP, [15], data(1), forged(tree, TOP, at(tree, TOP, 0..128)))).unwrap();
    let included = BitSet::from_members(
        0,
        tree.validators_at(TOP, &at(tree, TOP, included)).map(ValidatorIndex::as_usize),
    );
    assert!(packer.offers(|_| None).is_empty());
    let offers = packer.offers(|_| Some(Included { validators: &included, matching: true }));
    offers.iter().flat_map(|offer| &offer.aggregates).map(|votes| verified(votes).len()).collect()
}

#[test]
fn random_lanes_follow_the_largest_while_they_add_validators() {
    let mut sizes = offer(&[0..100, 10..50, 90..110, 90..110, 120..125], 0..0);
    sizes[1..].sort();
    assert_eq!(sizes, [100, 5, 20]);
}

#[test]
fn a_later_proposer_offers_only_what_was_left_out() {
    assert_eq!(offer(&[0..100, 90..110], 0..100), [20]);
    assert!(offer(&[0..100, 90..110], 0..110).is_empty());
}

fn unsigned_offer(slot: u64, gain: u64, signers: impl IntoIterator<Item = BitSet>) -> Offer {
    let data =
        VoteData { target: SlotCheckpoint { slot: Slot(slot), root: Root::ZERO }, ..VoteData::default() };
    Offer {
        gain,
        aggregates: signers
            .into_iter()
            .map(|signers| VerifiedVotes { data, signers, signature: SignatureBytes::ZERO })
            .collect(),
    }
}

#[test]
fn small_offers_cannot_crowd_out_the_best_ones_random_lanes() {
    let active = BitSet::from_members(0, 0..20_000);
    let lane = |extra: usize| BitSet::from_members(20_000, (0..20_000).step_by(2).chain([extra]));
    let mut offers: Vec<_> =
        (1..30).map(|slot| unsigned_offer(slot, 1, [BitSet::from_members(20_000, [7])])).collect();
    offers.push(unsigned_offer(30, 1000, [1, 3, 5].map(lane)));

    let packed = pack_block(offers, |_| Some(&active), 65_536);
    assert_eq!(packed.len(), 16);
    let mut previous = None;
    let mut best = Vec::new();
    for aggregate in packed {
        previous = Some(
            decode_signers(aggregate.encoding, &aggregate.participants, &active, previous.as_ref()).unwrap(),
        );
        best.extend(
            previous
                .clone()
                .filter(|_| aggregate.data.target.slot == Slot(30))
                .map(|signers| (signers, aggregate.encoding)),
        );
    }
    assert_eq!(best, [(lane(1), 0), (lane(3), 2), (lane(5), 2)]);
}

#[test]
fn an_aggregate_whose_keys_cancel_is_left_out() {
    let active = BitSet::from_members(0, 0..4);
    let mut offer = unsigned_offer(1, 1, [BitSet::from_members(4, [0, 1]), BitSet::from_members(4, [2])]);
    offer.aggregates[0].signature = bls::INFINITY_SIGNATURE;
    let packed = pack_block(vec![offer], |_| Some(&active), 65_536);
    assert_eq!(
        packed.iter().map(|aggregate| aggregate.signature).collect::<Vec<_>>(),
        [SignatureBytes::ZERO]
    );
}

#[test]
fn bitmaps_stay_within_the_budget() {
    let active = BitSet::from_members(0, 0..60_000);
    // Each is one dense container in any encoding: 16 bytes of headers and 8192 of bits.
    let offers = (2..12).map(|step| {
        unsigned_offer(step, 100 - step, [BitSet::from_members(60_000, (0..60_000).step_by(step as usize))])
    });
    let packed = pack_block(offers.collect(), |_| Some(&active), 8 * 8208 + 8207);
    assert_eq!(packed.iter().map(|aggregate| aggregate.participants.len()).collect::<Vec<_>>(), [8208; 8]);
}
