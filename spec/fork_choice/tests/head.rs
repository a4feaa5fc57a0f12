//! The head after the fork, on small trees of blocks.
#![cfg(test)]

use std::ops::Range;

use bitmap::BitSet;
use types::{Root, Slot, SlotCheckpoint, VoteData};
use wonderboom_fork_choice::{BlockSummary, Error, ForkChoice, JustifiedBalances};

/// A hundred validators of weight one.
struct EqualBalances;

impl JustifiedBalances for EqualBalances {
    fn weigh(&self, validators: &BitSet) -> u64 {
        validators.count() as u64
    }

    fn proposer_boost(&self) -> u64 {
        40
    }
}

fn root(name: char) -> Root {
    Root::repeat_byte(name as u8)
}

fn at(slot: u64, name: char) -> SlotCheckpoint {
    SlotCheckpoint {
        slot: Slot(slot),
        root: root(name),
    }
}

fn block(slot: u64, name: char, parent: char) -> BlockSummary {
    let genesis = SlotCheckpoint::default();
    BlockSummary {
        root: root(name),
        parent: root(parent),
        slot: Slot(slot),
        justified: genesis,
        finalized: genesis,
    }
}

fn store(blocks: &[BlockSummary]) -> ForkChoice {
    let mut store = ForkChoice::get_forkchoice_store(at(0, 'g'));
    for block in blocks {
        store.on_block(*block, false).unwrap();
    }
    store
}

fn vote(store: &mut ForkChoice, target: SlotCheckpoint, voters: Range<usize>) {
    store.on_votes(
        target,
        &BitSet::from_members(100, voters),
        Slot(target.slot.0 + 1),
    );
}

fn head(store: &ForkChoice, slot: u64) -> char {
    store.get_head(Slot(slot), &EqualBalances)[0] as char
}

#[test]
fn only_the_latest_vote_counts_and_ties_go_to_the_higher_root() {
    let mut store = store(&[block(1, 'a', 'g'), block(1, 'b', 'g')]);
    assert_eq!(head(&store, 2), 'b');
    vote(&mut store, at(1, 'a'), 0..60);
    vote(&mut store, at(1, 'b'), 0..100);
    assert_eq!(head(&store, 2), 'a');
    vote(&mut store, at(2, 'b'), 0..20);
    vote(&mut store, at(1, 'a'), 0..60);
    assert_eq!(head(&store, 3), 'b');
    store.on_equivocation(&BitSet::from_members(100, 60..100));
    assert_eq!(head(&store, 3), 'a');
}

#[test]
fn a_vote_for_the_parent_weighs_against_a_late_block() {
    let mut store = store(&[block(1, 'a', 'g'), block(2, 'l', 'a')]);
    vote(&mut store, at(1, 'a'), 0..100);
    assert_eq!(
        head(&store, 3),
        'l',
        "votes from before the block's slot say nothing about it"
    );
    vote(&mut store, at(2, 'l'), 0..49);
    vote(&mut store, at(2, 'a'), 49..100);
    assert_eq!(head(&store, 3), 'a');
}

#[test]
fn votes_count_from_the_next_slot_and_only_for_known_blocks() {
    let mut store = store(&[block(1, 'a', 'g'), block(1, 'b', 'g')]);
    store.on_votes(at(1, 'a'), &BitSet::from_members(100, 0..100), Slot(1));
    assert_eq!(head(&store, 1), 'b');
    vote(&mut store, at(1, 'a'), 0..100);
    vote(&mut store, at(2, 'x'), 0..100);
    assert_eq!(head(&store, 3), 'a');
}

#[test]
fn the_first_timely_block_is_boosted_for_its_slot() {
    let mut store = store(&[block(1, 'a', 'g')]);
    vote(&mut store, at(1, 'a'), 0..39);
    store.on_block(block(2, 'b', 'g'), true).unwrap();
    store.on_block(block(2, 'c', 'g'), true).unwrap();
    assert_eq!((head(&store, 2), head(&store, 3)), ('b', 'a'));
    vote(&mut store, at(1, 'a'), 0..40);
    assert_eq!(head(&store, 2), 'a');
}

#[test]
fn a_late_block_is_not_the_head_for_holding_the_highest_justified_checkpoint() {
    let late = BlockSummary {
        justified: at(1, 'a'),
        ..block(2, 'l', 'a')
    };
    let mut store = store(&[block(1, 'a', 'g'), late]);
    vote(&mut store, at(2, 'a'), 0..100);
    assert_eq!(
        (store.justified(), head(&store, 3), head(&store, 10)),
        (at(1, 'a'), 'a', 'a')
    );
    assert_eq!(
        store.tree().justified_after(Slot(0)),
        [(at(1, 'a'), root('l'))]
    );
}

#[test]
fn the_head_holds_an_overdue_source_that_over_a_third_of_the_voting_stake_has_used() {
    let late = BlockSummary {
        justified: at(1, 'a'),
        ..block(2, 'l', 'a')
    };
    let head_with = |locked: usize, slot: u64| {
        let mut store = store(&[block(1, 'a', 'g'), late, block(3, 'c', 'a')]);
        let data = VoteData {
            source: at(1, 'a'),
            target: at(slot - 1, 'c'),
        };
        store.on_vote_data(data, &BitSet::from_members(100, 0..locked), Slot(slot));
        vote(&mut store, data.target, 0..60);
        // Those who have stopped voting do not count.
        vote(&mut store, at(slot - 3, 'c'), 60..100);
        assert_eq!(store.get_heaviest(Slot(slot), &EqualBalances), root('c'));
        head(&store, slot)
    };
    assert_eq!(
        [head_with(21, 9), head_with(20, 10), head_with(21, 10)],
        ['c', 'c', 'l']
    );
}

#[test]
fn finality_drops_what_conflicts_with_it() {
    // `l` fills a slot that the finalized checkpoint says is empty.
    let mut store = store(&[
        block(1, 'a', 'g'),
        block(1, 'x', 'g'),
        block(2, 'l', 'a'),
        block(3, 'c', 'a'),
    ]);
    let finalizing = BlockSummary {
        justified: at(3, 'c'),
        finalized: at(2, 'a'),
        ..block(4, 'd', 'c')
    };
    let abandoned: Vec<_> = store
        .on_block(finalizing, false)
        .unwrap()
        .iter()
        .map(|block| block.root)
        .collect();
    assert_eq!(abandoned, [root('x'), root('l')]);
    assert_eq!(
        (store.finalized(), store.justified(), head(&store, 4)),
        (at(2, 'a'), at(3, 'c'), 'd')
    );
    assert_eq!(
        store.on_block(block(5, 'e', 'l'), false),
        Err(Error::UnknownParent(root('l')))
    );
    assert_eq!(
        store.on_block(block(2, 'm', 'a'), false),
        Err(Error::AlreadyFinalized {
            slot: Slot(2),
            finalized: Slot(2)
        })
    );
}
