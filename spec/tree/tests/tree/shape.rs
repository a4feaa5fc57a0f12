//! A tree's shape, shuffling and seat holders.

use std::collections::BTreeSet;

use types::{Config, PresetName, Root, Slot, ValidatorIndex};
use wonderboom_tree::{BasisError, CommitteeId, Shape, TreeBasis, compute_fanout, get_tree};

use crate::fixture::basis;

#[test]
fn the_papers_example_has_depth_four() {
    let shape = Shape::new(1 << 20, 256).unwrap();
    assert_eq!((shape.widths(), shape.depth()), (&[4096, 256, 16][..], 4));
    assert_eq!(
        [0, 1, 2].map(|level| shape.compute_deadline_ms(level, 12_000)),
        [6000, 7000, 8000]
    );
}

#[test]
fn impossible_trees_are_refused() {
    assert!(
        [(0, 32), (10, 16), (10, 40), (10, 4112)]
            .into_iter()
            .all(|(count, fanout)| Shape::new(count, fanout).is_none())
    );
    let config = Config::devnet(PresetName::Minimal);
    assert_eq!(
        TreeBasis::new(Root::ZERO, 10, &[(ValidatorIndex(0), 0)], &config),
        Err(BasisError::NoStake)
    );
    let unsorted = [(ValidatorIndex(1), 32), (ValidatorIndex(0), 32)];
    assert_eq!(
        TreeBasis::new(Root::ZERO, 10, &unsorted, &config),
        Err(BasisError::BadIndices)
    );
}

#[test]
fn children_tile_their_parent_and_groups_fit_the_fanout() {
    for (count, fanout) in [(1, 32), (33, 32), (1000, 48), (16_385, 128), (99_991, 80)] {
        let shape = Shape::new(count, fanout).unwrap();
        let positions = |level| {
            shape
                .get_committees(level)
                .flat_map(|committee| shape.get_span(committee))
        };
        assert!(
            shape
                .get_committees(0)
                .all(|group| (1..=fanout as usize).contains(&shape.get_span(group).len()))
        );
        assert!((0..=shape.top_level()).all(|level| positions(level).eq(0..count as usize)));
        assert!(shape.get_committees(shape.top_level()).count() as u64 <= fanout / 16);
        for parent in (1..=shape.top_level()).flat_map(|level| shape.get_committees(level)) {
            assert!(
                shape
                    .get_children(parent)
                    .flat_map(|child| shape.get_span(child))
                    .eq(shape.get_span(parent))
            );
            assert!(
                shape
                    .get_children(parent)
                    .all(|child| shape.parent(child) == Some(parent))
            );
        }
    }
}

#[test]
fn the_cost_model_trades_hops_against_checks() {
    let fanout = |hop_ns| {
        let mut config = Config::devnet(PresetName::Mainnet);
        config.wonderboom_cost_hop_ns = hop_ns;
        config.wonderboom_cost_add_key_ns = 0;
        compute_fanout(1 << 20, &config)
    };
    // With free hops, checks are fanout times depth: 32 * 16, 48 * 11, 64 * 8, 80 * 7.
    // Of the two with 512, the first adds fewer signatures.
    assert_eq!(fanout(0), 32);
    // With endless hops, the shallowest tree: one level needs m * (m / 16) to reach 2^20.
    assert_eq!(fanout(u64::MAX), 4096);
}

#[test]
fn each_slot_has_its_own_order_of_all_validators() {
    let basis = basis([32; 100], 128);
    assert_eq!(
        TreeBasis::from_bytes(&basis.to_bytes()).as_ref(),
        Ok(&*basis)
    );
    let shuffling = |slot| {
        let tree = get_tree(basis.clone(), Slot(slot));
        let group = CommitteeId::leaf(0);
        tree.validators_at(group, &tree.positions_where(group, |_| true))
            .map(|index| index.0)
            .collect::<Vec<_>>()
    };
    assert!(BTreeSet::from_iter(shuffling(1)).into_iter().eq(0..100));
    assert_eq!(shuffling(1), shuffling(1));
    assert_ne!(shuffling(1), shuffling(2));
}

#[test]
fn seats_follow_stake_and_not_head_count() {
    // 32 validators of 2048 ETH hold two thirds of the stake against 1024 of 32 ETH.
    let tree = get_tree(
        basis([2048; 32].into_iter().chain([32; 1024]).chain([0; 50]), 32),
        Slot(1),
    );
    let seats: Vec<_> = tree
        .shape()
        .get_committees(0)
        .flat_map(|committee| tree.get_seat_holders(committee))
        .collect();
    assert_eq!(seats.len(), 35 * 128);
    // The mean is 2987, and the standard deviation 32.
    assert!(
        seats
            .iter()
            .filter(|holder| holder.0 < 32)
            .count()
            .abs_diff(2987)
            < 4 * 32
    );
    assert!(seats.iter().all(|holder| holder.0 < 32 + 1024));
    assert_eq!(tree.candidates(CommitteeId::leaf(0)), &seats[..16]);
}

#[test]
fn a_basis_that_is_read_names_no_huge_index() {
    let read = |index| {
        let members = [(ValidatorIndex(index), 32)];
        let config = Config::devnet(PresetName::Minimal);
        TreeBasis::from_bytes(
            &TreeBasis::new(Root::ZERO, 10, &members, &config)
                .unwrap()
                .to_bytes(),
        )
    };
    assert!(read((1 << 26) - 1).is_ok());
    assert!(
        read(1 << 26)
            .unwrap_err()
            .to_string()
            .contains("validator 67108864")
    );
}
