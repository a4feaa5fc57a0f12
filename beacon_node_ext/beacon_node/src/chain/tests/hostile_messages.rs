//! The most work that a message causes the pools before it is refused.

use types::{
    Address, AttestationData, AttesterSlashing, BitSet, BlsToExecutionChange, ContributionAndProof,
    CrossForkSlashing, DomainType, Epoch, IndexedAttestation, Minimal, PublicKeyBytes, Root,
    SignatureBytes, SignedBlsToExecutionChange, SignedContributionAndProof, SignedVoluntaryExit,
    SingleAttestation, Slot, SlotCheckpoint, SyncAggregate, SyncAggregatorSelectionData,
    SyncBundle, SyncCommitteeContribution, SyncCommitteeMessage, ValidatorIndex, VoluntaryExit,
    VoteAggregate, VoteData, VoteSlashing,
};

use super::*;
use crate::gossip_verification::{Operation, ShufflingCache};
use crate::pools::{AdmissionResult, PrecheckedBatch};

impl Node {
    /// The outcome, and the number of signatures that were left to verify.
    pub(super) fn cost(
        &mut self,
        message: impl Into<PoolMessage<Minimal>>,
        shufflings: &ShufflingCache,
    ) -> (AdmissionResult, usize) {
        let context = VerificationContext {
            view: self.chain.view(),
            blocks: self.verifier.clone(),
            now: self.chain.slot..=self.chain.slot,
        };
        let deduplicated = self.pools.deduplicate(PrecheckedBatch::new(
            vec![message.into()],
            shufflings,
            context,
        ));
        let signature_sets = deduplicated.signature_count();
        (
            self.pools
                .insert_verified(deduplicated.verify_signatures(), PublishRoute::Gossip)
                .remove(0)
                .1,
            signature_sets,
        )
    }
}

fn single(attestation: &SingleAttestation) -> PoolMessage<Minimal> {
    PoolMessage::Attestation(attestation.clone(), None)
}

#[test]
fn a_validator_gets_two_signature_checks_an_epoch_and_a_forger_no_shuffling() {
    let mut node = Node::forking_at(9);
    let shufflings = ShufflingCache::default();
    let honest = node.attestations(1);
    let forged = SingleAttestation {
        signature: honest[1].signature,
        ..honest[0].clone()
    };
    assert_eq!(
        node.cost(single(&forged), &shufflings),
        (Err(MessageError::invalid_signature()), 0)
    );
    assert_eq!(shufflings.len(), 0);

    let mut checks = Vec::new();
    for byte in [1, 1, 2, 3, 4] {
        let junk = node.resign(&honest[0], |data| {
            data.beacon_block_root = Root::repeat_byte(byte)
        });
        let (outcome, signature_sets) = node.cost(single(&junk), &shufflings);
        assert_eq!(outcome, Err(MessageError::UnknownBlock));
        checks.push(signature_sets);
    }
    assert_eq!((checks, shufflings.len()), (vec![1, 0, 1, 0, 0], 0));
    assert_eq!(node.cost(single(&honest[1]), &shufflings).1, 1);
    assert_eq!(
        node.cost(single(&honest[1]), &shufflings),
        (Err(MessageError::AlreadyKnown), 0)
    );
}

#[test]
fn targets_share_shufflings_where_they_can_and_other_forks_get_two_a_slot() {
    let mut node = Node::forking_at(9);
    let shufflings = ShufflingCache::default();
    // Without attestations nothing is final, so every block can be a target.
    let blocks = node.run(1..25, 0..0);
    let honest = node.attestations(24);
    let mut cached_after = |slot: usize, position: usize| {
        let block = root(&blocks[slot - 1]);
        let attestation = node.resign(&honest[position], |data| {
            data.beacon_block_root = block;
            data.target.root = block;
        });
        _ = node.cost(single(&attestation), &shufflings);
        shufflings.len()
    };
    // Epoch 3's committees are fixed by the end of slot 15.
    assert!((15..25).all(|slot| cached_after(slot, 0) == 1));
    assert_eq!(cached_after(7, 0), 1, "it would take two epoch transitions");
    assert_eq!(
        [cached_after(14, 0), cached_after(13, 0)],
        [2, 2],
        "a validator gets one"
    );
    assert_eq!(
        [cached_after(13, 1), cached_after(12, 2)],
        [3, 3],
        "a slot has two"
    );
}

#[test]
fn an_operation_that_the_head_rules_out_has_no_signature_checked() {
    let mut node = Node::new();
    let shufflings = ShufflingCache::default();
    node.run(1..2, EVERYONE);
    let signature = SignatureBytes::ZERO;
    let exit = |epoch, index| {
        let message = VoluntaryExit {
            epoch: Epoch(epoch),
            validator_index: ValidatorIndex(index),
        };
        Operation::Exit(SignedVoluntaryExit { message, signature })
    };
    let message = BlsToExecutionChange {
        validator_index: ValidatorIndex(0),
        from_bls_pubkey: PublicKeyBytes::ZERO,
        to_execution_address: Address::ZERO,
    };
    let vote = |byte, voters: Range<usize>| {
        let target = SlotCheckpoint {
            slot: Slot(1),
            root: Root::repeat_byte(byte),
        };
        let bitmap = bitmap::roaring::encode_bitmap(&BitSet::from_members(0, voters));
        VoteAggregate::new(
            VoteData {
                target,
                ..Default::default()
            },
            (bitmap::Encoding::Signers, bitmap),
            signature,
        )
        .unwrap()
    };
    let votes = |vote_1, vote_2| Operation::VoteSlashing(VoteSlashing { vote_1, vote_2 });
    let attestation = |byte, indices: &[u64]| IndexedAttestation {
        attesting_indices: Vec::from_iter(indices.iter().copied().map(ValidatorIndex))
            .try_into()
            .unwrap(),
        data: AttestationData {
            beacon_block_root: Root::repeat_byte(byte),
            ..Default::default()
        },
        signature,
    };
    let attestations = |attestation_1, attestation_2| {
        Operation::AttesterSlashing(AttesterSlashing {
            attestation_1,
            attestation_2,
        })
    };
    let known = node.double_proposal(ValidatorIndex(5));
    assert_eq!(
        node.cost(known.clone(), &shufflings),
        (Ok(vec![Topic::ProposerSlashing]), 2)
    );
    let ruled_out = [
        known,
        node.double_proposal(ValidatorIndex(VALIDATORS)),
        exit(1, 0),
        exit(0, u64::MAX),
        Operation::BlsChange(SignedBlsToExecutionChange { message, signature }),
        votes(vote(1, 0..48), vote(1, 0..48)),
        votes(vote(1, 0..24), vote(2, 24..48)),
        votes(vote(1, 0..49), vote(2, 0..48)),
        votes(
            VoteAggregate {
                encoding: 1,
                ..vote(1, 0..48)
            },
            vote(2, 0..48),
        ),
        attestations(attestation(1, &[0]), attestation(1, &[0])),
        attestations(attestation(1, &[1, 0]), attestation(2, &[0])),
        attestations(attestation(1, &[0, u64::MAX]), attestation(2, &[0])),
        Operation::CrossForkSlashing(CrossForkSlashing {
            vote: vote(1, 0..48),
            attestation: attestation(1, &[0]),
        }),
    ];
    for operation in ruled_out {
        let (outcome, signature_sets) = node.cost(operation.clone(), &shufflings);
        assert_eq!(
            (outcome.is_err(), signature_sets),
            (true, 0),
            "{operation:?}"
        );
    }
    for (operation, signature_sets) in [(exit(0, 0), 1), (votes(vote(1, 0..48), vote(2, 0..48)), 2)]
    {
        assert_eq!(
            node.cost(operation, &shufflings),
            (Err(MessageError::invalid_signature()), signature_sets)
        );
    }
}

#[test]
fn forged_evidence_costs_the_keys_of_its_smaller_half_and_one_check() {
    in_own_process(|| {
        let mut node = Node::new();
        let vote = |byte, voters: Range<u64>| {
            let target = SlotCheckpoint {
                slot: Slot(1),
                root: Root::repeat_byte(byte),
            };
            let data = VoteData {
                target,
                ..Default::default()
            };
            let bitmap = bitmap::roaring::encode_bitmap(&BitSet::from_members(
                0,
                voters.map(|index| index as usize),
            ));
            let signature = node.sign(
                EVERYONE.map(ValidatorIndex),
                &data,
                DomainType::Vote,
                Slot(1),
            );
            VoteAggregate::new(data, (bitmap::Encoding::Signers, bitmap), signature).unwrap()
        };
        let forged = Operation::VoteSlashing(VoteSlashing {
            vote_1: vote(1, EVERYONE),
            vote_2: vote(2, 0..3),
        });
        let work = work_of(|| {
            assert_eq!(
                node.admit(forged, PublishRoute::Gossip),
                Err(MessageError::invalid_signature())
            )
        });
        assert_eq!(
            work,
            bls::lab::Work {
                pairing_checks: 1,
                key_additions: 3
            }
        );
    });
}

#[test]
fn the_pools_own_thread_does_no_cryptography_for_a_message() {
    in_own_process(|| {
        let mut node = Node::forking_at(9);
        let mut messages = Vec::from_iter(node.attestations(1).iter().map(single));
        messages.push(node.double_proposal(ValidatorIndex(5)).into());
        let context = VerificationContext {
            view: node.chain.view(),
            blocks: node.verifier.clone(),
            now: Slot(1)..=Slot(1),
        };
        let prechecked = PrecheckedBatch::new(messages, &ShufflingCache::default(), context);
        let mut deduplicated = None;
        assert_eq!(
            work_of(|| deduplicated = Some(node.pools.deduplicate(prechecked))),
            bls::lab::Work::default()
        );
        let verified = deduplicated.unwrap().verify_signatures();
        let take = || {
            assert!(
                node.pools
                    .insert_verified(verified, PublishRoute::Gossip)
                    .iter()
                    .all(|(_, outcome)| outcome.is_ok())
            )
        };
        assert_eq!(work_of(take), bls::lab::Work::default());
    });
}

#[test]
fn a_forged_operation_advances_no_state() {
    let mut node = Node::new();
    let head = root(&node.run(1..2, EVERYONE)[0]);
    let context = VerificationContext {
        view: node.chain.view(),
        blocks: node.verifier.clone(),
        now: Slot(8)..=Slot(8),
    };
    let true_one = node.double_proposal(ValidatorIndex(5));
    let Operation::ProposerSlashing(mut forged) = true_one.clone() else {
        panic!()
    };
    forged.signed_header_2.signature = forged.signed_header_1.signature;
    for (operation, is_true) in [
        (Operation::ProposerSlashing(forged), false),
        (true_one, true),
    ] {
        let outcome = node
            .pools
            .admit(&[operation.into()], PublishRoute::Gossip, &context)
            .remove(0);
        let is_advanced = context
            .view
            .advanced(head, Slot(8))
            .is_some_and(|state| state.slot == Slot(8));
        assert_eq!([outcome.is_ok(), is_advanced], [is_true; 2]);
    }
}

#[test]
fn a_sync_committee_position_has_one_message_and_one_bundle_checked_in_a_slot() {
    let mut node = Node::new();
    let shufflings = ShufflingCache::default();
    node.run(1..2, EVERYONE);
    let members = node
        .chain
        .view()
        .head_state
        .sync_committee(Epoch(0))
        .unwrap();
    let outsider = EVERYONE
        .map(ValidatorIndex)
        .find(|index| !members.contains(index))
        .unwrap();
    let mut checks = |validator_index, slot, byte| {
        let slot = Slot(slot);
        let beacon_block_root = Root::repeat_byte(byte);
        let signature = node.sign(
            [validator_index],
            &beacon_block_root,
            DomainType::SyncCommittee,
            slot,
        );
        let message = SyncCommitteeMessage {
            slot,
            beacon_block_root,
            validator_index,
            signature,
        };
        let mut aggregate = SyncAggregate {
            sync_committee_signature: signature,
            ..SyncAggregate::default()
        };
        aggregate
            .sync_committee_bits
            .set(0, validator_index != outsider)
            .unwrap();
        let bundle = PoolMessage::SyncBundle(SyncBundle {
            slot,
            beacon_block_root,
            aggregate,
        });
        [PoolMessage::Sync(message, None), bundle].map(|message| node.cost(message, &shufflings).1)
    };
    assert_eq!(
        [checks(outsider, 1, 0), checks(members[0], 2, 0)],
        [[0, 0]; 2]
    );
    assert_eq!(
        [checks(members[0], 1, 0), checks(members[0], 1, 1)],
        [[1, 1], [0, 0]]
    );
}

#[test]
fn an_aggregator_has_one_contribution_checked_in_a_slot() {
    let mut node = Node::new();
    let shufflings = ShufflingCache::default();
    let slot = Slot(1);
    node.run(1..2, EVERYONE);
    let members = node
        .chain
        .view()
        .head_state
        .sync_committee(Epoch(0))
        .unwrap();
    let outsider = EVERYONE
        .map(ValidatorIndex)
        .find(|index| !members.contains(index))
        .unwrap();
    let mut checks = |aggregator_index, byte| {
        let beacon_block_root = Root::repeat_byte(byte);
        let mut aggregation_bits = ssz_types::BitVector::new();
        aggregation_bits.set(0, true).unwrap();
        let contribution = SyncCommitteeContribution {
            slot,
            beacon_block_root,
            subcommittee_index: 0,
            aggregation_bits,
            signature: node.sign(
                [members[0]],
                &beacon_block_root,
                DomainType::SyncCommittee,
                slot,
            ),
        };
        let selection = SyncAggregatorSelectionData {
            slot,
            subcommittee_index: 0,
        };
        let selection_proof = node.sign(
            [aggregator_index],
            &selection,
            DomainType::SyncCommitteeSelectionProof,
            slot,
        );
        let message = ContributionAndProof {
            aggregator_index,
            contribution,
            selection_proof,
        };
        let signature = node.sign(
            [aggregator_index],
            &message,
            DomainType::ContributionAndProof,
            slot,
        );
        node.cost(
            PoolMessage::Contribution(Box::new(SignedContributionAndProof { message, signature })),
            &shufflings,
        )
        .1
    };
    assert_eq!(
        [
            checks(outsider, 0),
            checks(members[0], 0),
            checks(members[0], 1)
        ],
        [0, 3, 0]
    );
}

#[test]
fn the_api_has_no_state_carried_far_past_its_block() {
    let node = Node::new();
    let view = node.chain.view();
    let status = |epoch: u64| {
        view.check_state_advance(Slot(8 * epoch))
            .err()
            .map(|error| error.0.as_u16())
    };
    assert_eq!([2048, 2049].map(status), [None, Some(503)]);
    view.advance(view.head().root, Slot(8)).unwrap();
    assert_eq!(
        [2049, 2050].map(status),
        [None, Some(503)],
        "what the node has crossed is not crossed again"
    );
}
