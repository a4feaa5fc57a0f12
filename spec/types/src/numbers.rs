//! Integers that must not be mixed up. They have no operators: arithmetic on them is checked.

use std::fmt;
use std::str::FromStr;

use safe_arith::{ArithError, SafeArith};
use tree_hash::{PackedEncoding, TreeHash, TreeHashType};

use crate::{Preset, Root};

macro_rules! numbers {
    ($($(#[$meta:meta])* $name:ident),*) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, ssz_derive::Encode, ssz_derive::Decode)]
        #[serde(transparent)]
        #[ssz(struct_behaviour = "transparent")]
        pub struct $name(#[serde(with = "serde_utils::quoted_u64")] pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = std::num::ParseIntError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.parse().map(Self)
            }
        }

        impl TreeHash for $name {
            fn tree_hash_type() -> TreeHashType {
                TreeHashType::Basic
            }

            fn tree_hash_packed_encoding(&self) -> PackedEncoding {
                self.0.tree_hash_packed_encoding()
            }

            fn tree_hash_packing_factor() -> usize {
                u64::tree_hash_packing_factor()
            }

            fn tree_hash_root(&self) -> Root {
                self.0.tree_hash_root()
            }
        }
    )*};
}

numbers!(
    /// A slot, counted from genesis.
    Slot,
    /// An epoch, counted from genesis.
    Epoch,
    /// A validator's place in the registry.
    ValidatorIndex
);

macro_rules! time_arithmetic {
    ($($name:ident),*) => {$(
        impl $name {
            /// Adds `count`, and fails on overflow.
            pub fn safe_add(self, count: u64) -> Result<Self, ArithError> {
                self.0.safe_add(count).map(Self)
            }

            /// Adds `count`, stopping at the highest value.
            #[must_use]
            pub fn saturating_add(self, count: u64) -> Self {
                Self(self.0.saturating_add(count))
            }

            /// Subtracts `count`, stopping at zero.
            #[must_use]
            pub fn saturating_sub(self, count: u64) -> Self {
                Self(self.0.saturating_sub(count))
            }
        }
    )*};
}

time_arithmetic!(Slot, Epoch);

impl Slot {
    /// The epoch that holds this slot: the specification's `compute_epoch_at_slot`.
    #[doc(alias = "compute_epoch_at_slot")]
    pub fn epoch<P: Preset>(self) -> Epoch {
        Epoch(self.0.checked_div(P::SLOTS_PER_EPOCH).unwrap_or(0))
    }
}

impl Epoch {
    /// `FAR_FUTURE_EPOCH`: the epoch of an event that is not scheduled.
    pub const FAR_FUTURE: Self = Self(u64::MAX);

    /// The epoch's first slot: the specification's `compute_start_slot_at_epoch`.
    #[doc(alias = "compute_start_slot_at_epoch")]
    pub fn start_slot<P: Preset>(self) -> Result<Slot, ArithError> {
        self.0.safe_mul(P::SLOTS_PER_EPOCH).map(Slot)
    }

    /// Like [`Self::start_slot`], but gives the highest slot on overflow. This is for comparisons
    /// in which the epoch may be [`Self::FAR_FUTURE`].
    pub fn saturating_start_slot<P: Preset>(self) -> Slot {
        Slot(self.0.saturating_mul(P::SLOTS_PER_EPOCH))
    }
}

// Validator indices are cast to `usize`, and the registry's limit is 2^40 entries.
const _: () = assert!(usize::BITS == u64::BITS, "Wonderboom needs a 64-bit target");

impl ValidatorIndex {
    /// The index as a position in a list or a [`BitSet`](crate::BitSet).
    pub fn as_usize(self) -> usize {
        self.0 as usize
    }
}

impl From<usize> for ValidatorIndex {
    fn from(index: usize) -> Self {
        Self(index as u64)
    }
}
