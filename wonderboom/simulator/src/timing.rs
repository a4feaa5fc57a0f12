//! Measuring time, in milliseconds.

use std::time::Instant;

/// The result of `job`, and the milliseconds that it took.
pub(crate) fn timed<T>(job: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    let result = job();
    (result, start.elapsed().as_secs_f64() * 1000.0)
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let at = |place: usize| values.get(place).copied().unwrap_or_default();
    at(values.len().saturating_sub(1) / 2).midpoint(at(values.len() / 2))
}
