//! A dense set of small integers that is an SSZ `Bitlist[2**40]`.

use fixedbitset::FixedBitSet;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use ssz::{Decode, DecodeError, Encode};
use tree_hash::{Hash256, PackedEncoding, TreeHash, TreeHashType};

/// 2^40 bits, the registry's limit, in 256-bit chunks.
const CHUNK_LIMIT: usize = 1 << 32;
const _: () = assert!(
    usize::BITS == u64::BITS,
    "the word operations need a 64-bit target"
);

/// A subset of `0..len`. Operations on sets of different lengths treat missing bits as unset.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct BitSet(FixedBitSet);

impl BitSet {
    /// A set over `0..len` with no members.
    pub fn empty(len: usize) -> Self {
        Self(FixedBitSet::with_capacity(len))
    }

    /// A set of all of `0..len`.
    pub fn full(len: usize) -> Self {
        let mut set = Self::empty(len);
        set.0.insert_range(..);
        set
    }

    /// A set over `0..len` whose bits, least significant first, come from `word`.
    pub fn from_words(len: usize, word: impl FnMut() -> u64) -> Self {
        let words = std::iter::repeat_with(word).map(|word| word as usize);
        let mut set = FixedBitSet::with_capacity(len);
        set.as_mut_slice()
            .iter_mut()
            .zip(words)
            .for_each(|(to, from)| *to = from);
        let used = len % 64;
        if used > 0
            && let Some(last) = set.as_mut_slice().last_mut()
        {
            *last &= !(usize::MAX << used);
        }
        Self(set)
    }

    /// A set over `0..len`, or longer if a member needs it.
    pub fn from_members(len: usize, members: impl IntoIterator<Item = usize>) -> Self {
        let mut set = Self::empty(len);
        members.into_iter().for_each(|member| set.insert(member));
        set
    }

    /// The number of bits, set or not.
    #[inline]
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

    /// Whether `member` is in the set. It is not if it is past the end.
    #[inline]
    pub fn contains(&self, member: usize) -> bool {
        self.0.contains(member)
    }

    /// Adds a member. Grows the set if that is past its end.
    #[inline]
    pub fn insert(&mut self, member: usize) {
        self.0.grow_and_insert(member);
    }

    /// Adds or removes a member. Does nothing past the end.
    #[inline]
    pub fn toggle(&mut self, member: usize) {
        if member < self.len() {
            self.0.toggle(member);
        }
    }

    /// The members, in increasing order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.ones()
    }

    /// The numbers below `len` that are not members, in increasing order.
    #[inline]
    pub fn absent(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.zeroes()
    }

    /// Whether every member is also in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.0.is_subset(&other.0)
    }

    /// Whether no member is in both sets.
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
        self.0
            .grow(other.0.maximum().map_or(0, |last| last.saturating_add(1)));
        for (word, other) in self.0.as_mut_slice().iter_mut().zip(other.0.as_slice()) {
            *word |= other;
        }
    }

    /// Adds the members of `other`, each raised by `offset`. Grows the set if they could go past
    /// its end.
    pub fn union_at(&mut self, offset: usize, other: &Self) {
        self.0.grow(offset.saturating_add(other.len()));
        let shift = (offset % 64) as u32;
        let mut carry = 0;
        let words = self.0.as_mut_slice().iter_mut().skip(offset / 64);
        for (word, other) in words.zip(other.0.as_slice().iter().chain([&0])) {
            *word |= other << shift | carry;
            carry = other.unbounded_shr(64u32.saturating_sub(shift));
        }
    }

    /// The members that are not in `other`.
    #[must_use]
    pub fn difference(&self, other: &Self) -> Self {
        self.derive(|set| set.difference_with(&other.0))
    }

    /// The members that are also in `other`.
    #[must_use]
    pub fn intersection(&self, other: &Self) -> Self {
        self.derive(|set| set.intersect_with(&other.0))
    }

    /// The members that are in exactly one of the sets.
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
        let mut bytes: Vec<u8> = self
            .0
            .as_slice()
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect();
        bytes.truncate(self.len().div_ceil(8));
        bytes
    }

    /// The first `len` bits of `bytes`.
    pub(crate) fn from_bytes(len: usize, bytes: &[u8]) -> Self {
        let (whole, rest) = bytes.as_chunks();
        let mut last = [0; 8];
        last.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
        let mut words = whole
            .iter()
            .chain([&last])
            .map(|word| u64::from_le_bytes(*word));
        Self::from_words(len, || words.next().unwrap_or(0))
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
            .and_then(|(last, full)| {
                full.len()
                    .checked_mul(8)?
                    .checked_add(last.checked_ilog2()? as usize)
            })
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
        tree_hash::mix_in_length(
            &tree_hash::merkle_root(&self.to_bytes(), CHUNK_LIMIT),
            self.len(),
        )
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
