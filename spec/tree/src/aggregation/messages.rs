//! The messages that go up the tree. Nothing in them has been verified.

use ssz_derive::{Decode, Encode};
use types::{SignatureBytes, Slot, VoteData};

use crate::assignment::{CommitteeId, Positions, SeatBits};

/// The most distinct `VoteData` in one report.
pub const MAX_VOTE_DATA: usize = 4;

/// An aggregate signature, with the validators that are said to have signed.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Aggregate {
    /// The signers, within the span of the committee that the message names.
    pub positions: Positions,
    pub signature: SignatureBytes,
}

/// The votes of one gateway's validators in one leaf group, as one signature.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Bundle {
    /// The leaf group's index.
    pub group: u32,
    pub data: VoteData,
    pub votes: Aggregate,
}

/// The two aggregates that a representative forwards for one `VoteData`.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Lanes {
    pub data: VoteData,
    /// Joins the aggregate with the most stake from each child committee.
    pub largest: Aggregate,
    /// Joins the random lane of one randomly drawn seat from each child committee. `None` if that
    /// equals the largest.
    pub random: Option<Aggregate>,
}

impl Lanes {
    /// The largest aggregate, and then the random one if it differs.
    pub(super) fn aggregates(&self) -> impl Iterator<Item = &Aggregate> {
        std::iter::once(&self.largest).chain(&self.random)
    }
}

/// The one message that a representative sends in a slot. Seats of one gateway in one committee
/// share a report if its content is the same for them.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Report {
    pub slot: Slot,
    /// The sender's committee.
    pub committee: CommitteeId,
    /// The seats whose answer this is.
    pub seats: SeatBits,
    /// A selection proof for each seat if representatives are secret. The sender adds them.
    pub proofs: Vec<SignatureBytes>,
    /// The lanes for up to [`MAX_VOTE_DATA`] distinct `VoteData`.
    pub votes: Vec<Lanes>,
}

/// Why a bundle or a report was not accepted. None of these checks needs cryptography.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The message, or a vote in it, is for another slot.
    #[error("it is for slot {0}, not for this tree's")]
    WrongSlot(Slot),
    /// The receiver holds no seat that this leaf group or committee sends to.
    #[error("no seat here listens to {0:?}")]
    NotListening(CommitteeId),
    /// The receiving seats have sent their report.
    #[error("the seat that it is for has sent already")]
    TooLate,
    /// Each seat and each validator may answer only once.
    #[error("a seat or validator that it speaks for has answered already")]
    Repeated,
    /// The report names no seat, or a seat that is not a candidate.
    #[error("it speaks for no seat, or for one that cannot be a representative")]
    NoSeats,
    /// An aggregate has no signer, or its length is not that of the committee's span.
    #[error("its positions are empty or do not fit the committee")]
    BadPositions,
    /// The report repeats a `VoteData`, or has more than [`MAX_VOTE_DATA`].
    #[error("it repeats vote data, or has more than {MAX_VOTE_DATA}")]
    TooMuchData,
}
