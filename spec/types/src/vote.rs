//! Wonderboom's votes, and what the state remembers of them.
//!
//! See "Containers" in `spec/wonderboom/beacon-chain.md`.

use bitmap::{BitSet, Encoding};
use serde_utils::{quoted_u8, quoted_u64};
use ssz_types::VariableList;
use ssz_types::serde_utils::hex_var_list;
use typenum::U16777216;

use crate::{IndexedAttestation, Root, SignatureBytes, Slot};

containers! {
    /// A slot and the latest block at or before it.
    #[derive(Copy, Default, Eq, PartialOrd, Ord, Hash)]
    pub struct SlotCheckpoint {
        slot: Slot,
        root: Root,
    }

    /// What a validator signs in each slot: a Casper FFG link, whose target is also its head.
    #[derive(Copy, Default, Eq, PartialOrd, Ord, Hash)]
    pub struct VoteData {
        /// A justified checkpoint.
        source: SlotCheckpoint,
        /// The slot of the vote, and the voter's head in it.
        target: SlotCheckpoint,
    }

    /// The votes of many validators for the same data, as a block holds them.
    pub struct VoteAggregate {
        data: VoteData,
        /// What `participants` lists: see [`bitmap::Encoding`].
        #[serde(with = "quoted_u8")]
        encoding: u8,
        /// A portable Roaring bitmap of validator indices.
        #[serde(with = "hex_var_list")]
        participants: VariableList<u8, U16777216>,
        signature: SignatureBytes,
    }

    /// What a validator with a seat on a tree committee signs, to learn whether it is one of that
    /// committee's secret representatives.
    #[derive(Copy)]
    pub struct SeatSelection {
        slot: Slot,
        /// The committee's level in the tree. Level 0 aggregates the leaf groups.
        #[serde(with = "quoted_u64")]
        level: u64,
        /// The committee's index in its level.
        #[serde(with = "quoted_u64")]
        index: u64,
    }

    /// Evidence of a double vote or a surround vote.
    pub struct VoteSlashing {
        vote_1: VoteAggregate,
        vote_2: VoteAggregate,
    }

    /// Evidence that a vote surrounds an attestation from before the fork.
    pub struct CrossForkSlashing<P> {
        vote: VoteAggregate,
        attestation: IndexedAttestation<P>,
    }

    /// The votes that this chain has included for one past slot, by validator index.
    pub struct SlotVotes {
        slot: Slot,
        /// The chain's latest justified checkpoint when the slot ended: a matching vote's source.
        source: SlotCheckpoint,
        /// The validators with a vote for this slot in the chain. These count for rewards.
        included: BitSet,
        /// Those whose vote names `source` and this chain's block. These count for justification.
        matching: BitSet,
    }
}

impl VoteAggregate {
    /// An aggregate with a bitmap from [`bitmap::encode_signers`]; `None` if that is too long for
    /// the container.
    pub fn new(
        data: VoteData,
        (encoding, bitmap): (Encoding, Vec<u8>),
        signature: SignatureBytes,
    ) -> Option<Self> {
        Some(Self {
            data,
            encoding: encoding as u8,
            participants: bitmap.try_into().ok()?,
            signature,
        })
    }
}

impl VoteData {
    /// Whether signing both is a double vote, or `self` surrounds `other`.
    pub fn is_slashable_vote_data(&self, other: &Self) -> bool {
        let double_vote = self != other && self.target.slot == other.target.slot;
        double_vote
            || (self.source.slot < other.source.slot && other.target.slot < self.target.slot)
    }
}
