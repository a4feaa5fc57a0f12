//! From a slashable message to the block that punishes it.

use types::{
    AggregateAndProof, AttestationData, BeaconBlockHeader, BitSet, DomainType, Epoch,
    IndexedAttestation, Minimal, ProposerSlashing, Root, SignatureBytes, SignedAggregateAndProof,
    SignedBeaconBlockHeader, SingleAttestation, Slot, SlotCheckpoint, ValidatorIndex, VoteData,
};

use super::*;
use crate::gossip_verification::{Operation, ShufflingCache};
use crate::slasher::Slasher;

const FORK_SLOT: u64 = 32;

impl Node {
    /// A slot's search. Returns the topic of each piece of evidence, all of which the pools must
    /// take.
    fn search(
        &mut self,
        slasher: &mut Slasher,
        in_blocks: &[IndexedAttestation<Minimal>],
    ) -> Vec<Topic> {
        slasher.observe_attestations(self.pools.take_observed_attestations(), in_blocks);
        let head = self.chain.view().head_state.clone();
        let due = slasher.due::<Minimal>(
            self.chain.slot,
            head.get_slashed_indices(),
            head.validators.len(),
        );
        due.iter()
            .flat_map(|it| {
                self.admit(it.evidence().unwrap(), PublishRoute::Gossip)
                    .unwrap()
            })
            .collect()
    }

    /// Who is slashed after this many more blocks.
    fn slashed_within(&mut self, mut blocks: u64) -> Vec<ValidatorIndex> {
        let mut slot = self.chain.slot;
        while blocks > 0 {
            slot = slot.saturating_add(1);
            let state = self.chain.view().state_at(slot).unwrap();
            if !state
                .get_slashed_indices()
                .contains(state.proposer_at(slot).unwrap().as_usize())
            {
                let block = self.propose(slot.0, 0);
                self.receive(&block, BlockSource::Gossip, true).unwrap();
                blocks -= 1;
            }
        }
        self.chain
            .view()
            .head_state
            .get_slashed_indices()
            .iter()
            .map(ValidatorIndex::from)
            .collect()
    }

    pub(super) fn resign(
        &self,
        honest: &SingleAttestation,
        change: impl Fn(&mut AttestationData),
    ) -> SingleAttestation {
        let mut data = honest.data;
        change(&mut data);
        let signature = self.sign(
            [honest.attester_index],
            &data,
            DomainType::BeaconAttester,
            data.slot,
        );
        SingleAttestation {
            data,
            signature,
            ..honest.clone()
        }
    }

    fn receive_attestation(
        &mut self,
        attestation: &SingleAttestation,
    ) -> Result<Vec<Topic>, MessageError> {
        self.admit(
            PoolMessage::Attestation(attestation.clone(), None),
            PublishRoute::Gossip,
        )
    }

    fn votes_of(&self, data: VoteData, voters: &[ValidatorIndex]) -> tree::VerifiedVotes {
        let signature = self.sign(
            voters.iter().copied(),
            &data,
            DomainType::Vote,
            data.target.slot,
        );
        let signers = BitSet::from_members(0, voters.iter().map(|index| index.as_usize()));
        tree::VerifiedVotes {
            data,
            signers,
            signature,
        }
    }

    pub(super) fn double_proposal(&self, proposer_index: ValidatorIndex) -> Operation<Minimal> {
        let [signed_header_1, signed_header_2] = [1, 2].map(|byte| {
            let message = BeaconBlockHeader {
                proposer_index,
                body_root: Root::repeat_byte(byte),
                ..Default::default()
            };
            let signature = self.sign(
                [proposer_index],
                &message,
                DomainType::BeaconProposer,
                Slot(0),
            );
            SignedBeaconBlockHeader { message, signature }
        });
        Operation::ProposerSlashing(ProposerSlashing {
            signed_header_1,
            signed_header_2,
        })
    }
}

fn sorted(attestations: &[SingleAttestation]) -> Vec<ValidatorIndex> {
    let mut attesters = Vec::from_iter(attestations.iter().map(|it| it.attester_index));
    attesters.sort_unstable();
    attesters
}

#[test]
fn a_double_attestation_is_slashed_whatever_gossips_rules_say_of_either_half() {
    let mut node = Node::forking_at(9);
    let mut slasher = Slasher::default();
    let parent = root(&node.run(1..3, EVERYONE)[1]);
    let block = node.propose(3, 0);
    node.receive(&block, BlockSource::Gossip, true).unwrap();
    let honest = node.attestations(3);
    let unknown = |it| node.resign(it, |data| data.beacon_block_root = Root::repeat_byte(7));
    let first = unknown(&honest[0]);
    let second = unknown(&honest[4]);
    let rival = node.resign(&honest[1], |data| data.beacon_block_root = parent);
    let off_chain = node.resign(&honest[2], |data| data.target.root = parent);
    let other_slot = node.resign(&honest[3], |data| data.slot = Slot(2));

    assert_eq!(
        [&first, &second].map(|it| node.receive_attestation(it)),
        [
            Err(MessageError::UnknownBlock),
            Err(MessageError::UnknownBlock)
        ]
    );
    // The fifth has signed only the one for an unknown block, and the sixth only the honest one.
    assert!(
        [0, 1, 2, 3, 5]
            .iter()
            .all(|position| node.receive_attestation(&honest[*position]).is_ok())
    );
    for second in [rival, off_chain, other_slot] {
        assert_eq!(
            node.receive_attestation(&second),
            Err(MessageError::AlreadyKnown),
            "it is not passed on"
        );
    }
    assert_eq!(node.search(&mut slasher, &[]), [Topic::AttesterSlashing; 4]);
    assert_eq!(node.slashed_within(5), sorted(&honest[..4]));
}

#[test]
fn an_aggregate_that_is_not_passed_on_and_a_block_convict_their_attesters() {
    let mut node = Node::forking_at(9);
    let mut slasher = Slasher::default();
    node.run(1..2, EVERYONE);
    let honest = node.attestations(1);
    let signed = |positions: Range<usize>, byte| {
        let data = AttestationData {
            beacon_block_root: Root::repeat_byte(byte),
            ..honest[0].data
        };
        (
            data,
            node.sign(
                sorted(&honest[positions]),
                &data,
                DomainType::BeaconAttester,
                Slot(1),
            ),
        )
    };
    let (data, signature) = signed(2..4, 8);
    let in_block = IndexedAttestation {
        attesting_indices: sorted(&honest[2..4]).try_into().unwrap(),
        data,
        signature,
    };
    let mut aggregate = node.pools.aggregates(|_, _, _| true).remove(0);
    (aggregate.data, aggregate.signature) = signed(0..2, 7);
    (2..honest.len()).for_each(|position| aggregate.aggregation_bits.set(position, false).unwrap());
    // Only the attesters' signature is evidence.
    let message = AggregateAndProof {
        aggregator_index: honest[5].attester_index,
        aggregate,
        selection_proof: SignatureBytes::ZERO,
    };
    let message = PoolMessage::Aggregate(Box::new(SignedAggregateAndProof {
        message,
        signature: SignatureBytes::ZERO,
    }));
    let shufflings = ShufflingCache::default();
    assert_eq!(
        node.cost(
            PoolMessage::Attestation(honest[0].clone(), None),
            &shufflings
        ),
        (Err(MessageError::AlreadyKnown), 0)
    );
    assert_eq!(
        node.cost(message.clone(), &shufflings),
        (Err(MessageError::UnknownBlock), 1)
    );
    assert_eq!(
        node.cost(message, &shufflings),
        (Err(MessageError::UnknownBlock), 0)
    );
    assert_eq!(
        node.search(&mut slasher, &[in_block]),
        [Topic::AttesterSlashing; 2]
    );
    assert_eq!(node.slashed_within(3), sorted(&honest[..4]));
}

#[test]
fn an_attestation_around_an_earlier_one_is_slashed() {
    let mut node = Node::forking_at(9);
    let mut slasher = Slasher::default();
    node.run(1..32, EVERYONE);
    assert_eq!(node.search(&mut slasher, &[]), []);
    let honest = node.attestations(32);
    let around = node.resign(&honest[0], |data| data.source.epoch = Epoch(1));
    assert!(
        [&around, &honest[1]]
            .iter()
            .all(|it| node.receive_attestation(it).is_ok())
    );
    assert_eq!(node.search(&mut slasher, &[]), [Topic::AttesterSlashing]);
    assert_eq!(node.slashed_within(2), [around.attester_index]);
}

#[test]
fn double_votes_and_a_vote_around_an_attestation_are_slashed_after_the_fork() {
    let mut node = Node::forking_at(4);
    let mut slasher = Slasher::default();
    node.run(1..FORK_SLOT + 1, EVERYONE);
    let honest = node.chain.view().get_vote_data(Slot(FORK_SLOT)).unwrap();
    let rival = VoteData {
        target: SlotCheckpoint {
            root: Root::ZERO,
            ..honest.target
        },
        ..honest
    };
    let around = VoteData {
        source: SlotCheckpoint::default(),
        ..honest
    };
    let across = ValidatorIndex(3);
    let twice = ValidatorIndex(4);
    let others = Vec::from_iter(
        EVERYONE
            .map(ValidatorIndex)
            .filter(|index| *index != across),
    );
    assert_eq!(node.search(&mut slasher, &[]), []);
    slasher.observe_votes::<Minimal>(&[node.votes_of(honest, &others)]);
    assert_eq!(node.search(&mut slasher, &[]), []);
    slasher.observe_votes::<Minimal>(&[
        node.votes_of(around, &[across]),
        node.votes_of(rival, &[twice]),
    ]);
    assert_eq!(
        node.search(&mut slasher, &[]),
        [Topic::CrossForkSlashing, Topic::VoteSlashing]
    );
    assert_eq!(node.slashed_within(1), [across, twice]);
}

#[test]
fn a_block_takes_the_evidence_against_the_most_validators_and_the_rest_waits() {
    let mut node = Node::new();
    node.run(1..2, EVERYONE);
    let mut slasher = Slasher::default();
    let vote = |byte| VoteData {
        target: SlotCheckpoint {
            slot: Slot(1),
            root: Root::repeat_byte(byte),
        },
        ..Default::default()
    };
    let groups = [&[0][..], &[1], &[7, 8, 9]]
        .map(|group| Vec::from_iter(group.iter().copied().map(ValidatorIndex)));
    for (group, byte) in groups.iter().zip(1..) {
        slasher.observe_votes::<Minimal>(&[
            node.votes_of(vote(0), group),
            node.votes_of(vote(byte), group),
        ]);
        assert_eq!(node.search(&mut slasher, &[]), [Topic::VoteSlashing]);
    }
    assert_eq!(node.slashed_within(1), groups[2]);
    assert_eq!(node.slashed_within(2), groups.concat());
}
