//! Geographic self-selection: the regions that validators register.
//!
//! Implements the types of `spec/wonderboom/regions.md`.

use std::fmt;
use std::str::FromStr;

use ssz_types::VariableList;
use ssz_types::serde_utils::hex_var_list;
use typenum::U16777216;

use crate::{Epoch, SignatureBytes};

/// A path of up to four levels, a byte each, with the widest in the top byte. A zero byte ends it.
/// The protocol gives the levels no meaning. It is written `2.7.1`, and no region is `0`.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    ssz_derive::Encode,
    ssz_derive::Decode,
)]
#[ssz(struct_behaviour = "transparent")]
pub struct Region(pub u32);

impl Region {
    /// No region: the validator is placed at random.
    pub const NONE: Self = Self(0);
    /// The most levels in a path: the specification's `REGION_LEVELS`.
    pub const MAX_DEPTH: usize = 4;

    /// The number of levels before the first zero.
    pub fn depth(self) -> usize {
        self.0
            .to_be_bytes()
            .iter()
            .take_while(|level| **level != 0)
            .count()
    }

    /// The region that the first `depth` levels name; `None` if there are fewer.
    pub fn get_prefix(self, depth: usize) -> Option<Self> {
        let below = u32::MAX.unbounded_shr((depth as u32).saturating_mul(8));
        (depth <= self.depth()).then_some(Self(self.0 & !below))
    }

    /// False if a level follows the zero that ends the path.
    pub fn is_well_formed_region(self) -> bool {
        self.get_prefix(self.depth()) == Some(self)
    }
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let levels = self.0.to_be_bytes();
        let last = levels.iter().rposition(|level| *level != 0).unwrap_or(0);
        let path = levels.get(..=last).unwrap_or_default();
        let path: Vec<_> = path.iter().map(u8::to_string).collect();
        f.write_str(&path.join("."))
    }
}

impl FromStr for Region {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str =
            "a region is up to four numbers from 1 to 255, as in 2.7.1, or 0 for none";
        let mut path = [0; Self::MAX_DEPTH];
        let mut parts = text.trim().split('.');
        for (level, part) in path.iter_mut().zip(&mut parts) {
            *level = part.parse().map_err(|_| FORM)?;
        }
        let region = Self(u32::from_be_bytes(path));
        if parts.next().is_none() && region.is_well_formed_region() {
            Ok(region)
        } else {
            Err(FORM)
        }
    }
}

containers! {
    /// A request to register one region for a set of validators.
    pub struct RegionChange {
        /// It is valid in this epoch only, so it cannot be replayed to undo a later change.
        epoch: Epoch,
        /// The new [`Region`], as a number. Zero clears the registration.
        #[serde(with = "serde_utils::quoted_u32")]
        region: u32,
        /// A portable Roaring bitmap of validator indices.
        #[serde(with = "hex_var_list")]
        validators: VariableList<u8, U16777216>,
    }

    /// A region change as it is gossiped and included in blocks.
    pub struct SignedRegionChange {
        message: RegionChange,
        /// The aggregate signature of the validators.
        signature: SignatureBytes,
    }
}

#[cfg(test)]
mod tests {
    use super::Region;

    #[test]
    fn a_region_is_a_path() {
        let region: Region = " 2.7.255 ".parse().unwrap();
        assert_eq!(
            (region.0, region.to_string()),
            (0x0207_ff00, "2.7.255".into())
        );
        let prefixes = [0, 1, 3, 4].map(|depth| region.get_prefix(depth).map(|prefix| prefix.0));
        assert_eq!(
            prefixes,
            [Some(0), Some(0x0200_0000), Some(0x0207_ff00), None]
        );
        assert_eq!(
            ("0".parse(), Region::NONE.to_string()),
            (Ok(Region::NONE), "0".into())
        );
        for text in ["", "256", "1..2", "1.0.2", "1.2.3.4.5", "europe"] {
            assert!(text.parse::<Region>().is_err(), "{text}");
        }
    }
}
