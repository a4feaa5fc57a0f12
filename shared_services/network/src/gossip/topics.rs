//! The gossip topics, and who follows which of them when.

use std::fmt;
use std::str::FromStr;

use environment::{Testnet, wonderboom_fork_slot};
use libp2p::gossipsub::IdentTopic;
use tree_hash::TreeHash;
use types::constants::{ATTESTATION_SUBNET_COUNT, SYNC_COMMITTEE_SUBNET_COUNT};
use types::{Epoch, ForkData, ForkDigest, ForkName, Slot};

use crate::codec::MAX_MESSAGE_BYTES;
use crate::identity::Role;

/// A gossip topic, apart from its fork digest. It displays as its name in the specification.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// `beacon_block`.
    Block,
    /// `voluntary_exit`.
    Exit,
    /// `bls_to_execution_change`.
    BlsChange,
    /// `proposer_slashing`.
    ProposerSlashing,
    /// `attester_slashing`.
    AttesterSlashing,
    /// `sync_committee_{subnet_id}`.
    SyncMessage(u64),
    /// `sync_committee_contribution_and_proof`.
    Contribution,
    /// `beacon_attestation_{subnet_id}`, which ends at the fork.
    Attestation(u64),
    /// `beacon_aggregate_and_proof`, which ends at the fork.
    Aggregate,
    /// `vote_report`: the signed reports of the tree's top level.
    Report,
    /// `gateway_record`.
    Record,
    /// `region_change`, on a network that has regions.
    RegionChange,
    /// `sync_bundle`, which starts at the fork.
    SyncBundle,
    /// `vote_slashing`, which starts at the fork.
    VoteSlashing,
    /// `cross_fork_slashing`, which starts at the fork.
    CrossForkSlashing,
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Block => "beacon_block",
            Self::Exit => "voluntary_exit",
            Self::BlsChange => "bls_to_execution_change",
            Self::ProposerSlashing => "proposer_slashing",
            Self::AttesterSlashing => "attester_slashing",
            Self::SyncMessage(subnet) => return write!(f, "sync_committee_{subnet}"),
            Self::Contribution => "sync_committee_contribution_and_proof",
            Self::Attestation(subnet) => return write!(f, "beacon_attestation_{subnet}"),
            Self::Aggregate => "beacon_aggregate_and_proof",
            Self::Report => "vote_report",
            Self::Record => "gateway_record",
            Self::RegionChange => "region_change",
            Self::SyncBundle => "sync_bundle",
            Self::VoteSlashing => "vote_slashing",
            Self::CrossForkSlashing => "cross_fork_slashing",
        })
    }
}

/// Parses the name of a topic on which a gateway publishes for its operator, and of no other.
impl FromStr for Topic {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        Self::of_both_forks()
            .chain(Self::AFTER_THE_FORK)
            .find(|topic| topic.to_string() == name)
            .ok_or(())
    }
}

impl Topic {
    const AFTER_THE_FORK: [Self; 3] = [
        Self::SyncBundle,
        Self::VoteSlashing,
        Self::CrossForkSlashing,
    ];

    fn of_both_forks() -> impl Iterator<Item = Self> {
        let global = [
            Self::Exit,
            Self::BlsChange,
            Self::ProposerSlashing,
            Self::AttesterSlashing,
            Self::Contribution,
        ];
        global
            .into_iter()
            .chain((0..SYNC_COMMITTEE_SUBNET_COUNT).map(Self::SyncMessage))
    }

    /// The topics that a role subscribes to in an epoch. A beacon node is on every subnet, and a
    /// gateway only on the tree's own topics.
    pub(super) fn followed_by(role: Role, testnet: &Testnet, epoch: Epoch) -> Vec<Self> {
        let mut topics = Vec::new();
        // Records must have spread by the fork's first slot.
        if wonderboom_fork_slot(&testnet.config).is_some() {
            topics.extend([Self::Report, Self::Record]);
            if testnet.config.wonderboom_regions {
                topics.push(Self::RegionChange);
            }
        }
        if role == Role::BeaconNode {
            topics.extend(Self::of_both_forks().chain([Self::Block]));
            if testnet.config.fork_name_at(epoch) == ForkName::Fulu {
                topics.extend((0..ATTESTATION_SUBNET_COUNT).map(Self::Attestation));
                topics.push(Self::Aggregate);
            } else {
                topics.extend(Self::AFTER_THE_FORK);
            }
        }
        topics
    }

    /// The slot in a message's SSZ, if that decides the fork digest under which it travels.
    pub(super) fn slot_in(self, message: &[u8]) -> Option<Slot> {
        // A container of variable size is behind a 4-byte offset, and its signature.
        const SIGNED: usize = 4 + 96;
        let position = match self {
            Self::SyncMessage(_) => 0,
            // After the aggregator's index.
            Self::Contribution => 8,
            // After the committee's index and the attester's.
            Self::Attestation(_) => 16,
            Self::Block => SIGNED,
            // After the aggregator's index, its aggregate's offset and its selection proof, and the
            // offset of the aggregation bits.
            Self::Aggregate => SIGNED + 8 + SIGNED + 4,
            _ => return None,
        };
        let bytes = message.get(position..)?.first_chunk()?;
        Some(Slot(u64::from_le_bytes(*bytes)))
    }

    /// The topic's full name in an epoch. Only those that gateways follow never change.
    pub(crate) fn name_in(self, testnet: &Testnet, epoch: Epoch) -> IdentTopic {
        match self {
            Self::Report | Self::Record | Self::RegionChange => self.compute_topic(testnet),
            _ => self.with_digest(testnet.fork_digest(epoch)),
        }
    }

    /// The full name of a topic that gateways follow. Its digest leaves out the blob schedule.
    fn compute_topic(self, testnet: &Testnet) -> IdentTopic {
        let fork_data = ForkData {
            current_version: testnet.config.wonderboom_fork_version,
            genesis_validators_root: testnet.genesis_validators_root,
        };
        let [a, b, c, d, ..] = fork_data.tree_hash_root().0;
        self.with_digest(ForkDigest::new([a, b, c, d]))
    }

    fn with_digest(self, digest: ForkDigest) -> IdentTopic {
        IdentTopic::new(format!("/eth2/{digest:x}/{self}/ssz_snappy"))
    }

    /// An upper bound on the SSZ size of a valid message.
    pub(crate) fn max_bytes(self) -> usize {
        match self {
            Self::Exit | Self::BlsChange | Self::ProposerSlashing | Self::Attestation(_) => 512,
            Self::SyncMessage(_) | Self::Contribution | Self::SyncBundle => 512,
            Self::Aggregate => 32 << 10,
            // Two attestations, each with all 131,072 attesters of a slot.
            Self::AttesterSlashing => (2 << 20) + 512,
            _ => MAX_MESSAGE_BYTES,
        }
    }
}

#[cfg(test)]
mod tests {
    use ssz::{Decode, Encode};
    use types::{
        AggregateAndProof, Attestation, AttestationData, BeaconBlock, ContributionAndProof,
        Minimal, Root, SignatureBytes, SignedAggregateAndProof, SignedBeaconBlock,
        SignedContributionAndProof, SingleAttestation, SyncCommitteeContribution,
        SyncCommitteeMessage, ValidatorIndex,
    };

    use super::*;

    #[test]
    fn the_slot_is_read_from_each_kind_of_message() {
        let slot = Slot(0x0102_0304_0506_0708);
        let signature = SignatureBytes::ZERO;
        let data = AttestationData {
            slot,
            ..Default::default()
        };
        let block = SignedBeaconBlock::<Minimal> {
            message: BeaconBlock {
                slot,
                ..Default::default()
            },
            signature,
        };
        let aggregate = SignedAggregateAndProof::<Minimal> {
            message: AggregateAndProof {
                aggregator_index: ValidatorIndex(1),
                aggregate: Attestation {
                    aggregation_bits: Decode::from_ssz_bytes(&[0b11]).unwrap(),
                    data,
                    signature,
                    committee_bits: Default::default(),
                },
                selection_proof: signature,
            },
            signature,
        };
        let attestation = SingleAttestation {
            committee_index: 1,
            attester_index: ValidatorIndex(1),
            data,
            signature,
        };
        let contribution = SignedContributionAndProof::<Minimal> {
            message: ContributionAndProof {
                aggregator_index: ValidatorIndex(1),
                contribution: SyncCommitteeContribution {
                    slot,
                    beacon_block_root: Root::ZERO,
                    subcommittee_index: 1,
                    aggregation_bits: Default::default(),
                    signature,
                },
                selection_proof: signature,
            },
            signature,
        };
        let sync = SyncCommitteeMessage {
            slot,
            beacon_block_root: Root::ZERO,
            validator_index: ValidatorIndex(1),
            signature,
        };
        for (topic, bytes) in [
            (Topic::Block, block.as_ssz_bytes()),
            (Topic::Aggregate, aggregate.as_ssz_bytes()),
            (Topic::Attestation(1), attestation.as_ssz_bytes()),
            (Topic::Contribution, contribution.as_ssz_bytes()),
            (Topic::SyncMessage(1), sync.as_ssz_bytes()),
        ] {
            assert_eq!(topic.slot_in(&bytes), Some(slot), "{topic}");
            assert_eq!(topic.slot_in(&bytes[..7]), None);
        }
    }
}
