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
    Slot,
    Epoch,
    /// A validator's place in the registry.
    ValidatorIndex
);

macro_rules! time_arithmetic {
    ($($name:ident),*) => {$(
        impl $name {
            pub fn safe_add(self, count: u64) -> Result<Self, ArithError> {
                self.0.safe_add(count).map(Self)
            }

            #[must_use]
            pub fn saturating_add(self, count: u64) -> Self {
                Self(self.0.saturating_add(count))
            }

            #[must_use]
            pub fn saturating_sub(self, count: u64) -> Self {
                Self(self.0.saturating_sub(count))
            }
        }
    )*};
}

time_arithmetic!(Slot, Epoch);

impl Slot {
    pub fn epoch<P: Preset>(self) -> Epoch {
        Epoch(self.0.checked_div(P::SLOTS_PER_EPOCH).unwrap_or(0))
    }
}

impl Epoch {
    pub const FAR_FUTURE: Self = Self(u64::MAX);

    pub fn start_slot<P: Preset>(self) -> Result<Slot, ArithError> {
        self.0.safe_mul(P::SLOTS_PER_EPOCH).map(Slot)
    }

    /// For comparisons, in which an epoch that never comes may stand at the last slot.
    pub fn saturating_start_slot<P: Preset>(self) -> Slot {
        Slot(self.0.saturating_mul(P::SLOTS_PER_EPOCH))
    }
}

// The registry's limit of 2^40 entries needs this too.
const _: () = assert!(usize::BITS == u64::BITS, "Wonderboom needs a 64-bit target");

impl ValidatorIndex {
    pub fn as_usize(self) -> usize {
        self.0 as usize
    }
}

impl From<usize> for ValidatorIndex {
    fn from(index: usize) -> Self {
        Self(index as u64)
    }
}
