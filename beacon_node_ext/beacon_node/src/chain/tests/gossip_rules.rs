//! The gossip rules that the official vectors cannot show: those that depend on a chain's history,
//! on batches, or on how far an honest peer may lag.

use network::MessageAcceptance::{self, Accept, Ignore, Reject, Suspect};
use state_processing::BlockError;
use types::{AggregateAndProof, SignedAggregateAndProof, SignedVoluntaryExit, VoluntaryExit};

use super::*;
use crate::gossip_verification::{Operation, ShufflingCache};

impl Node {
    fn altered(&self, block: &Block, change: impl FnOnce(&mut BeaconBlock<Minimal>)) -> Block {
        let mut message = block.message.clone();
        change(&mut message);
        self.sign_block(message)
    }

    fn gossip_error(&self, block: &Block) -> ImportError {
        let outcome = self.verify_block_for_gossip(block, BlockSource::Gossip, block.message.slot);
        outcome.err().unwrap()
    }

    /// The result for a message that arrives while these slots may be current.
    fn acceptance(
        &mut self,
        message: impl Into<PoolMessage<Minimal>>,
        [first, last]: [u64; 2],
    ) -> MessageAcceptance {
        let context = VerificationContext {
            view: self.chain.view(),
            blocks: self.verifier.clone(),
            now: Slot(first)..=Slot(last),
        };
        let mut results = self
            .pools
            .admit(&[message.into()], PublishRoute::Gossip, &context);
        results
            .remove(0)
            .map_or_else(|it| it.acceptance(), |_| Accept)
    }

    fn signed_exit(&self, index: u64, epoch: u64) -> Operation<Minimal> {
        let message = VoluntaryExit {
            epoch: Epoch(epoch),
            validator_index: ValidatorIndex(index),
        };
        let signature = self.sign_in(
            [message.validator_index],
            &message,
            DomainType::VoluntaryExit,
            self.chain.config.capella_fork_version,
        );
        Operation::Exit(SignedVoluntaryExit { message, signature })
    }

    /// The pool's one aggregate, as each of the first two members of its committee would send it.
    fn aggregates_of_two_senders(&mut self, slot: u64) -> [PoolMessage<Minimal>; 2] {
        let aggregate = self.pools.aggregates(|_, _, _| true).remove(0);
        let members = self.attestations(slot);
        let slot = Slot(slot);
        [0, 1].map(|position| {
            let sender = members[position].attester_index;
            let message = AggregateAndProof {
                aggregator_index: sender,
                aggregate: aggregate.clone(),
                selection_proof: self.sign([sender], &slot, DomainType::SelectionProof, slot),
            };
            let signature = self.sign([sender], &message, DomainType::AggregateAndProof, slot);
            PoolMessage::Aggregate(Box::new(SignedAggregateAndProof { message, signature }))
        })
    }
}

#[test]
fn a_wrong_timestamp_or_too_many_blobs_is_rejected_and_leaves_the_slot_open() {
    for fork_epoch in [0, 9] {
        let mut node = Node::forking_at(fork_epoch);
        let block = node.propose(1, 0);
        let late = node.altered(&block, |it| it.body.execution_payload.timestamp += 1);
        assert!(matches!(
            node.gossip_error(&late),
            ImportError::Invalid(BlockError::WrongPayloadTimestamp { .. })
        ));
        let crowded = node.altered(&block, |it| {
            for _ in 0..=node.chain.config.max_blobs_at(Epoch(0)) {
                let commitments = &mut it.body.blob_kzg_commitments;
                commitments.push(Default::default()).unwrap();
            }
        });
        assert!(matches!(
            node.gossip_error(&crowded),
            ImportError::Invalid(BlockError::TooManyBlobs { .. })
        ));
        node.receive(&block, BlockSource::Gossip, true).unwrap();
    }
}

#[test]
fn what_builds_on_a_failed_block_is_rejected_but_not_what_builds_on_a_bad_payload() {
    let mut source = Node::forking_at(9);
    let blocks = source.run(1..3, 0..0);
    let attestation = source.attestations(2).remove(0);
    let mut node = Node::forking_at(9);
    let failed = node.altered(&blocks[0], |it| it.state_root = Root::ZERO);
    node.receive(&failed, BlockSource::Gossip, true)
        .unwrap_err();
    node.verifier.note_invalid(root(&blocks[0]));
    for (parent, expected) in [(&failed, [Reject; 2]), (&blocks[0], [Suspect, Ignore])] {
        let child = node.altered(&blocks[1], |it| it.parent_root = root(parent));
        let attestation = node.resign(&attestation, |it| it.beacon_block_root = root(parent));
        let results = [
            node.gossip_error(&child).acceptance(),
            node.acceptance(PoolMessage::Attestation(attestation, None), [2, 2]),
        ];
        assert_eq!(results, expected);
    }
}

#[test]
fn a_block_that_bypasses_finality_is_rejected_only_before_the_fork() {
    for (fork_epoch, end, expected) in [(9, 34, Reject), (0, 6, Suspect)] {
        let mut node = Node::forking_at(fork_epoch);
        let blocks = node.run(1..end, EVERYONE);
        assert!(node.slots()[2] > 1);
        let next = node.propose(end, 0);
        let rival = node.altered(&next, |it| it.parent_root = root(&blocks[0]));
        assert_eq!(node.gossip_error(&rival).acceptance(), expected);
    }
}

#[test]
fn an_aggregate_is_known_by_those_that_arrived_and_not_by_the_pools_own() {
    let mut node = Node::forking_at(9);
    node.run(1..2, EVERYONE);
    let aggregates = node.aggregates_of_two_senders(1);
    // By now the pool has merged the same attestations.
    node.on_slot(4);
    let context = VerificationContext {
        view: node.chain.view(),
        blocks: node.verifier.clone(),
        now: Slot(4)..=Slot(4),
    };
    assert_eq!(
        node.pools
            .admit(&aggregates, PublishRoute::Gossip, &context),
        [Ok(vec![Topic::Aggregate]), Err(MessageError::AlreadyKnown)]
    );
}

#[test]
fn a_forged_second_attestation_is_ignored_but_counts_as_an_offence() {
    let mut node = Node::forking_at(9);
    let mut attestation = node.attestations(1).remove(0);
    let first = PoolMessage::Attestation(attestation.clone(), None);
    let shufflings = ShufflingCache::default();
    node.cost(first, &shufflings).0.unwrap();
    attestation.data.source.root = Root::repeat_byte(1);
    let second = PoolMessage::Attestation(attestation, None);
    let error = node.cost(second, &shufflings).0.unwrap_err();
    assert_eq!((error.acceptance(), error.is_offence()), (Ignore, true));
}

#[test]
fn an_exit_is_not_rejected_if_an_honest_peer_could_have_relayed_it() {
    let mut source = Node::new();
    let exit = source.signed_exit(3, 0);
    assert_eq!(source.acceptance(exit.clone(), [0, 0]), Accept);
    let blocks = source.run(1..6, EVERYONE);
    assert_eq!(source.acceptance(exit.clone(), [5, 5]), Ignore, "seen");

    let mut node = Node::new();
    node.receive(&blocks[0], BlockSource::Rpc, false).unwrap();
    assert_eq!(node.acceptance(exit.clone(), [1, 1]), Ignore, "a new block");
    for block in &blocks[1..] {
        node.receive(block, BlockSource::Rpc, false).unwrap();
    }
    assert_eq!(node.acceptance(exit, [5, 5]), Reject, "a justified block");

    let early = node.signed_exit(4, 1);
    assert_eq!(node.acceptance(early.clone(), [7, 7]), Reject);
    assert_eq!(node.acceptance(early, [7, 8]), Ignore, "a fast clock");

    let stranger = node.signed_exit(VALIDATORS, 0);
    assert_eq!(node.acceptance(stranger.clone(), [13, 13]), Reject);
    assert_eq!(node.acceptance(stranger, [14, 14]), Ignore, "a stale head");
}
