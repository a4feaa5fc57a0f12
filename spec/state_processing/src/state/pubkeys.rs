//! The public key cache: the registry's keys as curve points, and the index of each key.

use std::collections::HashMap;
use std::sync::Arc;

use bls::{KeySum, KeyTable};
use types::{BitSet, PublicKeyBytes, ValidatorIndex};

use crate::StateError;

/// New keys go in a small map of their own, so that a deposit does not copy the large one.
const MAX_RECENT: usize = 4096;

type Indices = Arc<HashMap<PublicKeyBytes, ValidatorIndex>>;

#[derive(Debug, Clone, Default)]
pub(crate) struct Pubkeys {
    table: KeyTable,
    older: Indices,
    recent: Indices,
}

impl Pubkeys {
    pub(crate) fn extend(&mut self, keys: &[PublicKeyBytes]) -> Result<(), StateError> {
        let first = self.table.len();
        self.table
            .extend(keys)
            .map_err(|(index, error)| StateError::InvalidPublicKey(index.into(), error))?;
        let recent = Arc::make_mut(&mut self.recent);
        for (key, index) in keys
            .iter()
            .zip(first..)
            .filter(|(key, _)| !self.older.contains_key(*key))
        {
            recent.entry(*key).or_insert(index.into());
        }
        if recent.len() > MAX_RECENT {
            Arc::make_mut(&mut self.older).extend(std::mem::take(recent));
        }
        Ok(())
    }

    pub(crate) fn table(&self) -> &KeyTable {
        &self.table
    }

    pub(crate) fn index_of(&self, key: &PublicKeyBytes) -> Option<ValidatorIndex> {
        self.older
            .get(key)
            .or_else(|| self.recent.get(key))
            .copied()
    }

    pub(crate) fn sum(
        &self,
        indices: impl IntoIterator<Item = usize>,
    ) -> Result<KeySum, StateError> {
        sum(&self.table, indices)
    }
}

fn sum(keys: &KeyTable, indices: impl IntoIterator<Item = usize>) -> Result<KeySum, StateError> {
    keys.sum(indices).map_err(|error| match error {
        bls::Error::UnknownKey(index) => StateError::UnknownValidator(index.into()),
        _ => StateError::Inconsistent("its keys cannot be summed"),
    })
}

/// Computes the aggregate public keys of similar sets of validators. Each starts from whichever
/// known sum needs the fewest additions and subtractions.
pub struct KeySums<'a> {
    keys: &'a KeyTable,
    known: Vec<(&'a BitSet, KeySum)>,
}

impl<'a> KeySums<'a> {
    /// Starts from `known` sets of validators, each with the sum of its keys.
    pub fn new(keys: &'a KeyTable, known: impl IntoIterator<Item = (&'a BitSet, KeySum)>) -> Self {
        Self {
            keys,
            known: known.into_iter().collect(),
        }
    }

    /// The sum of the keys of `members`. It becomes one of the known sums.
    #[allow(
        clippy::arithmetic_side_effects,
        reason = "curve points do not overflow"
    )]
    pub fn of(&mut self, members: &'a BitSet) -> Result<KeySum, StateError> {
        let starts = self
            .known
            .iter()
            .map(|(base, sum)| (members.distance(base), base, *sum));
        let key = match starts.min_by_key(|near| near.0) {
            Some((distance, base, start)) if distance < members.count() => {
                start + sum(self.keys, members.difference(base).iter())?
                    - sum(self.keys, base.difference(members).iter())?
            }
            _ => sum(self.keys, members.iter())?,
        };
        self.known.push((members, key));
        Ok(key)
    }
}
