//! Counters for benchmarks.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static PAIRING_CHECKS: AtomicU64 = AtomicU64::new(0);
static KEY_ADDITIONS: AtomicU64 = AtomicU64::new(0);

/// The two operations that take the time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Work {
    pub pairing_checks: u64,
    pub key_additions: u64,
}

impl Work {
    /// What this crate has done so far, on all threads.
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
