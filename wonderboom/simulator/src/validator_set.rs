//! A large set of validators whose keys are quick to derive and to sign with.

use anyhow::{Result, anyhow};
use bls::{KeyTable, Message, PublicKey, SecretKey};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rayon::prelude::*;
use types::{BitSet, Root, SignatureBytes};

/// The signing domain of every simulated vote.
pub(crate) const DOMAIN: Root = Root::repeat_byte(0x57);

/// Validators of equal stake, with keys that are insecure but cost as much to verify as real ones.
///
/// The validators form a grid, and a secret key is its row's number plus its column's. So each of
/// millions of public keys takes one addition rather than a scalar multiplication. The secrets are
/// small enough to be summed as integers, which speeds up only the signing, and that is not timed.
pub struct ValidatorSet {
    rows: Vec<u64>,
    columns: Vec<u64>,
    pub(crate) keys: KeyTable,
    pub(crate) everyone: BitSet,
}

fn secret_key(number: u128) -> Result<SecretKey> {
    Ok(SecretKey::from_bytes(
        &Root::left_padding_from(&number.to_be_bytes()).0,
    )?)
}

impl ValidatorSet {
    /// Derives the keys of this many validators from `seed`.
    pub fn new(validators: usize, seed: u64) -> Result<Self> {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut draw = |count| {
            (0..count)
                .map(|_| rng.random_range(1..=u64::MAX))
                .collect::<Vec<_>>()
        };
        let rows = draw(validators.div_ceil(KeyTable::COLUMNS));
        let columns = draw(KeyTable::COLUMNS);
        let public = |numbers: &[u64]| -> Result<Vec<PublicKey>> {
            numbers
                .par_iter()
                .map(|number| Ok(secret_key((*number).into())?.public_key()))
                .collect()
        };
        let column_keys: Box<[_; KeyTable::COLUMNS]> = public(&columns)?
            .try_into()
            .map_err(|_| anyhow!("a column is missing"))?;
        let keys = KeyTable::of_sums(&public(&rows)?, &column_keys);
        Ok(Self {
            rows,
            columns,
            keys,
            everyone: BitSet::full(validators),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.everyone.len()
    }

    /// The sum of the validators' secret keys.
    pub(crate) fn secret_of(&self, validators: impl Iterator<Item = usize>) -> u128 {
        let parts = validators.flat_map(|index| {
            [
                self.rows.get(index / KeyTable::COLUMNS),
                self.columns.get(index % KeyTable::COLUMNS),
            ]
        });
        parts.flatten().map(|number| u128::from(*number)).sum()
    }
}

pub(crate) fn sign(secret: u128, message: &Message) -> Result<SignatureBytes> {
    Ok(secret_key(secret)?.sign(message).to_bytes())
}
