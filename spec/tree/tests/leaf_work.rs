//! `bls::lab::Work` counts for the whole process, so this file has a single test.
#![cfg(test)]

use std::sync::Arc;

use bls::{KeyTable, Message, SecretKey, lab::Work};
use types::{Config, PresetName, Root, Slot, SlotCheckpoint, VoteData, compute_signing_root};
use wonderboom_tree::{
    Aggregate, Aggregator, Bundle, CommitteeId, KeyedTree, Positions, SeatBits, TreeBasis, get_tree,
};

const GROUP: usize = 64;
const FAULTY: u64 = 22;

#[test]
fn invalid_bundles_cost_a_leaf_seat_about_a_pairing_for_each_validator_and_no_honest_vote() {
    let secrets: Vec<_> = (0..GROUP as u64).map(SecretKey::interop).collect();
    let mut keys = KeyTable::default();
    keys.extend(
        &secrets
            .iter()
            .map(|key| key.public_key().to_bytes())
            .collect::<Vec<_>>(),
    )
    .unwrap();
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_fanout = GROUP as u64;
    let members: Vec<_> = (0..GROUP).map(|index| (index.into(), 32)).collect();
    let tree = get_tree(
        Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap()),
        Slot(0),
    );
    let keyed = Arc::new(KeyedTree::new(tree, keys, |_| Root::ZERO));
    let vote = |head| VoteData {
        target: SlotCheckpoint {
            slot: Slot(0),
            root: Root::with_last_byte(head as u8),
        },
        ..VoteData::default()
    };
    let message = Message::new(compute_signing_root(&vote(0), Root::ZERO));

    // The real vote, junk in pairs, and junk of each validator's own; at once, and one at a time.
    let heads: [fn(u64) -> u64; 3] = [|_| 0, |index| 1 + index / 2, |index| 1 + index];
    for (head, trickles) in heads
        .into_iter()
        .flat_map(|head| [(head, false), (head, true)])
    {
        let group = CommitteeId::leaf(0);
        let mut aggregator =
            Aggregator::with_seats(keyed.clone(), [(group, SeatBits::PUBLIC)], [0; 32]);
        let before = Work::so_far();
        for (position, validator) in keyed.tree().shuffling().enumerate() {
            let is_faulty = validator.0 < FAULTY;
            let signer = if is_faulty {
                SecretKey::interop(1000)
            } else {
                secrets[validator.as_usize()].clone()
            };
            let votes = Aggregate {
                positions: Positions::new(GROUP, [position]),
                signature: signer.sign(&message).to_bytes(),
            };
            let data = vote(if is_faulty { head(validator.0) } else { 0 });
            aggregator
                .on_bundle(Bundle {
                    group: 0,
                    data,
                    votes,
                })
                .unwrap();
            if trickles {
                aggregator.verify_ahead();
            }
        }
        let sent = aggregator.poll().remove(0).votes;
        let after = Work::so_far();
        let honest = keyed
            .tree()
            .positions_where(group, |validator| validator.0 >= FAULTY);
        assert_eq!(
            sent.iter()
                .map(|lanes| (lanes.data, &lanes.largest.positions))
                .collect::<Vec<_>>(),
            [(vote(0), &honest)]
        );
        // A batch is checked once as a whole, and if that fails, once more for each of its bundles.
        assert!(
            after.pairing_checks - before.pairing_checks <= GROUP as u64 + 1,
            "{before:?} {after:?}"
        );
        assert!(
            after.key_additions - before.key_additions <= 2 * GROUP as u64,
            "{before:?} {after:?}"
        );
    }
}
