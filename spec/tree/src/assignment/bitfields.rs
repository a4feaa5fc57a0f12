//! Sets of validators and sets of seats, each relative to one committee.

use bitmap::BitSet;
use ssz_derive::{Decode, Encode};

/// A set of validators, with one bit for each position in a committee's span.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
#[ssz(struct_behaviour = "transparent")]
pub struct Positions(pub(crate) BitSet);

impl Positions {
    /// The set of these `positions`, in a span of length `len`.
    pub fn new(len: usize, positions: impl IntoIterator<Item = usize>) -> Self {
        Self(BitSet::from_members(len, positions))
    }

    /// Whether no position is set.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The underlying bits.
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

/// A set of a committee's 128 seats, with one bit for each.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
#[ssz(struct_behaviour = "transparent")]
pub struct SeatBits(u128);

impl SeatBits {
    /// The first 16 seats, which are the representatives in public mode.
    pub const PUBLIC: Self = Self(u16::MAX as u128);

    pub(crate) const ALL: Self = Self(u128::MAX);

    /// Whether no seat is set.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The number of seats in the set.
    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The seats in increasing order. For a report's, this is the specification's
    /// `get_report_seats`.
    pub fn iter(self) -> impl Iterator<Item = u8> {
        // Each step clears the lowest set bit.
        let remaining =
            std::iter::successors(Some(self.0), |bits| Some(bits & bits.wrapping_sub(1)));
        remaining
            .take_while(|bits| *bits != 0)
            .map(|bits| bits.trailing_zeros() as u8)
    }

    /// Whether every seat of this set is in `other`.
    pub fn is_subset(self, other: Self) -> bool {
        self.0 & !other.0 == 0
    }

    pub(crate) fn contains(self, seat: u8) -> bool {
        self.0
            .checked_shr(seat.into())
            .is_some_and(|bits| bits & 1 == 1)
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
