//! Finality, reorgs, restarts and block verification after the fork.

use state_processing::{BlockError, Signed};
use types::{BeaconBlock, BeaconState, Epoch, Minimal, Root, SignedBeaconBlock, Slot};

use super::*;

#[test]
fn a_missed_block_delays_finality_until_the_second_block_after_it() {
    let mut node = Node::new();
    node.run(1..6, 0..VALIDATORS);
    assert_eq!(node.slots(), [5, 4, 3]);
    node.vote(6, 0..VALIDATORS);
    let block = node.run(7..8, 0..VALIDATORS).remove(0);
    assert_eq!(
        block
            .message
            .body
            .wonderboom
            .as_ref()
            .unwrap()
            .vote_aggregates
            .len(),
        2
    );
    assert_eq!(node.slots(), [7, 6, 4]);
    node.run(8..9, 0..VALIDATORS);
    assert_eq!(node.slots(), [8, 7, 6]);
}

#[test]
fn the_next_proposer_passes_over_a_block_that_everyone_voted_against() {
    let mut node = Node::new();
    let parent = node
        .run(1..5, 0..VALIDATORS)
        .pop()
        .unwrap()
        .message
        .tree_hash_root();
    let late = node.propose(5, 0);
    node.vote(5, 0..VALIDATORS);
    node.receive(&late, BlockSource::Gossip, false).unwrap();
    let mut events = node.chain.events().subscribe();
    node.on_slot(6);
    assert_eq!(
        node.slots(),
        [4, 4, 3],
        "only the late block holds the highest justified checkpoint"
    );

    assert_eq!(node.run(6..7, 0..VALIDATORS)[0].message.parent_root, parent);
    assert_eq!(node.slots(), [6, 5, 3]);
    let reorg = std::iter::from_fn(|| events.try_recv().ok())
        .find(|event| event.topic == "chain_reorg")
        .unwrap();
    assert_eq!(reorg.data["depth"], "1");

    node.run(7..8, 0..VALIDATORS);
    assert_eq!(node.slots(), [7, 6, 5]);
    assert_eq!(
        node.chain
            .store
            .block(late.message.tree_hash_root())
            .unwrap(),
        None
    );
}

#[test]
fn a_proposer_takes_the_quorum_that_it_missed_from_the_block_that_it_passes_over() {
    let mut node = Node::new();
    let mut other = Node::new();
    for block in other.run(1..5, 0..VALIDATORS) {
        node.receive(&block, BlockSource::Rpc, false).unwrap();
    }
    // This node never saw the votes for slot 4, and those against the late block are no quorum.
    let late = other.propose(5, 0);
    node.vote(5, 0..VALIDATORS / 2);
    node.receive(&late, BlockSource::Gossip, false).unwrap();
    assert_eq!(
        node.run(6..7, EVERYONE)[0].message.parent_root,
        late.message.parent_root
    );
    assert_eq!(
        node.chain
            .view()
            .head_state
            .wonderboom()
            .unwrap()
            .get_latest_justified()
            .slot,
        Slot(4)
    );
}

#[test]
fn a_restart_finds_the_same_chain_and_old_states_are_rebuilt() {
    let mut node = Node::new();
    // Long enough for a second snapshot, and ending in a stretch without finality.
    let blocks = [
        node.run(1..270, 0..VALIDATORS),
        node.run(270..275, 0..VALIDATORS / 2),
    ]
    .concat();
    let before = node.chain.view().finality;
    let Node { chain, dir, .. } = node;
    drop(chain);
    assert!(
        open(start(&dir, 0, 1), 275)
            .err()
            .unwrap()
            .to_string()
            .contains("from another network")
    );

    let mut node = Node::with(open(start(&dir, 0, 0), 275).unwrap(), dir);
    let view = node.chain.view();
    assert_eq!((view.finality, node.slots()), (before, [274, 269, 268]));
    assert_eq!(
        view.store()
            .latest_snapshot(Slot(999))
            .unwrap()
            .unwrap()
            .slot,
        Slot(256)
    );
    assert_eq!(
        State::clone(&view.state_at(Slot(100)).unwrap())
            .root()
            .unwrap(),
        blocks[99].message.state_root
    );
    assert!(
        view.canonical_from(Slot(260), 64)
            .unwrap()
            .iter()
            .map(|block| block.slot.0)
            .eq(260..275)
    );
    node.run(275..279, 0..VALIDATORS);
    assert_eq!(node.slots(), [278, 277, 276]);
}

#[test]
fn after_a_long_outage_the_gap_is_crossed_once() {
    let mut node = Node::new();
    node.run(1..4, 0..VALIDATORS);
    node.chain.view().prepare(Slot(803)).unwrap();
    for epoch in [100, 101] {
        assert_eq!(
            node.chain
                .view()
                .state_for_duties(Epoch(epoch))
                .unwrap()
                .slot,
            Slot(803),
            "the advanced state is used"
        );
    }
    node.run(803..806, 0..VALIDATORS);
    assert_eq!(node.slots(), [805, 804, 803]);
}

#[test]
fn bad_blocks_are_refused_for_their_reason() {
    let mut node = Node::new();
    node.run(1..3, 0..VALIDATORS);
    let good = node.propose(3, 0);
    let twin = node.propose(3, 1);
    let mut altered = |change: fn(&mut BeaconBlock<Minimal>)| {
        let mut message = good.message.clone();
        change(&mut message);
        node.verifier = Arc::default();
        node.receive(&node.sign_block(message), BlockSource::Rpc, true)
            .unwrap_err()
            .to_string()
    };
    assert!(altered(|block| block.state_root = Root::ZERO).contains("claims state root"));
    assert!(altered(|block| block.parent_root = Root::ZERO).contains("is unknown"));
    assert!(
        altered(|block| block.proposer_index.0 = (block.proposer_index.0 + 1) % VALIDATORS)
            .contains("the proposer is")
    );
    assert!(
        altered(|block| block
            .body
            .blob_kzg_commitments
            .push(Default::default())
            .unwrap())
        .contains("has 1 blobs")
    );
    let forged_votes = altered(|block| {
        block.body.wonderboom.as_mut().unwrap().vote_aggregates[0].signature =
            block.body.randao_reveal
    });
    assert_eq!(forged_votes, "the signature of a vote aggregate is invalid");

    node.verifier = Arc::default();
    let unsigned = Arc::new(SignedBeaconBlock {
        signature: twin.signature,
        message: good.message.clone(),
    });
    let refusal = node.receive(&unsigned, BlockSource::Gossip, true);
    assert!(matches!(
        refusal,
        Err(ImportError::Invalid(BlockError::InvalidSignature(
            Signed::Block
        )))
    ));
    let early = node.verify_block_for_gossip(&good, BlockSource::Gossip, Slot(2));
    assert!(matches!(early, Err(ImportError::FutureSlot(Slot(3)))));
    assert_eq!(node.slots(), [2, 1, 0]);

    // A copy that got no further, as when the engine is offline, does not make the next an
    // equivocation.
    assert!(
        node.verify_block_for_gossip(&good, BlockSource::Gossip, Slot(3))
            .is_ok()
    );
    node.receive(&good, BlockSource::Gossip, true).unwrap();
    assert!(matches!(
        node.receive(&good, BlockSource::Gossip, true),
        Err(ImportError::Known)
    ));
    assert!(matches!(
        node.receive(&twin, BlockSource::Gossip, true),
        Err(ImportError::RepeatProposal)
    ));
    node.receive(&twin, BlockSource::Rpc, true).unwrap();
    assert_eq!(node.chain.view().head().root, good.message.tree_hash_root());
}

#[test]
fn a_node_that_starts_from_a_checkpoint_follows_on_and_restarts() {
    let mut source = Node::forking_at(3);
    let blocks = source.run(1..29, EVERYONE);
    let anchor = |slot: usize, state_slot| Anchor {
        block: SignedBeaconBlock::clone(&blocks[slot - 1]),
        state: BeaconState::clone(&source.chain.view().state_at(Slot(state_slot)).unwrap()),
    };
    // One checkpoint is from before the fork, and one from after it.
    for slot in [8, 26] {
        let dir = tempfile::tempdir().unwrap();
        let from = |genesis_time, anchor| {
            open(
                StartupInputs {
                    checkpoint: Some(anchor),
                    ..start(&dir, 3, genesis_time)
                },
                28,
            )
        };
        assert!(
            from(0, anchor(slot, 9))
                .err()
                .unwrap()
                .to_string()
                .contains("is not its block's")
        );
        assert!(
            from(1, anchor(slot, slot as u64))
                .err()
                .unwrap()
                .to_string()
                .contains("another network")
        );
        let mut node = Node::with(from(0, anchor(slot, slot as u64)).unwrap(), dir);
        blocks[slot..]
            .iter()
            .for_each(|block| node.receive(block, BlockSource::Rpc, false).unwrap());
        let mut node = node.restart(28);
        node.run(29..34, EVERYONE);
        assert_eq!(node.slots(), [33, 32, 31]);
        assert!(
            node.chain
                .view()
                .latest_block(Slot(7))
                .unwrap_err()
                .is::<BeforeHistory>()
        );
    }
}

#[test]
fn a_cached_tree_serves_only_its_own_slot_and_branch() {
    let mut node = Node::new();
    let mut rival = Node::new();
    let trees = TreeCache::default();
    node.run(1..18, EVERYONE);
    // One reveal fewer gives another seed.
    rival.run(2..18, EVERYONE);
    let row = |node: &Node, slot| {
        let view = node.chain.view();
        let slot = Slot(slot);
        let basis = tree::TreeBasis::of_state(&view.head_state, slot.epoch::<Minimal>()).unwrap();
        let kept = trees.get(&view, slot, Slot(17)).unwrap();
        assert!(
            kept.shuffling()
                .eq(tree::get_tree(Arc::new(basis), slot).shuffling()),
            "slot {slot}"
        );
        kept
    };
    let first = row(&node, 17);
    assert!(!row(&rival, 17).shuffling().eq(first.shuffling()));
    assert!(Arc::ptr_eq(&row(&node, 17), &first));
    [16, 24, 17]
        .into_iter()
        .for_each(|slot| drop(row(&node, slot)));
}

#[test]
fn an_epoch_is_crossed_early_only_on_its_last_block_and_gives_the_same_chain() {
    let mut early = Node::new();
    let mut plain = Node::new();
    let advanced_to = |node: &Node| {
        let view = node.chain.view();
        view.advanced(view.head().root, Slot(99))
            .map(|state| state.slot)
    };
    let mut blocks = early.run(1..7, EVERYONE);
    early.chain.view().prepare_epoch(Slot(8)).unwrap();
    assert!(advanced_to(&early) < Some(Slot(8)));

    blocks.push(early.propose(7, 0));
    early
        .receive(&blocks[6], BlockSource::Gossip, true)
        .unwrap();
    early.chain.view().prepare_epoch(Slot(8)).unwrap();
    assert_eq!(advanced_to(&early), Some(Slot(8)));
    early.vote(7, EVERYONE);
    blocks.extend(early.run(8..11, EVERYONE));

    blocks
        .iter()
        .for_each(|block| plain.receive(block, BlockSource::Gossip, true).unwrap());
    assert_eq!([early.slots(), plain.slots()], [[10, 9, 8]; 2]);
    let basis = |mut node: Node| node.votes.tree_basis(&node.chain.view(), Epoch(1)).unwrap();
    assert_eq!(basis(early), basis(plain));
}
