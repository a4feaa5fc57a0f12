//! The messages that the message pools take: all that validators sign, except blocks and votes.

use network::Topic;
use serde::Serialize;
use serde_json::json;
use ssz::{Decode, DecodeError, Encode};
use types::{
    AttesterSlashing, CrossForkSlashing, Preset, ProposerSlashing, Root, SignedAggregateAndProof,
    SignedBlsToExecutionChange, SignedContributionAndProof, SignedVoluntaryExit, SingleAttestation,
    SyncBundle, SyncCommitteeMessage, VoteSlashing,
};

use crate::chain::ChainEvent;

/// A message from gossip or the API. The `Option` is the subnet that it arrived on, if any.
#[derive(Debug, Clone)]
pub(crate) enum PoolMessage<P: Preset> {
    Attestation(SingleAttestation, Option<u64>),
    Aggregate(Box<SignedAggregateAndProof<P>>),
    Sync(SyncCommitteeMessage, Option<u64>),
    Contribution(Box<SignedContributionAndProof<P>>),
    SyncBundle(SyncBundle<P>),
    Operation(Box<Operation<P>>),
}

/// An exit, a credential change or a slashing.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(untagged, bound = "")]
pub(crate) enum Operation<P: Preset> {
    Exit(SignedVoluntaryExit),
    BlsChange(SignedBlsToExecutionChange),
    ProposerSlashing(ProposerSlashing),
    AttesterSlashing(AttesterSlashing<P>),
    VoteSlashing(VoteSlashing),
    CrossForkSlashing(CrossForkSlashing<P>),
}

impl<P: Preset> Operation<P> {
    pub(crate) fn topic(&self) -> Topic {
        match self {
            Self::Exit(_) => Topic::Exit,
            Self::BlsChange(_) => Topic::BlsChange,
            Self::ProposerSlashing(_) => Topic::ProposerSlashing,
            Self::AttesterSlashing(_) => Topic::AttesterSlashing,
            Self::VoteSlashing(_) => Topic::VoteSlashing,
            Self::CrossForkSlashing(_) => Topic::CrossForkSlashing,
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        match self {
            Self::Exit(it) => it.as_ssz_bytes(),
            Self::BlsChange(it) => it.as_ssz_bytes(),
            Self::ProposerSlashing(it) => it.as_ssz_bytes(),
            Self::AttesterSlashing(it) => it.as_ssz_bytes(),
            Self::VoteSlashing(it) => it.as_ssz_bytes(),
            Self::CrossForkSlashing(it) => it.as_ssz_bytes(),
        }
    }
}

impl<P: Preset> From<Operation<P>> for PoolMessage<P> {
    fn from(operation: Operation<P>) -> Self {
        Self::Operation(Box::new(operation))
    }
}

impl<P: Preset> PoolMessage<P> {
    /// The event stream's topics for pool messages.
    pub(crate) const EVENTS: [&str; 9] = [
        "single_attestation",
        "attestation",
        "contribution_and_proof",
        "voluntary_exit",
        "bls_to_execution_change",
        "proposer_slashing",
        "attester_slashing",
        "vote_slashing",
        "cross_fork_slashing",
    ];

    /// Decodes the SSZ of a gossip message on `topic`.
    pub(crate) fn decode(topic: Topic, bytes: &[u8]) -> Result<Self, DecodeError> {
        fn read<T: Decode>(bytes: &[u8]) -> Result<T, DecodeError> {
            T::from_ssz_bytes(bytes)
        }
        Ok(match topic {
            Topic::Attestation(subnet) => Self::Attestation(read(bytes)?, Some(subnet)),
            Topic::Aggregate => Self::Aggregate(Box::new(read(bytes)?)),
            Topic::SyncMessage(subnet) => Self::Sync(read(bytes)?, Some(subnet)),
            Topic::Contribution => Self::Contribution(Box::new(read(bytes)?)),
            Topic::SyncBundle => Self::SyncBundle(read(bytes)?),
            Topic::Exit => Operation::Exit(read(bytes)?).into(),
            Topic::BlsChange => Operation::BlsChange(read(bytes)?).into(),
            Topic::ProposerSlashing => Operation::ProposerSlashing(read(bytes)?).into(),
            Topic::AttesterSlashing => Operation::AttesterSlashing(read(bytes)?).into(),
            Topic::VoteSlashing => Operation::VoteSlashing(read(bytes)?).into(),
            Topic::CrossForkSlashing => Operation::CrossForkSlashing(read(bytes)?).into(),
            _ => return Err(DecodeError::BytesInvalid(format!("no pool takes {topic}"))),
        })
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        match self {
            Self::Attestation(it, _) => it.as_ssz_bytes(),
            Self::Aggregate(it) => it.as_ssz_bytes(),
            Self::Sync(it, _) => it.as_ssz_bytes(),
            Self::Contribution(it) => it.as_ssz_bytes(),
            Self::SyncBundle(it) => it.as_ssz_bytes(),
            Self::Operation(it) => it.encode(),
        }
    }

    /// Whether verifying it can take a sum of all validators' public keys.
    pub(crate) fn is_costly(&self) -> bool {
        matches!(self, Self::Operation(it) if it.is_costly())
    }

    /// The block that must be imported before this attestation can be verified.
    pub(crate) fn block(&self) -> Option<Root> {
        match self {
            Self::Attestation(it, _) => Some(it.data.beacon_block_root),
            Self::Aggregate(it) => Some(it.message.aggregate.data.beacon_block_root),
            _ => None,
        }
    }

    /// The message's event for the event stream, if it has one.
    pub(crate) fn event(&self) -> Option<ChainEvent> {
        let (topic, data) = match self {
            Self::Attestation(it, _) => ("single_attestation", json!(it)),
            Self::Aggregate(it) => ("attestation", json!(it.message.aggregate)),
            Self::Contribution(it) => ("contribution_and_proof", json!(it)),
            // An operation's event is named as its gossip topic is.
            Self::Operation(it) => (
                Self::EVENTS
                    .into_iter()
                    .find(|name| *name == it.topic().to_string())?,
                json!(it),
            ),
            Self::Sync(..) | Self::SyncBundle(_) => return None,
        };
        Some(ChainEvent { topic, data })
    }
}
