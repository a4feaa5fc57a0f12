//! Former names of released items. Each forwards to the current name.

/// Re-exported by [`crate::roaring`].
pub(crate) mod roaring {
    use crate::BitSet;
    use crate::roaring::Error;

    /// The former name of [`crate::roaring::encode_bitmap`].
    #[deprecated(note = "use `encode_bitmap`")]
    pub fn encode(set: &BitSet) -> Vec<u8> {
        crate::roaring::encode_bitmap(set)
    }

    /// The former name of [`crate::roaring::decode_bitmap`].
    #[deprecated(note = "use `decode_bitmap`")]
    pub fn decode(bytes: &[u8], limit: usize) -> Result<BitSet, Error> {
        crate::roaring::decode_bitmap(bytes, limit)
    }
}
