//! The registry's public keys, decompressed.

use std::sync::Arc;

use rayon::prelude::*;

use crate::{Error, KeySum, PublicKey, PublicKeyBytes};

const PAGE: usize = 4096;

/// An append-only list of keys. Clones share their full pages, so every state can own one.
#[derive(Debug, Clone, Default)]
pub struct KeyTable {
    pages: Vec<Arc<Vec<PublicKey>>>,
    len: usize,
}

impl KeyTable {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Appends keys from a trusted registry, whose deposits proved their subgroup and possession.
    /// An error comes with the index that the key would have had, and appends nothing.
    pub fn extend(&mut self, keys: &[PublicKeyBytes]) -> Result<(), (usize, Error)> {
        let decompress =
            |(offset, key)| PublicKey::from_registry(key).map_err(|error| (self.len + offset, error));
        let keys: Vec<_> = keys.par_iter().enumerate().map(decompress).collect::<Result<_, _>>()?;
        self.len += keys.len();
        for key in keys {
            match self.pages.last_mut() {
                Some(page) if page.len() < PAGE => Arc::make_mut(page).push(key),
                _ => self.pages.push(Arc::new(vec![key])),
            }
        }
        Ok(())
    }

    pub fn get(&self, index: usize) -> Result<&PublicKey, Error> {
        self.pages.get(index / PAGE).and_then(|page| page.get(index % PAGE)).ok_or(Error::UnknownKey(index))
    }

    pub fn sum(&self, indices: impl IntoIterator<Item = usize>) -> Result<KeySum, Error> {
        let keys: Vec<_> = indices.into_iter().map(|index| self.get(index)).collect::<Result<_, _>>()?;
        Ok(KeySum::of(&keys))
    }
}
