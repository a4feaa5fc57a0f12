//! Randomized timer intervals.

use std::time::Duration;

/// A random duration from half to one and a half times `interval`.
///
/// The phase of a steady timer would reveal when the process started, for as long as it runs. That
/// could tie a gateway to its operator's beacon node.
pub(crate) fn jittered(interval: Duration) -> Duration {
    interval.mul_f64(rand::random_range(0.5..1.5))
}
