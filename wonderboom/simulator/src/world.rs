//! The validators and their keys.

use anyhow::{Result, anyhow};
use bls::{KeyTable, Message, PublicKey, SecretKey};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rayon::prelude::*;
use types::{BitSet, Root, SignatureBytes};

pub(crate) const DOMAIN: Root = Root::repeat_byte(0x57);

/// Validators of equal stake. A secret key is a row's number plus a column's, so millions of public
/// keys take an addition each. Secrets are small enough to be summed as integers; no timing depends on that.
pub struct World {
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

impl World {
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
