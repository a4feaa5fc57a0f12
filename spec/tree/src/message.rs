//! What travels up the tree. Nothing in here has been verified.

use bitmap::BitSet;
use ssz_derive::{Decode, Encode};
use types::{SignatureBytes, Slot, VoteData};

use crate::CommitteeId;

/// For how many different `VoteData` a seat forwards aggregates.
pub const MAX_VOTE_DATA: usize = 4;

/// Validators, named by their places under one committee. Its length is that committee's span.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
#[ssz(struct_behaviour = "transparent")]
pub struct Positions(pub(crate) BitSet);

impl Positions {
    pub fn new(len: usize, positions: impl IntoIterator<Item = usize>) -> Self {
        Self(BitSet::from_members(len, positions))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_set(&self) -> &BitSet {
        &self.0
    }
}

impl From<BitSet> for Positions {
    fn from(set: BitSet) -> Self {
        Self(set)
    }
}

impl From<Positions> for BitSet {
    fn from(positions: Positions) -> Self {
        positions.0
    }
}

/// Some of a committee's 128 seats, a bit each.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
#[ssz(struct_behaviour = "transparent")]
pub struct SeatBits(u128);

impl SeatBits {
    /// The first 16, which are the representatives unless those are secret.
    pub const PUBLIC: Self = Self(u16::MAX as u128);

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(self) -> impl Iterator<Item = u8> {
        let rests = std::iter::successors(Some(self.0), |bits| Some(bits & bits.wrapping_sub(1)));
        rests
            .take_while(|bits| *bits != 0)
            .map(|bits| bits.trailing_zeros() as u8)
    }

    pub fn is_subset(self, other: Self) -> bool {
        self.0 & !other.0 == 0
    }

    pub(crate) fn is_disjoint(self, other: Self) -> bool {
        self.0 & other.0 == 0
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromIterator<u8> for SeatBits {
    fn from_iter<I: IntoIterator<Item = u8>>(seats: I) -> Self {
        Self(
            seats
                .into_iter()
                .filter_map(|seat| 1u128.checked_shl(seat.into()))
                .fold(0, |all, bit| all | bit),
        )
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Aggregate {
    pub positions: Positions,
    pub signature: SignatureBytes,
}

/// The votes of one gateway's validators in one leaf group, as one signature.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Bundle {
    pub group: u32,
    pub data: VoteData,
    pub votes: Aggregate,
}

/// What a seat forwards for one `VoteData`.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Lanes {
    pub data: VoteData,
    pub largest: Aggregate,
    /// `None` if it equals the largest.
    pub random: Option<Aggregate>,
}

/// The one message that a seat sends. Seats of one gateway that have the same to say share one.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Report {
    pub slot: Slot,
    pub committee: CommitteeId,
    pub seats: SeatBits,
    /// A selection proof for each seat if representatives are secret. The sender adds them.
    pub proofs: Vec<SignatureBytes>,
    pub votes: Vec<Lanes>,
}

/// Why a message was not taken. None of these needs cryptography to find.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("it is for slot {0}, not for this tree's")]
    WrongSlot(Slot),
    #[error("no seat here listens to {0:?}")]
    NotListening(CommitteeId),
    #[error("the seat that it is for has sent already")]
    TooLate,
    #[error("a seat or validator that it speaks for has answered already")]
    Repeated,
    #[error("it speaks for no seat, or for one that cannot be a representative")]
    NoSeats,
    #[error("its positions are empty or do not fit the committee")]
    BadPositions,
    #[error("it repeats vote data, or has more than {MAX_VOTE_DATA}")]
    TooMuchData,
}
