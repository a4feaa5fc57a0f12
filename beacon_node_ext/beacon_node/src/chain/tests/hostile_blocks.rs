//! The most work that an invalid or repeated block can cause.

use bls::lab::Work;
use state_processing::{BlockError, Signed};
use types::{
    BeaconBlock, BeaconBlockBody, BitSet, Minimal, Root, SignedBeaconBlock, Slot, SlotCheckpoint,
    ValidatorIndex, VoteAggregate, VoteData, VoteSlashing,
};

use super::*;
use crate::gossip_verification::Operation;

impl Node {
    /// An empty block with a valid signature.
    fn bare_block(&self, slot: u64, proposer: u64, parent_root: Root, variant: u8) -> Block {
        let mut body = BeaconBlockBody::<Minimal>::default();
        let state = &self.chain.view().head_state;
        body.execution_payload.timestamp = state.compute_time_at_slot(Slot(slot)).unwrap();
        self.sign_block(BeaconBlock {
            slot: Slot(slot),
            proposer_index: ValidatorIndex(proposer),
            parent_root,
            state_root: Root::repeat_byte(variant),
            body,
        })
    }

    fn proposer_at(&self, slot: u64) -> u64 {
        let state = self
            .chain
            .view()
            .state_for_duties(Slot(slot).epoch::<Minimal>())
            .unwrap();
        state.proposer_at(Slot(slot)).unwrap().0
    }

    fn refusal(&self, block: &Block, now: u64, budget: &mut usize) -> ImportError {
        let view = self.chain.view();
        let block = DecodedBlock::new(block.clone());
        self.verifier
            .verify_block_for_gossip(&view, block, BlockSource::Gossip, Slot(now), budget)
            .err()
            .unwrap()
    }
}

fn is_wrong_proposer(error: &ImportError) -> bool {
    matches!(
        error,
        ImportError::Invalid(BlockError::WrongProposer { .. })
    )
}

#[test]
fn a_block_from_the_wrong_proposer_costs_a_budgeted_signature_check_and_no_state() {
    in_own_process(|| {
        let mut node = Node::new();
        node.run(1..8, EVERYONE);
        let view = node.chain.view();
        let impostor = (node.proposer_at(8) + 1) % VALIDATORS;
        let parent = view.finality.finalized.root;
        let blocks =
            Vec::from_iter((0..64).map(|variant| node.bare_block(8, impostor, parent, variant)));
        let mut budget = 8;
        let work = work_of(|| {
            assert!(
                blocks
                    .iter()
                    .all(|it| is_wrong_proposer(&node.refusal(it, 8, &mut budget)))
            )
        });
        assert_eq!(
            work,
            Work {
                pairing_checks: 8,
                key_additions: 8
            }
        );
        assert!(
            view.advanced(parent, Slot(99))
                .is_none_or(|state| state.slot < Slot(8))
        );

        // An orphan costs nothing if its proposer does not exist, or if its sender's budget is used
        // up.
        let orphan = node.bare_block(8, impostor, Root::repeat_byte(1), 0);
        let mut nobodys = SignedBeaconBlock::clone(&orphan);
        nobodys.message.proposer_index = ValidatorIndex(1 << 40);
        let work = work_of(|| {
            assert!(matches!(
                node.refusal(&Arc::new(nobodys), 8, &mut 1),
                ImportError::UnverifiableProposer(_)
            ));
            assert!(matches!(
                node.refusal(&orphan, 8, &mut 0),
                ImportError::UnverifiableProposer(_)
            ));
        });
        assert_eq!(work, Work::default());
    });
}

#[test]
fn a_block_that_is_slow_to_hash_is_hashed_only_as_its_proposers_first() {
    let mut node = Node::new();
    let parent = root(&node.run(1..3, EVERYONE)[0]);
    let is_hashed = |slot, proposer: u64, parent_root| {
        let mut block =
            SignedBeaconBlock::clone(&node.bare_block(slot, proposer % VALIDATORS, parent_root, 0));
        block.message.body.execution_payload.transactions =
            vec![Default::default(); 8192].try_into().unwrap();
        let block = DecodedBlock::new(Arc::new(block));
        let mut budget = VERIFICATION_BUDGET;
        assert!(
            node.verifier
                .verify_block_for_gossip(
                    &node.chain.view(),
                    block.clone(),
                    BlockSource::Rpc,
                    Slot(3),
                    &mut budget
                )
                .is_err()
        );
        block.is_hashed()
    };
    let [second, third, fourth] = [2, 3, 4].map(|slot| node.proposer_at(slot));
    assert!(is_hashed(3, third, parent));
    let twin = (2, second, parent);
    let early = (4, fourth, parent);
    let orphan = (3, third, Root::ZERO);
    for (slot, proposer, parent_root) in [twin, early, orphan, (3, third + 1, parent)] {
        assert!(!is_hashed(slot, proposer, parent_root), "slot {slot}");
    }
}

#[test]
fn a_validator_can_trigger_one_unjustified_state_advance_in_an_epoch() {
    let mut node = Node::new();
    let mut other = Node::new();
    let blocks = node.run(1..4, 0..VALIDATORS / 2);
    other.receive(&blocks[0], BlockSource::Rpc, false).unwrap();
    let honest = other.propose(40, 0);
    let impostor = (honest.message.proposer_index.0 + 1) % VALIDATORS;
    let check = |node: &Node, parent: &Block, now| {
        let block = node.bare_block(40, impostor, root(parent), 0);
        node.verify_block_for_gossip(&block, BlockSource::Rpc, Slot(now))
            .err()
            .unwrap()
    };
    let has_crossed = |node: &Node, parent: &Block| {
        node.chain
            .view()
            .advanced(root(parent), Slot(40))
            .unwrap()
            .slot
            == Slot(40)
    };

    assert!(is_wrong_proposer(&check(&node, &blocks[0], 40)));
    assert!(matches!(
        check(&node, &blocks[1], 47),
        ImportError::UnverifiableProposer(_)
    ));
    assert_eq!(
        [0, 1].map(|place| has_crossed(&node, &blocks[place])),
        [true, false]
    );
    check(&node, &blocks[1], 48);
    assert!(has_crossed(&node, &blocks[1]));
    node.receive(&honest, BlockSource::Rpc, false).unwrap();
}

#[test]
fn a_proposers_false_signature_costs_one_sum_of_keys_and_only_once() {
    in_own_process(|| {
        let mut node = Node::new();
        node.run(1..4, EVERYONE);
        let good = node.propose(4, 0);
        let real = good
            .message
            .body
            .wonderboom
            .as_ref()
            .unwrap()
            .vote_aggregates[0]
            .clone();
        let forged = |head: u8, signers: Range<usize>| {
            let data = VoteData {
                target: SlotCheckpoint {
                    root: Root::repeat_byte(head),
                    ..real.data.target
                },
                ..real.data
            };
            let bitmap = bitmap::roaring::encode_bitmap(&BitSet::from_members(0, signers));
            VoteAggregate::new(data, (bitmap::Encoding::Signers, bitmap), real.signature).unwrap()
        };
        let everyone = 0..VALIDATORS as usize;
        let mut slashes_everyone = good.message.clone();
        let evidence = VoteSlashing {
            vote_1: forged(1, everyone.clone()),
            vote_2: forged(2, everyone),
        };
        slashes_everyone
            .body
            .wonderboom
            .as_mut()
            .unwrap()
            .vote_slashings
            .push(evidence)
            .unwrap();
        let mut crowded = good.message.clone();
        let halves = (0..16).map(|shift| forged(shift as u8, shift..shift + 24));
        crowded.body.wonderboom.as_mut().unwrap().vote_aggregates =
            Vec::from_iter(halves).try_into().unwrap();

        for (message, signers) in [(slashes_everyone, VALIDATORS), (crowded, 24)] {
            // The proposer's own key is taken three times: twice for the block, and once for its
            // RANDAO reveal.
            let block = node.sign_block(message);
            let view = node.chain.view();
            let mut state = view.advance(view.head().root, Slot(4)).unwrap();
            let outcome = state_processing::apply_block(
                &mut state,
                &block,
                state_processing::Signatures::eager(),
            );
            assert_eq!(
                outcome,
                Err(BlockError::InvalidSignature(Signed::VoteAggregate))
            );
            assert!(
                state.get_slashed_indices().is_empty()
                    && state
                        .wonderboom()
                        .unwrap()
                        .get_slot_votes(Slot(3))
                        .unwrap()
                        .included
                        .is_empty()
            );

            let work = work_of(|| _ = node.receive(&block, BlockSource::Rpc, true).unwrap_err());
            assert!(
                work.key_additions <= signers + 3 && work.pairing_checks <= 4,
                "{work:?}"
            );
            let again = work_of(|| {
                assert!(matches!(
                    node.receive(&block, BlockSource::Rpc, true),
                    Err(ImportError::KnownInvalid)
                ))
            });
            assert_eq!(again, Work::default());
        }
    });
}

#[test]
fn a_third_version_of_a_block_is_processed_only_once_another_proposer_builds_on_it() {
    let mut node = Node::new();
    let mut other = Node::new();
    let versions = Vec::from_iter((0..5).map(|graffiti| node.propose(1, graffiti)));
    let mut fetch = |block| {
        node.receive(block, BlockSource::Rpc, false)
            .map_err(|error| error.to_string())
    };
    assert_eq!([fetch(&versions[0]), fetch(&versions[1])], [Ok(()), Ok(())]);
    assert_eq!(
        fetch(&versions[2]),
        Err(ImportError::RepeatProposal.to_string())
    );

    other
        .receive(&versions[2], BlockSource::Gossip, true)
        .unwrap();
    let child = other.propose(2, 0);
    let try_descendant = |node: &Node, branch: &[&Block]| {
        let branch = Vec::from_iter(
            branch
                .iter()
                .map(|block| DecodedBlock::new(Arc::clone(block))),
        );
        node.verifier
            .find_signed_descendant(&node.chain.view(), &branch, Slot(2))
            .ok()
    };
    let unsigned = Arc::new(SignedBeaconBlock {
        signature: versions[0].signature,
        message: child.message.clone(),
    });
    for branch in [
        &[&versions[2]][..],
        &[&versions[3], &child],
        &[&versions[2], &unsigned],
    ] {
        assert_eq!(try_descendant(&node, branch), None);
    }
    // Any validator can sign a child, but only once.
    let impostor = (child.message.proposer_index.0 + 1) % VALIDATORS;
    let with_child = |version: &Block| {
        try_descendant(
            &node,
            &[version, &node.bare_block(2, impostor, root(version), 0)],
        )
    };
    assert_eq!(
        [with_child(&versions[3]), with_child(&versions[4])],
        [Some(1), None]
    );

    assert_eq!(try_descendant(&node, &[&versions[2], &child]), Some(1));
    node.receive(&versions[2], BlockSource::RpcWithDescendant, false)
        .unwrap();
    node.receive(&child, BlockSource::Rpc, true).unwrap();
    assert_eq!(node.chain.view().head().root, root(&child));
}

#[test]
fn neither_more_versions_nor_an_old_block_restore_a_validators_allowance() {
    let mut node = Node::new();
    let old = node.run(1..5, EVERYONE).remove(0);
    let validator = old.message.proposer_index.0;
    let mut node = node.restart(5);
    let slot = (5..)
        .find(|slot| node.proposer_at(*slot) != validator)
        .unwrap();
    let versions = Vec::from_iter((0..5).map(|graffiti| node.propose(slot, graffiti)));
    for version in &versions[..2] {
        node.receive(version, BlockSource::Rpc, false).unwrap();
    }
    let try_descendant = |node: &Node, version: &Block, child_slot, signer| {
        let branch = [
            version.clone(),
            node.bare_block(child_slot, signer, root(version), 0),
        ]
        .map(DecodedBlock::new);
        node.verifier
            .find_signed_descendant(&node.chain.view(), &branch, Slot(slot + 1))
            .is_ok()
    };
    assert!(
        !try_descendant(&node, &versions[2], slot + 1, node.proposer_at(slot)),
        "its own proposer"
    );
    assert!(
        !try_descendant(&node, &versions[2], slot, validator),
        "no later slot"
    );
    assert!(try_descendant(&node, &versions[2], slot + 1, validator));
    node.receive(&versions[2], BlockSource::RpcWithDescendant, false)
        .unwrap();
    node.refusal(
        &node.bare_block(1, validator, old.message.parent_root, 0),
        slot,
        &mut 1,
    );
    assert!(!try_descendant(&node, &versions[3], slot + 1, validator));
}

#[test]
fn a_double_proposal_is_slashed_on_either_side_of_the_fork_however_late_it_shows() {
    for (fork_epoch, slots_later, restarts) in
        [(0, 0, false), (9, 0, false), (0, 5, true), (1, 9, false)]
    {
        let mut node = Node::forking_at(fork_epoch);
        let twin = node.propose(1, 1);
        let now = 2 + slots_later;
        node.run(1..now, EVERYONE);
        let mut node = if restarts { node.restart(now) } else { node };
        assert_eq!(node.verifier.take_evidence(), []);

        node.receive(&twin, BlockSource::Gossip, false).unwrap_err();
        node.receive(&twin, BlockSource::Gossip, false).unwrap_err();
        let [evidence] = <[_; 1]>::try_from(node.verifier.take_evidence()).unwrap();
        node.admit(Operation::ProposerSlashing(evidence), PublishRoute::Gossip)
            .unwrap();
        let offender = twin.message.proposer_index;
        let slot = (now..)
            .find(|slot| node.proposer_at(*slot) != offender.0)
            .unwrap();
        node.run(slot..slot + 1, EVERYONE);
        assert_eq!(
            Vec::from_iter(node.chain.view().head_state.get_slashed_indices().iter()),
            [offender.as_usize()]
        );
    }
}

#[test]
fn two_orphans_convict_their_signer_and_a_forged_one_convicts_nobody() {
    let node = Node::new();
    let [first, second] = [1, 2].map(|parent| node.bare_block(3, 7, Root::repeat_byte(parent), 0));
    let forged = Arc::new(SignedBeaconBlock {
        signature: first.signature,
        message: second.message.clone(),
    });
    for block in [&first, &forged] {
        node.refusal(block, 3, &mut 1);
    }
    assert_eq!(node.verifier.take_evidence(), []);
    node.refusal(&second, 3, &mut 1);
    assert_eq!(node.verifier.take_evidence().len(), 1);
}

#[test]
fn nodes_that_got_different_versions_of_a_block_cast_the_same_vote() {
    let mut nodes = [Node::new(), Node::new()];
    let parent = nodes.each_mut().map(|node| node.run(1..5, EVERYONE))[0]
        .pop()
        .unwrap();
    let versions = [0, 1].map(|graffiti| nodes[0].propose(5, graffiti));
    let expected = nodes[0].chain.view().get_vote_data(Slot(5)).unwrap();
    assert_eq!(expected.target.root, root(&parent));
    for (node, [own, relayed]) in nodes.iter_mut().zip([[0, 1], [1, 0]]) {
        node.receive(&versions[own], BlockSource::Gossip, true)
            .unwrap();
        let header = node.chain.view().head_state.latest_block_header;
        assert!(!node.verifier.is_equivocation(&header));
        node.receive(&versions[relayed], BlockSource::Gossip, true)
            .unwrap_err();
        assert!(node.verifier.is_equivocation(&header));
        assert_eq!(
            node.chain.view().vote_data_without_block(Slot(5)).unwrap(),
            expected
        );
    }
}

#[test]
fn only_three_proposers_in_their_slots_show_that_the_node_is_behind() {
    let node = Node::new();
    let blocks = Node::new().run(1..8, EVERYONE);
    let is_behind = |head, now| node.verifier.has_seen_later_chain(Slot(head), Slot(now));
    for slot in 1..8 {
        let impostor = (node.proposer_at(slot) + 1) % VALIDATORS;
        node.refusal(
            &node.bare_block(slot, impostor, Root::repeat_byte(1), 0),
            7,
            &mut 1,
        );
    }
    assert!(!is_behind(0, 7));

    let mut proposers = HashSet::new();
    for block in &blocks[1..] {
        node.refusal(block, 7, &mut 1);
        proposers.insert(block.message.proposer_index);
        assert_eq!(is_behind(0, block.message.slot.0), proposers.len() >= 3);
    }
    assert_eq!(
        [is_behind(0, 9), is_behind(0, 10), is_behind(5, 7)],
        [true, false, false]
    );
}
