//! Tools for benchmarks, simulations and tests. A node needs nothing from this module.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rayon::prelude::*;

use crate::key_table::KEYS_PER_PAGE;
use crate::{KeySum, KeyTable, PublicKey, curve};

static PAIRING_CHECKS: AtomicU64 = AtomicU64::new(0);
static KEY_ADDITIONS: AtomicU64 = AtomicU64::new(0);

/// Counts of the two operations that dominate the time of verification.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Work {
    /// Pairing products computed, each with one final exponentiation.
    pub pairing_checks: u64,
    /// Public keys added into a [`KeySum`].
    pub key_additions: u64,
}

impl Work {
    /// The totals since the process started, over all threads.
    pub fn so_far() -> Self {
        Self {
            pairing_checks: PAIRING_CHECKS.load(Relaxed),
            key_additions: KEY_ADDITIONS.load(Relaxed),
        }
    }
}

pub(crate) fn count_pairing_check() {
    PAIRING_CHECKS.fetch_add(1, Relaxed);
}

pub(crate) fn count_key_additions(keys: usize) {
    KEY_ADDITIONS.fetch_add(keys as u64, Relaxed);
}

/// For simulations only.
impl KeyTable {
    /// The length of the second argument of [`Self::of_sums`].
    pub const COLUMNS: usize = KEYS_PER_PAGE;

    /// Makes a large table quickly: key `i` is `rows[i / COLUMNS] + columns[i % COLUMNS]`.
    /// Adding two keys is a hundred times faster than deriving one from its secret.
    pub fn of_sums(rows: &[PublicKey], columns: &[PublicKey; KEYS_PER_PAGE]) -> Self {
        let page = |row: &PublicKey| {
            let sums =
                curve::g1_offsets(&KeySum::from(row).0, columns.iter().map(|column| &column.0));
            Arc::new(sums.into_iter().map(PublicKey).collect())
        };
        Self {
            pages: rows.par_iter().map(page).collect(),
            len: rows.len().saturating_mul(KEYS_PER_PAGE),
        }
    }
}
