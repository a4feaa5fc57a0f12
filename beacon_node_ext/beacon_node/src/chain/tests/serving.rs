//! What the node reads from its chain for peers.

use super::*;

/// Slot 8, the first of epoch 1, is empty, and all but the last blocks are finalized.
fn node_with_a_gap() -> (Node, Vec<Block>) {
    let mut node = Node::new();
    let blocks = [node.run(1..8, EVERYONE), node.run(9..28, EVERYONE)].concat();
    (node, blocks)
}

#[test]
fn ancestors_run_from_the_named_block_back_to_genesis() {
    let (node, blocks) = node_with_a_gap();
    let view = node.chain.view();
    let slots = |from| Vec::from_iter(view.ancestors(from).map(|it| it.unwrap().message.slot.0));
    assert_eq!(slots(root(&blocks[8])), [10, 9, 7, 6, 5, 4, 3, 2, 1, 0]);
    assert!(slots(Root::repeat_byte(1)).is_empty());
}

#[test]
fn an_epochs_checkpoint_is_the_last_block_up_to_its_first_slot() {
    let (node, blocks) = node_with_a_gap();
    let view = node.chain.view();
    let at = |slot| blocks.iter().find(|it| it.message.slot.0 == slot).map(root);
    assert_eq!(view.checkpoint_root(Epoch(1)), at(7));
    assert_eq!(view.checkpoint_root(Epoch(2)), at(16));
    let finalized = view.head_state.finalized_checkpoint;
    assert_eq!(finalized.epoch, Epoch(3));
    assert_eq!(view.checkpoint_root(finalized.epoch), Some(finalized.root));
}
