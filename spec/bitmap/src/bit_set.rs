//! A dense set of small integers that is an SSZ `Bitlist[2**40]`.

use std::ops::Range;

use fixedbitset::FixedBitSet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use ssz::{Decode, DecodeError, Encode};
use tree_hash::{Hash256, PackedEncoding, TreeHash, TreeHashType};

/// 2^40 bits, the registry's limit, in 256-bit chunks.
const CHUNK_LIMIT: usize = 1 << 32;

/// A subset of `0..len`. Operations on sets of different lengths treat missing bits as unset.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct BitSet(FixedBitSet);

impl BitSet {
    pub fn empty(len: usize) -> Self {
        Self(FixedBitSet::with_capacity(len))
    }

    /// A set over `0..len`, or longer if a member needs it.
    pub fn from_members(len: usize, members: impl IntoIterator<Item = usize>) -> Self {
        let mut set = Self::empty(len);
        members.into_iter().for_each(|member| set.insert(member));
        set
    }

    /// The number of bits, set or not.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether the set has no members.
    pub fn is_empty(&self) -> bool {
        self.0.is_clear()
    }

    /// The number of members.
    pub fn count(&self) -> usize {
        self.0.count_ones(..)
    }

    pub fn contains(&self, member: usize) -> bool {
        self.0.contains(member)
    }

    /// Grows the set if `member` is past its end.
    pub fn insert(&mut self, member: usize) {
        self.0.grow_and_insert(member);
    }

    /// Grows the set if `members` go past its end.
    pub fn insert_range(&mut self, members: Range<usize>) {
        if !members.is_empty() {
            self.0.grow(members.end);
            self.0.insert_range(members);
        }
    }

    /// The members, in increasing order.
    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.ones()
    }

    /// The numbers below `len` that are not members, in increasing order.
    pub fn absent(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.zeroes()
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.0.is_subset(&other.0)
    }

    pub fn is_disjoint(&self, other: &Self) -> bool {
        self.0.is_disjoint(&other.0)
    }

    /// The number of members that are in both sets.
    pub fn overlap(&self, other: &Self) -> usize {
        self.0.intersection_count(&other.0)
    }

    /// The number of members that are in exactly one of the sets.
    pub fn distance(&self, other: &Self) -> usize {
        self.0.symmetric_difference_count(&other.0)
    }

    /// Adds the members of `other`. The length changes only if one of them is past the end.
    pub fn union_with(&mut self, other: &Self) {
        self.0.grow(other.0.maximum().map_or(0, |last| last.saturating_add(1)));
        for (word, other) in self.0.as_mut_slice().iter_mut().zip(other.0.as_slice()) {
            *word |= other;
        }
    }

    #[must_use]
    pub fn difference(&self, other: &Self) -> Self {
        self.derive(|set| set.difference_with(&other.0))
    }

    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        self.derive(|set| set.intersect_with(&other.0))
    }

    #[must_use]
    pub fn symmetric_difference(&self, other: &Self) -> Self {
        self.derive(|set| set.symmetric_difference_with(&other.0))
    }

    fn derive(&self, change: impl FnOnce(&mut FixedBitSet)) -> Self {
        let mut set = self.0.clone();
        change(&mut set);
        Self(set)
    }

    /// The bits, least significant first, padded with zeros to whole bytes.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes: Vec<u8> = self.0.as_slice().iter().flat_map(|word| word.to_le_bytes()).collect();
        bytes.truncate(self.len().div_ceil(8));
        bytes
    }

    /// The first `len` bits of `bytes`.
    pub(crate) fn from_bytes(len: usize, bytes: &[u8]) -> Self {
        let words = bytes.chunks(size_of::<usize>()).map(|chunk| {
            let mut word = [0; size_of::<usize>()];
            word.iter_mut().zip(chunk).for_each(|(to, from)| *to = *from);
            usize::from_le_bytes(word)
        });
        let mut set = FixedBitSet::with_capacity(len);
        set.as_mut_slice().iter_mut().zip(words).for_each(|(to, from)| *to = from);
        let used = len.checked_rem(usize::BITS as usize).unwrap_or(0);
        if let (1.., Some(last)) = (used, set.as_mut_slice().last_mut()) {
            *last &= !(usize::MAX << used);
        }
        Self(set)
    }
}

impl Encode for BitSet {
    fn is_ssz_fixed_len() -> bool {
        false
    }

    fn ssz_bytes_len(&self) -> usize {
        (self.len() / 8).saturating_add(1)
    }

    fn ssz_append(&self, buf: &mut Vec<u8>) {
        let mut bytes = self.to_bytes();
        bytes.resize(self.ssz_bytes_len(), 0);
        if let Some(last) = bytes.last_mut() {
            *last |= 1 << (self.len() % 8);
        }
        buf.extend(bytes);
    }
}

impl Decode for BitSet {
    fn is_ssz_fixed_len() -> bool {
        false
    }

    fn from_ssz_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        let len = bytes
            .split_last()
            .and_then(|(last, full)| full.len().checked_mul(8)?.checked_add(last.checked_ilog2()? as usize))
            .ok_or_else(|| DecodeError::BytesInvalid("a bitlist lacks its length bit".into()))?;
        Ok(Self::from_bytes(len, bytes))
    }
}

impl TreeHash for BitSet {
    fn tree_hash_type() -> TreeHashType {
        TreeHashType::List
    }

    fn tree_hash_packed_encoding(&self) -> PackedEncoding {
        PackedEncoding::from_slice(self.tree_hash_root().as_slice())
    }

    fn tree_hash_packing_factor() -> usize {
        1
    }

    fn tree_hash_root(&self) -> Hash256 {
        tree_hash::mix_in_length(&tree_hash::merkle_root(&self.to_bytes(), CHUNK_LIMIT), self.len())
    }
}

impl Serialize for BitSet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_utils::hex_vec::serialize(&self.as_ssz_bytes(), serializer)
    }
}

impl<'de> Deserialize<'de> for BitSet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_ssz_bytes(&serde_utils::hex_vec::deserialize(deserializer)?)
            .map_err(|error| de::Error::custom(format!("{error:?}")))
    }
}
