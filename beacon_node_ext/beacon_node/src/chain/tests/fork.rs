//! The transition from Fulu to Wonderboom.

use state_processing::epoch::{get_rewards_breakdown, get_settlement_slot};
use types::{Epoch, Slot};

use super::*;

const FORK_SLOT: u64 = 32;

#[test]
fn at_the_fork_the_lag_falls_from_two_epochs_to_two_slots() {
    let mut node = Node::forking_at(4);
    node.run(1..FORK_SLOT, EVERYONE);
    assert_eq!(node.slots(), [31, 16, 0]);
    let mut step = |slot| {
        let block = node.run(slot..slot + 1, EVERYONE).remove(0);
        (block.message.body.attestations.len(), node.slots())
    };
    // The first block after the fork still pays the last slot's attesters.
    assert_eq!(
        [32, 33, 34].map(&mut step),
        [(1, [32, 24, 16]), (0, [33, 32, 16]), (0, [34, 33, 32])]
    );
}

#[test]
fn finality_comes_even_if_the_blocks_around_the_fork_are_missed() {
    let mut node = Node::forking_at(4);
    node.run(1..FORK_SLOT - 1, EVERYONE);
    [31, 32]
        .into_iter()
        .for_each(|slot| node.vote(slot, EVERYONE));
    let block = node.run(33..34, EVERYONE).remove(0);
    let body = &block.message.body;
    assert_eq!(
        (
            body.attestations.len(),
            body.wonderboom.as_ref().unwrap().vote_aggregates.len()
        ),
        (2, 1)
    );
    node.run(34..35, EVERYONE);
    assert_eq!(node.slots(), [34, 33, 32]);
}

#[test]
fn each_epoch_is_paid_once_and_in_full() {
    let mut node = Node::forking_at(4);
    node.vote(0, EVERYONE);
    node.run(1..57, EVERYONE);
    let view = node.chain.view();
    let increments = 32 * VALIDATORS;
    let perfect: u64 = [14, 26, 14]
        .map(|weight| 32 * (64_000_000_000 / (increments * 1_000_000_000).isqrt()) * weight / 64)
        .iter()
        .sum();
    for epoch in 0..6 {
        let last_slot = get_settlement_slot(&view.head_state, Epoch(epoch)).unwrap();
        assert_eq!(last_slot, Slot(8 * epoch + 15));
        let before = view.state_at(last_slot).unwrap();
        let mut after = State::clone(&before);
        process_slots(&mut after, last_slot.saturating_add(1)).unwrap();
        let stated = get_rewards_breakdown(&before, Epoch(epoch)).unwrap().deltas;
        for ((before, after), deltas) in before.balances.iter().zip(&after.balances).zip(stated) {
            assert_eq!(
                [
                    after - before,
                    deltas.flags.iter().map(|flag| flag.reward).sum()
                ],
                [perfect; 2],
                "epoch {epoch}"
            );
        }
    }
}

#[test]
fn attestations_keep_their_weight_across_the_fork() {
    let mut node = Node::forking_at(4);
    let mut attacker = Node::forking_at(4);
    for block in node.run(1..30, EVERYONE) {
        attacker.receive(&block, BlockSource::Rpc, false).unwrap();
    }
    // The attacker passes over two blocks, which a quarter of the stake has attested to.
    let honest = node.run(30..FORK_SLOT, EVERYONE).pop().unwrap();
    node.on_slot(FORK_SLOT);
    node.receive(&attacker.propose(FORK_SLOT, 0), BlockSource::Gossip, true)
        .unwrap();
    assert_eq!(node.chain.view().head().root, root(&honest));
}

#[test]
fn a_node_that_restarts_or_syncs_on_either_side_agrees() {
    let mut node = Node::forking_at(4);
    let mut late = Node::forking_at(4).restart(40);
    let mut blocks = node.run(1..28, EVERYONE);
    let before = node.slots();
    let mut node = node.restart(28);
    assert_eq!(node.slots(), before);
    blocks.extend(node.run(28..34, EVERYONE));
    let mut node = node.restart(34);
    blocks.extend(node.run(34..41, EVERYONE));
    blocks
        .iter()
        .for_each(|block| late.receive(block, BlockSource::Rpc, false).unwrap());
    assert_eq!(
        (late.chain.view().finality, node.slots()),
        (node.chain.view().finality, [40, 39, 38])
    );
}

#[test]
fn a_fulu_proposer_passes_over_a_late_block_that_nobody_attested_to() {
    let mut node = Node::forking_at(9);
    let parent = node.run(1..4, EVERYONE).pop().unwrap();
    let late = node.propose(4, 0);
    node.vote(4, EVERYONE);
    node.receive(&late, BlockSource::Gossip, false).unwrap();
    assert_eq!(node.chain.view().head().root, root(&late));
    assert_eq!(
        node.run(5..6, EVERYONE)[0].message.parent_root,
        root(&parent)
    );
    assert_eq!(node.slots()[0], 5);
}
