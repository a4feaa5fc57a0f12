//! Secret representatives and their selection proofs.

use std::sync::Arc;

use types::{Config, PresetName, Representatives, Root, ValidatorIndex};
use wonderboom_tree::{
    Aggregator, CommitteeId, KeyedTree, Report, SeatBits, SeatProof, Tree, TreeBasis, get_tree,
};

use crate::fixture::*;

const GROUP: CommitteeId = CommitteeId { level: 0, index: 0 };
const PARENT: CommitteeId = CommitteeId { level: 1, index: 0 };

fn secret_tree() -> Arc<KeyedTree> {
    let mut config = Config::devnet(PresetName::Minimal);
    config.wonderboom_fanout = 32;
    config.wonderboom_representatives = Representatives::Secret;
    let members: Vec<_> = (0..VALIDATORS).map(|index| (index.into(), 32)).collect();
    let tree = get_tree(
        Arc::new(TreeBasis::new(Root::ZERO, 10, &members, &config).unwrap()),
        SLOT,
    );
    Arc::new(KeyedTree::new(tree, KEYS.clone(), |_| DOMAIN))
}

fn proofs(tree: &Tree, committee: CommitteeId) -> Vec<SeatProof> {
    let message = SeatProof::message(SLOT, committee, DOMAIN);
    let prove = |(holder, seat): (&ValidatorIndex, u8)| SeatProof {
        committee,
        seat,
        proof: secret(holder.0).sign(&message).to_bytes(),
    };
    tree.candidates(committee)
        .iter()
        .zip(0..)
        .map(prove)
        .collect()
}

fn report_with(proofs: &[SeatProof]) -> Report {
    let seats = proofs.iter().map(|it| it.seat).collect();
    let proofs = proofs.iter().map(|it| it.proof).collect();
    Report {
        slot: SLOT,
        committee: GROUP,
        seats,
        proofs,
        votes: Vec::new(),
    }
}

#[test]
fn one_seat_in_eight_is_selected() {
    let keyed = secret_tree();
    let all: Vec<_> = keyed
        .tree()
        .shape()
        .committees()
        .flat_map(|id| proofs(keyed.tree(), id))
        .collect();
    // The mean is 224, and the standard deviation 14.
    assert_eq!(all.len(), 14 * 128);
    assert!(
        all.iter()
            .filter(|proof| proof.is_selected())
            .count()
            .abs_diff(224)
            < 4 * 14
    );
}

#[test]
fn a_report_needs_a_valid_selecting_proof_for_each_seat() {
    let keyed = secret_tree();
    let (selected, passed_over): (Vec<_>, Vec<_>) = proofs(keyed.tree(), GROUP)
        .into_iter()
        .partition(SeatProof::is_selected);
    // Any signature will pass the hash test for some seat.
    let proof = proofs(keyed.tree(), PARENT)[0].proof;
    let borrowed = (0..128).map(|seat| SeatProof {
        seat,
        committee: GROUP,
        proof,
    });
    let borrowed = borrowed
        .filter(|proof| proof.seat < selected[selected.len() - 1].seat)
        .find(SeatProof::is_selected)
        .unwrap();
    let reports = [
        report_with(&[borrowed, selected[selected.len() - 1]]),
        report_with(&selected),
        report_with(&passed_over[..1]),
        Report {
            proofs: Vec::new(),
            ..report_with(&selected)
        },
        report_with(&selected[..1]),
    ];
    assert_eq!(
        keyed.are_representatives(&reports),
        [false, true, false, false, true]
    );
    let public = crate::fixture::keyed(|_| 32);
    assert_eq!(public.are_representatives(&reports[3..]), [true, false]);
}

#[test]
fn a_parent_of_secret_representatives_waits_for_its_deadline() {
    let keyed = secret_tree();
    let tree = keyed.tree();
    let mut aggregator = Aggregator::with_seats(keyed.clone(), [], [0; 32]);
    aggregator.take_seats([(PARENT, SeatBits::from_iter([100]))]);
    for child in tree.shape().get_children(PARENT) {
        aggregator
            .on_report(report(
                child,
                100..116,
                data(1),
                signed(tree, child, data(1), at(tree, child, 0..32)),
            ))
            .unwrap();
    }
    assert!(aggregator.poll().is_empty());
    aggregator.on_deadline(1);
    assert_eq!(
        aggregator.poll(),
        [report(
            PARENT,
            [100],
            data(1),
            signed(tree, PARENT, data(1), at(tree, PARENT, 0..64))
        )]
    );
}
