use roaring::RoaringBitmap;
use types::BitSet;

/// A set of validators in a form whose size follows its members. The registry's indices fit in 32 bits.
pub(crate) fn to_roaring(validators: &BitSet) -> RoaringBitmap {
    RoaringBitmap::from_sorted_iter(validators.iter().map(|index| index as u32)).unwrap_or_default()
}

/// The places of the bits that are set.
pub(crate) fn set_bit_positions(bits: impl Iterator<Item = bool>) -> BitSet {
    BitSet::from_members(
        0,
        bits.enumerate()
            .filter(|(_, is_set)| *is_set)
            .map(|(position, _)| position),
    )
}
