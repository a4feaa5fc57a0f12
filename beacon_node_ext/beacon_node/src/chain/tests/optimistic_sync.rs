//! Blocks whose payloads are unverified or invalid.

use execution::PayloadError;
use types::Slot;

use super::*;

fn invalid_after(block: Option<&Block>) -> PayloadStatus {
    let latest_valid = block.map(|block| block.message.body.execution_payload.block_hash);
    PayloadStatus::Invalid {
        error: PayloadError::Invalid("bad".into()),
        latest_valid,
    }
}

/// A node that has slots 1 and 2 verified and 3 to 5 not, with the blocks of slots 1 to 6. Nothing
/// is justified.
fn optimistic(fork_epoch: u64) -> (Node, Vec<Block>) {
    let mut node = Node::forking_at(fork_epoch);
    let blocks = Node::forking_at(fork_epoch).run(1..7, 0..VALIDATORS / 2);
    for (block, slot) in blocks.iter().zip(1..6) {
        node.receive_as(
            block,
            BlockSource::Rpc,
            false,
            if slot < 3 {
                PayloadStatus::Valid
            } else {
                PayloadStatus::Unverified
            },
        )
        .unwrap();
    }
    (node, blocks)
}

#[test]
fn nothing_is_signed_for_an_unverified_payload() {
    for fork_epoch in [0, 9] {
        let (mut node, blocks) = optimistic(fork_epoch);
        let sign = |node: &mut Node| match fork_epoch {
            0 => node
                .chain
                .view()
                .get_vote_data(Slot(5))
                .map(|data| data.target.root),
            _ => node
                .chain
                .view()
                .attestation_data(Slot(5), Slot(5))
                .map(|data| data.beacon_block_root),
        };
        assert!(sign(&mut node).unwrap_err().is::<OptimisticHead>());
        assert!(
            node.chain
                .view()
                .get_proposal_parents(
                    Slot(6),
                    Tick {
                        slot: Slot(6),
                        phase: SlotPhase::Early
                    }
                )
                .unwrap_err()
                .is::<OptimisticHead>()
        );

        node.chain
            .on_payload_status(root(&blocks[3]), PayloadStatus::Valid)
            .unwrap();
        assert_eq!(
            [2, 3, 4].map(|place| node.chain.view().is_optimistic(root(&blocks[place]))),
            [false, false, true]
        );
        node.chain
            .on_payload_status(root(&blocks[4]), PayloadStatus::Valid)
            .unwrap();
        assert_eq!(sign(&mut node).unwrap(), root(&blocks[4]));
    }
}

#[test]
fn an_invalid_payload_takes_its_branch_back_to_the_latest_valid_one() {
    for fork_epoch in [0, 9] {
        let (mut node, blocks) = optimistic(fork_epoch);
        let refusal = node.receive_as(&blocks[5], BlockSource::Rpc, false, invalid_after(None));
        assert!(matches!(refusal, Err(ImportError::Payload(_))) && node.slots()[0] == 5);
        node.chain
            .on_payload_status(root(&blocks[4]), invalid_after(None))
            .unwrap();
        assert_eq!(node.slots()[0], 4);
        node.chain
            .on_payload_status(root(&blocks[3]), invalid_after(Some(&blocks[1])))
            .unwrap();
        assert_eq!(
            (
                node.slots()[0],
                node.chain.store.block(root(&blocks[2])).unwrap()
            ),
            (2, None)
        );

        // A payload that has been found valid stays valid.
        node.chain
            .on_payload_status(root(&blocks[1]), invalid_after(Some(&blocks[0])))
            .unwrap();
        assert_eq!(
            node.restart(7).run(7..8, EVERYONE)[0].message.parent_root,
            root(&blocks[1])
        );
    }
}

#[test]
fn an_invalid_payload_undoes_justification_but_not_finality() {
    let mut node = Node::new();
    let blocks = Node::new().run(1..6, EVERYONE);
    blocks.iter().for_each(|block| {
        node.receive_as(block, BlockSource::Rpc, false, PayloadStatus::Unverified)
            .unwrap()
    });
    node.chain
        .on_payload_status(root(&blocks[4]), invalid_after(Some(&blocks[2])))
        .unwrap();
    assert_eq!(node.slots(), [3, 3, 3]);
    // The finalized block, and one of its ancestors.
    for block in [&blocks[2], &blocks[0]] {
        let error = node
            .chain
            .on_payload_status(root(block), invalid_after(None))
            .unwrap_err();
        assert!(error.to_string().contains("a finalized payload invalid"));
    }
}

fn offer(node: &mut Node, block: &Block, status: PayloadStatus) -> Result<(), ImportError> {
    node.receive_as(block, BlockSource::Rpc, false, status)
}

#[test]
fn an_invalid_block_stays_invalid_whatever_the_client_says_later() {
    for fork_epoch in [0, 9] {
        // The verdict is on a new block, or on the head. Either way it reaches back to slot 4.
        for last in [5, 4] {
            let (mut node, blocks) = optimistic(fork_epoch);
            let verdict = invalid_after(Some(&blocks[2]));
            if last == 5 {
                offer(&mut node, &blocks[last], verdict).unwrap_err();
            } else {
                node.chain
                    .on_payload_status(root(&blocks[last]), verdict)
                    .unwrap();
            }
            for block in &blocks[3..=last] {
                for status in [PayloadStatus::Unverified, PayloadStatus::Valid] {
                    let outcome = offer(&mut node, block, status);
                    assert!(
                        matches!(outcome, Err(ImportError::KnownInvalid)),
                        "{outcome:?}"
                    );
                }
            }
            assert_eq!(node.slots()[0], 3);
            if let Some(child) = blocks.get(last + 1) {
                let outcome = node.receive(child, BlockSource::Gossip, false);
                assert!(matches!(outcome, Err(ImportError::InvalidParentPayload(_))));
            }
        }
    }
}

#[test]
fn after_a_restart_only_a_valid_verdict_lifts_an_invalid_one() {
    let (mut node, blocks) = optimistic(0);
    node.chain
        .on_payload_status(root(&blocks[3]), invalid_after(None))
        .unwrap();
    let mut node = node.restart(6);
    let outcome = offer(&mut node, &blocks[3], PayloadStatus::Unverified);
    assert!(
        matches!(outcome, Err(ImportError::KnownInvalid)),
        "{outcome:?}"
    );
    assert_eq!(node.slots()[0], 3);
    offer(&mut node, &blocks[3], PayloadStatus::Valid).unwrap();
    assert_eq!(node.restart(6).slots()[0], 4);
}

#[test]
fn finality_prunes_the_record_of_invalid_blocks() {
    let mut node = Node::new();
    let early = node.propose(1, 1);
    offer(&mut node, &early, invalid_after(None)).unwrap_err();
    assert!(node.chain.invalid.contains(root(&early)));
    node.run(2..6, EVERYONE);
    let late = node.propose(6, 1);
    offer(&mut node, &late, invalid_after(None)).unwrap_err();
    assert!(!node.chain.invalid.contains(root(&early)));
    let stored = node.chain.store.invalid_blocks().unwrap();
    assert_eq!(
        Vec::from_iter(stored.iter().map(|it| it.root)),
        [root(&late)]
    );
}

#[test]
fn a_zero_latest_valid_hash_condemns_every_unverified_ancestor() {
    for fork_epoch in [0, 9] {
        let (mut node, blocks) = optimistic(fork_epoch);
        let verdict = PayloadStatus::Invalid {
            error: PayloadError::Invalid("bad".into()),
            latest_valid: Some(Root::ZERO),
        };
        offer(&mut node, &blocks[5], verdict).unwrap_err();
        assert_eq!(node.slots()[0], 2);
    }
}
