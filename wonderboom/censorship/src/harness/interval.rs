//! The confidence interval of a measured inclusion probability.

use types::{Mainnet, Preset};

const Z_95: f64 = 1.96;

/// The mean of the slots' shares of victims included, and its 95% confidence interval.
///
/// Nearby slots share their proposers, so the standard error is estimated from the means of whole
/// epochs. The interval is never narrower than the Wilson score interval for one victim, which is
/// valid even when no vote or every vote was included.
pub(crate) fn mean_and_interval(shares: &[f64]) -> (f64, [f64; 2]) {
    let average = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let mean = average(shares);
    let count = shares.len() as f64;
    let epochs: Vec<_> = shares
        .chunks_exact(Mainnet::SLOTS_PER_EPOCH as usize)
        .map(average)
        .collect();
    let squares: f64 = epochs.iter().map(|epoch| (epoch - mean).powi(2)).sum();
    let batch_margin = match epochs.len() {
        0 | 1 => 0.0,
        epochs => Z_95 * (squares / (epochs * (epochs - 1)) as f64).sqrt(),
    };
    let z_squared_over_n = Z_95 * Z_95 / count;
    let centre = (mean + z_squared_over_n / 2.0) / (1.0 + z_squared_over_n);
    let wilson_margin =
        (z_squared_over_n * mean * (1.0 - mean) + z_squared_over_n * z_squared_over_n / 4.0).sqrt()
            / (1.0 + z_squared_over_n);
    (
        mean,
        [
            (mean - batch_margin).min(centre - wilson_margin).max(0.0),
            (mean + batch_margin).max(centre + wilson_margin).min(1.0),
        ],
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_allow_for_few_slots_and_for_streaks() {
        // Wilson's interval for 0 of 100 ends at 3.84 / 103.84.
        let (mean, [low, high]) = mean_and_interval(&[0.0; 100]);
        assert_eq!(mean, 0.0);
        assert_eq!(low, 0.0);
        assert!((high - 0.037).abs() < 1e-4, "{high}");
        // Sixteen epochs of 0 and 1 in turn have a standard error of the root of 0.25 / 15.
        let (mean, interval) = mean_and_interval(&[[0.0; 32], [1.0; 32]].repeat(8).concat());
        assert!(
            mean == 0.5 && (interval[1] - 0.5 - 1.96 * (0.25f64 / 15.0).sqrt()).abs() < 1e-9,
            "{interval:?}"
        );
    }
}
