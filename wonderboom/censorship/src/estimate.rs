//! From a run's samples to an interval, and from a probability to money.

use types::constants::*;
use types::{Mainnet, Preset};

const Z_95: f64 = 1.96;
const EPOCHS_PER_YEAR: f64 = 365.25 * 7200.0 / Mainnet::SLOTS_PER_EPOCH as f64;

/// The mean of each slot's share of victims included, and its 95% interval.
///
/// Nearby slots share their proposers, so the spread is taken between whole epochs. The interval is
/// never narrower than Wilson's for one victim, which also holds when no vote or every vote got in.
pub(crate) fn mean_and_interval(shares: &[f64]) -> (f64, [f64; 2]) {
    let average = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let mean = average(shares);
    let count = shares.len() as f64;
    let epochs: Vec<_> = shares
        .chunks_exact(Mainnet::SLOTS_PER_EPOCH as usize)
        .map(average)
        .collect();
    let squares: f64 = epochs.iter().map(|epoch| (epoch - mean).powi(2)).sum();
    let spread = match epochs.len() {
        0 | 1 => 0.0,
        epochs => Z_95 * (squares / (epochs * (epochs - 1)) as f64).sqrt(),
    };
    let pull = Z_95 * Z_95 / count;
    let centre = (mean + pull / 2.0) / (1.0 + pull);
    let wilson = (pull * mean * (1.0 - mean) + pull * pull / 4.0).sqrt() / (1.0 + pull);
    (
        mean,
        [
            (mean - spread).min(centre - wilson).max(0.0),
            (mean + spread).max(centre + wilson).min(1.0),
        ],
    )
}

/// What a year of censorship does to stakes, if rewards do not compound.
pub(crate) struct Drift {
    /// The share of its stake that a victim lacks afterwards, in rewards not paid and in penalties.
    pub(crate) victim_loss: f64,
    /// How much the faulty share of all stake has grown.
    pub(crate) faulty_gain: f64,
}

impl Drift {
    /// `faulty` and `victims` are shares of `total_gwei`.
    pub(crate) fn new(window_loss: f64, total_gwei: f64, faulty: f64, victims: f64) -> Self {
        let yearly_rate = BASE_REWARD_FACTOR as f64 / total_gwei.sqrt() * EPOCHS_PER_YEAR;
        let at_stake = (2 * (TIMELY_SOURCE_WEIGHT + TIMELY_TARGET_WEIGHT) + TIMELY_HEAD_WEIGHT)
            as f64
            / WEIGHT_DENOMINATOR as f64;
        let victim_loss = window_loss * yearly_rate * at_stake;
        let missing = victims * victim_loss / (1.0 + yearly_rate);
        Self {
            victim_loss,
            faulty_gain: faulty * missing / (1.0 - missing),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_allow_for_few_slots_and_for_streaks() {
        // Wilson's interval for 0 of 100 ends at 3.84 / 103.84.
        let (mean, [low, high]) = mean_and_interval(&[0.0; 100]);
        assert!(
            mean == 0.0 && low == 0.0 && (high - 0.037).abs() < 1e-4,
            "{high}"
        );
        // Sixteen epochs of 0 and 1 in turn have a standard error of the root of 0.25 / 15.
        let (mean, interval) = mean_and_interval(&[[0.0; 32], [1.0; 32]].repeat(8).concat());
        assert!(
            mean == 0.5 && (interval[1] - 0.5 - 1.96 * (0.25f64 / 15.0).sqrt()).abs() < 1e-9,
            "{interval:?}"
        );
    }

    #[test]
    fn a_victim_that_is_never_included_loses_its_rewards_and_pays_the_penalties() {
        // With 2^20 validators the base reward is 32 * (64e9 // 183178688) = 11168 Gwei an epoch.
        let drift = Drift::new(1.0, 2f64.powi(20) * 32e9, 1.0 / 3.0, 0.25);
        let expected = 11_168.0 * (54.0 + 40.0) / 64.0 * 82_181.25 / 32e9;
        assert!(
            (drift.victim_loss / expected - 1.0).abs() < 2e-3,
            "{}",
            drift.victim_loss
        );
        let grown = 1.0 + 11_168.0 * 82_181.25 / 32e9;
        assert!(
            (drift.faulty_gain - (grown / 3.0 / (grown - 0.25 * expected) - 1.0 / 3.0)).abs()
                < 1e-5
        );
    }
}
