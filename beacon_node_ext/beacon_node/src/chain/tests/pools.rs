//! The gossip rules, and packing of attestations, sync committee messages and operations.

use types::{
    AggregateAndProof, BeaconBlockHeader, DomainType, Epoch, ProposerSlashing, Root,
    SignedAggregateAndProof, SignedBeaconBlockHeader, SignedVoluntaryExit, SingleAttestation, Slot,
    SyncAggregate, SyncBundle, SyncCommitteeMessage, ValidatorIndex, VoluntaryExit,
};

use super::*;
use crate::gossip_verification::Operation;

fn fault(outcome: Result<Vec<Topic>, MessageError>) -> String {
    format!("{:?}", outcome.unwrap_err())
}

#[test]
fn an_attestation_is_passed_on_once_and_only_if_it_is_in_order() {
    let mut node = Node::forking_at(9);
    node.run(1..3, EVERYONE);
    let [good, other, ..] = &node.attestations(3)[..] else {
        panic!()
    };
    let outsider = node.attestations(2)[0].attester_index;
    let mut admit = |subnet, change: &dyn Fn(&mut SingleAttestation)| {
        let mut attestation = good.clone();
        change(&mut attestation);
        node.admit(
            PoolMessage::Attestation(attestation, Some(subnet)),
            PublishRoute::Gossip,
        )
    };
    assert!(fault(admit(4, &|_| {})).contains("Invalid(\"it is on the wrong subnet"));
    assert!(
        fault(admit(3, &|it| it.signature = other.signature)).contains("Invalid(\"a signature")
    );
    assert!(fault(admit(3, &|it| it.committee_index = 1)).contains("is not in committee 1"));
    assert!(fault(admit(3, &|it| it.data.index = 1)).starts_with("Invalid"));
    assert!(
        fault(admit(3, &|it| it.data.target.root = Root::ZERO)).contains("not on its head's chain")
    );
    assert!(fault(admit(3, &|it| it.data.slot = Slot(4))).starts_with("Ignored"));
    assert!(
        fault(admit(3, &|it| it.attester_index = ValidatorIndex(u64::MAX))).starts_with("Invalid")
    );
    assert_eq!(
        admit(3, &|it| it.attester_index = outsider),
        Err(MessageError::invalid_signature())
    );
    assert_eq!(
        admit(3, &|it| it.data.beacon_block_root = Root::ZERO),
        Err(MessageError::invalid_signature())
    );
    assert_eq!(
        [admit(3, &|_| {}), admit(3, &|_| {})],
        [
            Ok(vec![Topic::Attestation(3)]),
            Err(MessageError::AlreadyKnown)
        ]
    );
}

#[test]
fn an_aggregate_carries_a_committee_to_a_node_that_received_none_of_it() {
    let mut source = Node::forking_at(9);
    let mut node = Node::forking_at(9);
    node.receive(&source.run(1..2, EVERYONE)[0], BlockSource::Rpc, false)
        .unwrap();
    let aggregate = source.pools.aggregates(|_, _, _| true).remove(0);
    let members = source.attestations(1);
    let wrap = |aggregator_index, proof_slot: u64| {
        let selection_proof = source.sign(
            [aggregator_index],
            &Slot(proof_slot),
            DomainType::SelectionProof,
            Slot(1),
        );
        let message = AggregateAndProof {
            aggregator_index,
            aggregate: aggregate.clone(),
            selection_proof,
        };
        let signature = source.sign(
            [aggregator_index],
            &message,
            DomainType::AggregateAndProof,
            Slot(1),
        );
        PoolMessage::Aggregate(Box::new(SignedAggregateAndProof { message, signature }))
    };
    let outsider = EVERYONE
        .map(ValidatorIndex)
        .find(|index| members.iter().all(|it| it.attester_index != *index))
        .unwrap();
    assert!(
        fault(node.admit(wrap(outsider, 1), PublishRoute::Gossip)).contains("is not in committee")
    );
    assert!(
        fault(node.admit(wrap(members[0].attester_index, 2), PublishRoute::Gossip))
            .contains("signature is invalid")
    );
    assert_eq!(
        node.admit(wrap(members[0].attester_index, 1), PublishRoute::Gossip),
        Ok(vec![Topic::Aggregate])
    );
    assert_eq!(
        node.admit(wrap(members[1].attester_index, 1), PublishRoute::Gossip),
        Err(MessageError::AlreadyKnown)
    );
    assert_eq!(
        node.propose(2, 0).message.body.attestations.to_vec(),
        [aggregate]
    );
}

#[test]
fn bundles_and_single_messages_make_one_sync_aggregate() {
    let mut node = Node::new();
    let head = root(&node.run(1..2, EVERYONE)[0]);
    let slot = Slot(1);
    let members = node
        .chain
        .view()
        .head_state
        .sync_committee(Epoch(0))
        .unwrap();
    let bundle = |node: &Node, positions: Range<usize>, signers: Range<usize>| {
        let sync_committee_signature = node.sign(
            members[signers].iter().copied(),
            &head,
            DomainType::SyncCommittee,
            slot,
        );
        let mut aggregate = SyncAggregate {
            sync_committee_signature,
            ..SyncAggregate::default()
        };
        positions.for_each(|position| aggregate.sync_committee_bits.set(position, true).unwrap());
        PoolMessage::SyncBundle(SyncBundle {
            slot,
            beacon_block_root: head,
            aggregate,
        })
    };
    assert!(
        fault(node.admit(bundle(&node, 0..20, 0..19), PublishRoute::Gossip))
            .contains("signature is invalid")
    );
    for route in [PublishRoute::Gateway, PublishRoute::Gossip] {
        assert_eq!(
            node.admit(bundle(&node, 0..20, 0..20), route),
            Ok(vec![Topic::SyncBundle])
        );
    }
    assert_eq!(
        node.admit(bundle(&node, 19..32, 19..32), PublishRoute::Gossip),
        Err(MessageError::AlreadyKnown)
    );

    let validator_index = members[31];
    let signature = node.sign([validator_index], &head, DomainType::SyncCommittee, slot);
    let message = SyncCommitteeMessage {
        slot,
        beacon_block_root: head,
        validator_index,
        signature,
    };
    assert!(
        node.admit(PoolMessage::Sync(message, None), PublishRoute::Gossip)
            .unwrap()
            .contains(&Topic::SyncMessage(3))
    );
    let bits = node.run(2..3, EVERYONE)[0]
        .message
        .body
        .sync_aggregate
        .sync_committee_bits
        .clone();
    assert!(
        bits.iter().eq(members
            .iter()
            .enumerate()
            .map(|(position, member)| position < 20 || *member == validator_index))
    );
}

#[test]
fn operations_that_rule_each_other_out_do_not_spoil_a_block() {
    let mut node = Node::new();
    let block = node.run(1..2, EVERYONE).remove(0);
    let proposers = node.chain.view().head_state.proposer_lookahead.to_vec();
    let mut bystanders = EVERYONE
        .map(ValidatorIndex)
        .filter(|index| !proposers.contains(index));
    let offender = bystanders.next().unwrap();
    let leaver = bystanders.next().unwrap();
    let exit = |validator_index, signer| {
        let message = VoluntaryExit {
            epoch: Epoch(0),
            validator_index,
        };
        let signature = node.sign_in(
            [signer],
            &message,
            DomainType::VoluntaryExit,
            node.chain.config.capella_fork_version,
        );
        Operation::Exit(SignedVoluntaryExit { message, signature })
    };
    let forged = exit(leaver, offender);
    let doomed = exit(offender, offender);
    let good = exit(leaver, leaver);
    let [signed_header_1, signed_header_2] = [1, 2].map(|byte| {
        let message = BeaconBlockHeader {
            proposer_index: offender,
            body_root: Root::repeat_byte(byte),
            ..block.message.header()
        };
        SignedBeaconBlockHeader {
            message,
            signature: node.sign([offender], &message, DomainType::BeaconProposer, Slot(1)),
        }
    });
    let slashing = Operation::ProposerSlashing(ProposerSlashing {
        signed_header_1,
        signed_header_2,
    });

    assert!(fault(node.admit(forged, PublishRoute::Gossip)).starts_with("Invalid"));
    for operation in [doomed, good.clone(), slashing] {
        let outcomes = [
            PublishRoute::Gateway,
            PublishRoute::Gossip,
            PublishRoute::Gossip,
        ]
        .map(|route| node.admit(operation.clone(), route));
        assert_eq!(
            outcomes,
            [
                Ok(vec![operation.topic()]),
                Ok(vec![operation.topic()]),
                Err(MessageError::AlreadyKnown)
            ]
        );
    }
    let blocks = node.run(2..6, EVERYONE);
    let body = &blocks[0].message.body;
    assert_eq!(
        (
            body.proposer_slashings.len(),
            Vec::from_iter(body.voluntary_exits.iter().cloned().map(Operation::Exit))
        ),
        (1, vec![good])
    );
    assert!(
        blocks[1].message.body.voluntary_exits.is_empty()
            && blocks[1].message.body.proposer_slashings.is_empty()
    );
    assert_eq!(
        node.pools
            .operations(Topic::Exit, &node.chain.view().state_at(Slot(1)).unwrap()),
        [],
        "finality has cleared the pool"
    );
}
