//! Conversions between the forms that a set of indices takes.

use roaring::RoaringBitmap;
use types::BitSet;

/// Converts validator indices, which fit in 32 bits, to a bitmap whose size follows its number of
/// members.
pub(crate) fn to_roaring(validators: &BitSet) -> RoaringBitmap {
    RoaringBitmap::from_sorted_iter(validators.iter().map(|index| index as u32)).unwrap_or_default()
}

/// The positions of the bits that are set.
pub(crate) fn set_bit_positions(bits: impl Iterator<Item = bool>) -> BitSet {
    BitSet::from_members(
        0,
        bits.enumerate()
            .filter(|(_, is_set)| *is_set)
            .map(|(position, _)| position),
    )
}
