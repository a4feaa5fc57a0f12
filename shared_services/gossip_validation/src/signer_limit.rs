//! A rate limit for each validator on the gateway records or region changes that it signs.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bitmap::BitSet;

/// How many valid messages may name one validator in a period.
const MESSAGES_PER_PERIOD: u8 = 4;

/// Counts the valid messages that name each validator, in fixed periods.
///
/// Only verified messages are counted, so nobody but a validator itself can use up its limit.
pub struct SignerRateLimiter {
    period: Duration,
    current: Mutex<Period>,
}

struct Period {
    start: Instant,
    /// By validator index. A validator past the end has a count of zero.
    counts: Vec<u8>,
}

impl SignerRateLimiter {
    /// A limiter whose first period starts at `now`.
    pub fn new(period: Duration, now: Instant) -> Self {
        let current = Period {
            start: now,
            counts: Vec::new(),
        };
        Self {
            period,
            current: Mutex::new(current),
        }
    }

    /// Whether each of the validators is below its limit.
    pub fn allows(&self, validators: &BitSet, now: Instant) -> bool {
        let counts = &self.period_at(now).counts;
        validators
            .iter()
            .filter_map(|index| counts.get(index))
            .all(|count| *count < MESSAGES_PER_PERIOD)
    }

    /// Counts a verified message against each of its validators.
    pub fn observe(&self, validators: &BitSet, now: Instant) {
        let counts = &mut self.period_at(now).counts;
        for index in validators.iter() {
            counts.resize(counts.len().max(index.saturating_add(1)), 0);
            if let Some(count) = counts.get_mut(index) {
                *count = count.saturating_add(1);
            }
        }
    }

    fn period_at(&self, now: Instant) -> MutexGuard<'_, Period> {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        if now.saturating_duration_since(current.start) >= self.period {
            current.start = now;
            current.counts.clear();
        }
        current
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_validator_is_allowed_four_messages_in_a_period_whoever_else_signs_them() {
        let period = Duration::from_secs(3600);
        let start = Instant::now();
        let limiter = SignerRateLimiter::new(period, start);
        let with_seven = |other| BitSet::from_members(0, [7, other]);
        for other in 0..4 {
            assert!(limiter.allows(&with_seven(other), start));
            limiter.observe(&with_seven(other), start);
        }
        assert!(!limiter.allows(&with_seven(9), start));
        assert!(limiter.allows(&BitSet::from_members(0, [0, 9]), start));
        assert!(limiter.allows(&with_seven(9), start + period));
    }
}
