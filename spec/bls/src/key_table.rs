//! The registry's public keys, decompressed.

use std::sync::Arc;

use rayon::prelude::*;

use crate::{Error, KeySum, PublicKey, PublicKeyBytes};

pub(crate) const KEYS_PER_PAGE: usize = 4096;
/// Keys per task when a sum is spread over threads. They take under a millisecond to add, and fit
/// in the second-level cache.
const KEYS_PER_TASK: usize = 2048;
/// Keys prefetched at once. They fit in the first-level cache.
const KEYS_PER_PREFETCH: usize = 128;

/// An append-only list of public keys, by validator index. Clones share their full pages, so every
/// state can own one.
#[derive(Debug, Clone, Default)]
pub struct KeyTable {
    pub(crate) pages: Vec<Arc<Vec<PublicKey>>>,
    pub(crate) len: usize,
}

impl KeyTable {
    /// The number of keys.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends keys from a trusted registry, whose deposits proved their subgroup and possession.
    /// On an error nothing is appended, and the index that the bad key would have had is returned.
    pub fn extend(&mut self, keys: &[PublicKeyBytes]) -> Result<(), (usize, Error)> {
        let decompress = |(offset, key)| {
            PublicKey::from_registry(key).map_err(|error| (self.len.saturating_add(offset), error))
        };
        let keys: Vec<_> = keys
            .par_iter()
            .enumerate()
            .map(decompress)
            .collect::<Result<_, _>>()?;
        self.len = self.len.saturating_add(keys.len());
        for key in keys {
            match self.pages.last_mut() {
                Some(page) if page.len() < KEYS_PER_PAGE => Arc::make_mut(page).push(key),
                _ => self.pages.push(Arc::new(vec![key])),
            }
        }
        Ok(())
    }

    /// The key of the validator with this index.
    pub fn get(&self, index: usize) -> Result<&PublicKey, Error> {
        self.pages
            .get(index / KEYS_PER_PAGE)
            .and_then(|page| page.get(index % KEYS_PER_PAGE))
            .ok_or(Error::UnknownKey(index))
    }

    /// Adds up the keys at these indices, on several threads if they are many.
    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    pub fn sum(&self, indices: impl IntoIterator<Item = usize>) -> Result<KeySum, Error> {
        let sum = |indices: &[usize]| {
            let mut keys = Vec::with_capacity(indices.len());
            for indices in indices.chunks(KEYS_PER_PREFETCH) {
                let chunk: Vec<_> = indices
                    .iter()
                    .map(|index| self.get(*index))
                    .collect::<Result<_, _>>()?;
                prefetch(&chunk);
                keys.extend(chunk.into_iter().copied());
            }
            Ok(KeySum::of(&keys))
        };
        let indices: Vec<_> = indices.into_iter().collect();
        if indices.len() <= KEYS_PER_TASK {
            return sum(&indices);
        }
        indices
            .par_chunks(KEYS_PER_TASK)
            .map(sum)
            .try_reduce(KeySum::default, |a, b| Ok(a + b))
    }
}

/// Loads the keys into the cache by reading a word from each of their cache lines. In so short a
/// loop many cache misses overlap. They cannot overlap among the additions, and hardly can while
/// the keys are copied.
fn prefetch(keys: &[&PublicKey]) {
    let words = keys
        .iter()
        .map(|PublicKey(point)| point.x.l[0] ^ point.y.l[0] ^ point.y.l[5]);
    std::hint::black_box(words.fold(0, |all, word| all ^ word));
}
