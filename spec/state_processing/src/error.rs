//! Every way in which a transition can fail.

use bitmap::EncodingError;
use safe_arith::ArithError;
use types::{Checkpoint, Epoch, ForkName, Region, Root, Slot, SlotCheckpoint, ValidatorIndex};

use crate::Signed;

/// The state cannot do what was asked of it.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    #[error("arithmetic failed: {0:?}")]
    Arithmetic(ArithError),
    #[error("a list is full or too short: {0}")]
    List(String),
    #[error("the state is inconsistent: {0}")]
    Inconsistent(&'static str),
    #[error("the public key of validator {0} is invalid: {1}")]
    InvalidPublicKey(ValidatorIndex, bls::Error),
    #[error("there is no validator {0}")]
    UnknownValidator(ValidatorIndex),
    #[error("no validator is active in epoch {0}")]
    NoActiveValidators(Epoch),
    #[error("the state at slot {state} does not cover slot {wanted}")]
    SlotOutOfRange { state: Slot, wanted: Slot },
    #[error("the state in epoch {state} does not cover epoch {wanted}")]
    EpochOutOfRange { state: Epoch, wanted: Epoch },
    #[error("the state is at slot {state}, which is not before slot {wanted}")]
    SlotNotAhead { state: Slot, wanted: Slot },
    #[error("the state is from before the Wonderboom fork")]
    BeforeFork,
}

/// The block breaks a rule.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum BlockError {
    #[error(transparent)]
    State(#[from] StateError),
    #[error("the signature of {0} is invalid")]
    InvalidSignature(Signed),
    #[error("the block claims state root {claimed}, but the state's is {computed}")]
    WrongStateRoot { claimed: Root, computed: Root },

    #[error("the block is a {block} block, but the state is a {state} state")]
    WrongFork { block: ForkName, state: ForkName },
    #[error("a block must have region changes, even if none, exactly if the state has regions")]
    WrongRegionFields,
    #[error("the block is for slot {block}, but the state is at slot {state}")]
    WrongSlot { block: Slot, state: Slot },
    #[error("slot {block} is not after the parent's slot {parent}")]
    NotAfterParent { block: Slot, parent: Slot },
    #[error("the proposer is validator {expected}, not {claimed}")]
    WrongProposer {
        claimed: ValidatorIndex,
        expected: ValidatorIndex,
    },
    #[error("the parent is {expected}, not {claimed}")]
    WrongParent { claimed: Root, expected: Root },
    #[error("proposer {0} is slashed")]
    ProposerSlashed(ValidatorIndex),

    #[error("the payload's withdrawals are not the expected ones")]
    WrongWithdrawals,
    #[error("the payload's parent is {claimed}, not {expected}")]
    WrongPayloadParent { claimed: Root, expected: Root },
    #[error("the payload's RANDAO mix is {claimed}, not {expected}")]
    WrongPayloadRandao { claimed: Root, expected: Root },
    #[error("the payload's timestamp is {claimed}, not {expected}")]
    WrongPayloadTimestamp { claimed: u64, expected: u64 },
    #[error("the block has {count} blobs, but this network allows {limit}")]
    TooManyBlobs { count: u64, limit: u64 },
    #[error("deposits come as execution requests, not in the block body")]
    LegacyDeposits,

    #[error("the two headers are not different proposals by one validator for one slot")]
    HeadersNotSlashable,
    #[error("the two attestations are neither a double vote nor a surround vote")]
    AttestationsNotSlashable,
    #[error("the two votes are neither a double vote nor a surround vote")]
    VotesNotSlashable,
    #[error("the vote does not surround an attestation from before the fork")]
    NotSlashableAcrossFork,
    #[error("the evidence names no slashable validator")]
    NobodySlashable,
    #[error("evidence must use encoding 0, not {0}")]
    EvidenceEncoding(u8),

    #[error("the attesting indices are empty, unsorted, repeated or outside the registry")]
    BadAttestingIndices,
    #[error("the attestation targets epoch {target}, which is not the current or previous epoch")]
    AttestationEpochClosed { target: Epoch },
    #[error("the attestation targets epoch {target}, which does not hold its slot {slot}")]
    AttestationEpochMismatch { target: Epoch, slot: Slot },
    #[error("the attestation targets epoch {target}, which is not before the fork")]
    AttestationAfterFork { target: Epoch },
    #[error("the attestation for slot {slot} is included too early")]
    AttestationTooEarly { slot: Slot },
    #[error("the attestation's data has index {0}, not 0")]
    AttestationIndexNotZero(u64),
    #[error("there is no committee {0}")]
    UnknownCommittee(u64),
    #[error("nobody in committee {0} attests")]
    EmptyCommittee(u64),
    #[error("the attestation has {bits} aggregation bits for {members} committee members")]
    WrongAggregationBits { bits: usize, members: usize },
    #[error("the attestation's source is {claimed:?}, not {expected:?}")]
    WrongAttestationSource {
        claimed: Checkpoint,
        expected: Checkpoint,
    },

    #[error("validator {0} is not active")]
    ExitInactive(ValidatorIndex),
    #[error("validator {0} is already exiting")]
    ExitRepeated(ValidatorIndex),
    #[error("validator {validator} cannot exit before epoch {earliest}")]
    ExitTooEarly {
        validator: ValidatorIndex,
        earliest: Epoch,
    },
    #[error("validator {0} has withdrawals pending")]
    ExitWithPendingWithdrawals(ValidatorIndex),
    #[error("validator {0} does not have BLS withdrawal credentials")]
    NotBlsCredentials(ValidatorIndex),
    #[error("the key is not the withdrawal key of validator {0}")]
    WrongWithdrawalKey(ValidatorIndex),

    #[error("the block's bitmaps take {bytes} bytes, above the limit of {limit}")]
    BitmapsTooLarge { bytes: usize, limit: usize },
    #[error("invalid participants: {0}")]
    Participants(#[from] EncodingError),
    #[error("the vote targets slot {target}, which is before the fork")]
    VoteBeforeFork { target: Slot },
    #[error("a vote for slot {target} cannot be included at slot {block}")]
    VoteSlotClosed { target: Slot, block: Slot },
    #[error("the vote's source slot {from} is not before its target slot {target}")]
    VoteSourceNotBeforeTarget { from: Slot, target: Slot },
    #[error("the vote's source {0:?} is not a justified checkpoint of this chain")]
    VoteSourceNotJustified(SlotCheckpoint),
    #[error("a region change for epoch {change} cannot be included in epoch {block}")]
    RegionChangeWrongEpoch { change: Epoch, block: Epoch },
    #[error("region {0} goes on after a zero")]
    MalformedRegion(Region),

    #[error("the block carries votes for closed slots with more than one source or target")]
    CarriedVotesDiffer,
    #[error("carried votes must use encoding 0, not {0}")]
    CarriedEncoding(u8),
    #[error(
        "the carried votes target slot {target}, which is not after the justified slot {justified}"
    )]
    CarriedTargetNotAhead { target: Slot, justified: Slot },
    #[error(
        "the carried votes target slot {target}, whose epoch's block roots the state no longer has"
    )]
    CarriedTargetForgotten { target: Slot },
    #[error("the carried votes' target {0:?} is not a checkpoint of this chain")]
    CarriedTargetNotOnChain(SlotCheckpoint),
}

impl BlockError {
    /// The name of the broken rule. For Wonderboom's rules, it is the message of the failed
    /// assertion in the specification.
    pub fn rule(&self) -> String {
        let variant = match self {
            Self::WrongRegionFields => "WrongFork".into(),
            Self::State(error) => format!("{error:?}"),
            Self::Participants(EncodingError::Roaring(error)) => format!("{error:?}"),
            Self::Participants(error) => format!("{error:?}"),
            error => format!("{error:?}"),
        };
        variant
            .chars()
            .take_while(char::is_ascii_alphanumeric)
            .collect()
    }
}

impl From<ArithError> for StateError {
    fn from(error: ArithError) -> Self {
        Self::Arithmetic(error)
    }
}

impl From<milhouse::Error> for StateError {
    fn from(error: milhouse::Error) -> Self {
        Self::List(format!("{error:?}"))
    }
}

impl From<ssz_types::Error> for StateError {
    fn from(error: ssz_types::Error) -> Self {
        Self::List(format!("{error:?}"))
    }
}

impl From<ArithError> for BlockError {
    fn from(error: ArithError) -> Self {
        Self::State(error.into())
    }
}

impl From<milhouse::Error> for BlockError {
    fn from(error: milhouse::Error) -> Self {
        Self::State(error.into())
    }
}

/// The specification's `assert`.
pub(crate) fn require<E>(condition: bool, error: E) -> Result<(), E> {
    if condition { Ok(()) } else { Err(error) }
}
