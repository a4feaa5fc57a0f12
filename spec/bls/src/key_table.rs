//! The registry's public keys, decompressed.

use std::sync::Arc;

use rayon::prelude::*;

use crate::{Error, KeySum, PublicKey, PublicKeyBytes, curve};

const PAGE: usize = 4096;
/// Keys per task when a sum is spread over threads: under a millisecond of work, and within the second-level cache.
const KEYS_PER_TASK: usize = 2048;
/// Few enough for the first-level cache.
const KEYS_PER_FETCH: usize = 128;

/// An append-only list of keys. Clones share their full pages, so every state can own one.
#[derive(Debug, Clone, Default)]
pub struct KeyTable {
    pages: Vec<Arc<Vec<PublicKey>>>,
    len: usize,
}

impl KeyTable {
    /// The length of the second argument of [`Self::of_sums`].
    pub const COLUMNS: usize = PAGE;

    /// A table for simulations, in which key `i` is `rows[i / COLUMNS] + columns[i % COLUMNS]`.
    /// Adding two keys is a hundred times faster than deriving one from its secret.
    pub fn of_sums(rows: &[PublicKey], columns: &[PublicKey; PAGE]) -> Self {
        let page = |row: &PublicKey| {
            let sums =
                curve::g1_offsets(&KeySum::from(row).0, columns.iter().map(|column| &column.0));
            Arc::new(sums.into_iter().map(PublicKey).collect())
        };
        Self {
            pages: rows.par_iter().map(page).collect(),
            len: rows.len().saturating_mul(PAGE),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends keys from a trusted registry, whose deposits proved their subgroup and possession.
    /// An error comes with the index that the key would have had, and appends nothing.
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
                Some(page) if page.len() < PAGE => Arc::make_mut(page).push(key),
                _ => self.pages.push(Arc::new(vec![key])),
            }
        }
        Ok(())
    }

    pub fn get(&self, index: usize) -> Result<&PublicKey, Error> {
        self.pages
            .get(index / PAGE)
            .and_then(|page| page.get(index % PAGE))
            .ok_or(Error::UnknownKey(index))
    }

    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    pub fn sum(&self, indices: impl IntoIterator<Item = usize>) -> Result<KeySum, Error> {
        let sum = |indices: &[usize]| {
            let mut keys = Vec::with_capacity(indices.len());
            for indices in indices.chunks(KEYS_PER_FETCH) {
                let places: Vec<_> = indices
                    .iter()
                    .map(|index| self.get(*index))
                    .collect::<Result<_, _>>()?;
                fetch(&places);
                keys.extend(places.into_iter().copied());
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

/// Reads a word from each cache line of the keys. In so short a loop many cache misses overlap, which they
/// cannot among the additions, and hardly can while the keys are copied.
fn fetch(keys: &[&PublicKey]) {
    let words = keys
        .iter()
        .map(|PublicKey(point)| point.x.l[0] ^ point.y.l[0] ^ point.y.l[5]);
    std::hint::black_box(words.fold(0, |all, word| all ^ word));
}
