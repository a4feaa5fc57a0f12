//! The gossip topics, and who follows which of them when.

use std::fmt;
use std::str::FromStr;

use environment::{Pipeline, Testnet};
use libp2p::gossipsub::IdentTopic;
use tree_hash::TreeHash;
use types::constants::{ATTESTATION_SUBNET_COUNT, SYNC_COMMITTEE_SUBNET_COUNT};
use types::{Epoch, ForkData, ForkDigest};

use crate::Role;
use crate::codec::MAX_MESSAGE_BYTES;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    Block,
    Exit,
    BlsChange,
    ProposerSlashing,
    AttesterSlashing,
    /// On this subnet.
    SyncMessage(u64),
    Contribution,
    // Only before the fork.
    /// On this subnet.
    Attestation(u64),
    Aggregate,
    // Wonderboom's.
    Report,
    Record,
    RegionChange,
    SyncBundle,
    VoteSlashing,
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

/// Reads the name of a topic on which a gateway publishes for its operator.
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

    /// A beacon node is on every subnet. A gateway relays only the tree's own topics.
    pub(crate) fn followed(role: Role, testnet: &Testnet, epoch: Epoch) -> Vec<Self> {
        let mut topics = Vec::new();
        // Records must have spread by the fork's first slot.
        if Pipeline::fork_slot(&testnet.config).is_some() {
            topics.extend([Self::Report, Self::Record]);
            topics.extend(
                testnet
                    .config
                    .wonderboom_regions
                    .then_some(Self::RegionChange),
            );
        }
        if role == Role::BeaconNode {
            topics.extend(Self::of_both_forks().chain([Self::Block]));
            match Pipeline::in_epoch(&testnet.config, epoch) {
                Pipeline::Committees => topics.extend(
                    (0..ATTESTATION_SUBNET_COUNT)
                        .map(Self::Attestation)
                        .chain([Self::Aggregate]),
                ),
                Pipeline::Tree => topics.extend(Self::AFTER_THE_FORK),
            }
        }
        topics
    }

    /// Gateways stay on their topics for good. The others' names change with the fork digest.
    pub(crate) fn on(self, testnet: &Testnet, epoch: Epoch) -> IdentTopic {
        let digest = if matches!(self, Self::Report | Self::Record | Self::RegionChange) {
            let current_version = testnet.config.wonderboom_fork_version;
            let genesis_validators_root = testnet.genesis_validators_root;
            let [a, b, c, d, ..] = ForkData {
                current_version,
                genesis_validators_root,
            }
            .tree_hash_root()
            .0;
            ForkDigest::new([a, b, c, d])
        } else {
            testnet.fork_digest(epoch)
        };
        IdentTopic::new(format!("/eth2/{digest:x}/{self}/ssz_snappy"))
    }

    /// Above the size of any valid message.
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
